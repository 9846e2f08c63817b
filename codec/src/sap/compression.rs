//! The zlib stream of a compressed packet, which holds the payload type as well as the payload.

use std::io::Write;

use flate2::write::ZlibEncoder;
use flate2::{Compression, Decompress, FlushDecompress, Status};

use super::Error;

/// The most octets that a body may inflate to. Sixteen times the size that RFC 2974 recommends for a whole packet.
pub const MAX_INFLATED_LEN: usize = 16_384;

/// Decompresses the bodies of SAP packets. Keeps its state and its buffer from packet to packet.
#[derive(Debug)]
pub struct Inflater {
    stream: Decompress,
    buffer: Vec<u8>,
}

impl Default for Inflater {
    fn default() -> Self {
        Self { stream: Decompress::new(true), buffer: vec![0; MAX_INFLATED_LEN + 1] }
    }
}

impl Inflater {
    /// Decompresses one body. It fails if the result is longer than [`MAX_INFLATED_LEN`].
    pub fn inflate(&mut self, body: &[u8]) -> Result<&[u8], Error> {
        self.stream.reset(true);
        let status = self.stream.decompress(body, &mut self.buffer, FlushDecompress::Finish);
        let length = self.stream.total_out() as usize;
        if length > MAX_INFLATED_LEN {
            return Err(Error::InflatedTooLong);
        }
        match status {
            Ok(Status::StreamEnd) => Ok(&self.buffer[..length]),
            _ => Err(Error::Compression),
        }
    }
}

/// Appends the compressed form of a body. It allocates, so do it once for each announcement and not for each send.
pub fn deflate(body: &[u8], out: &mut Vec<u8>) {
    let mut encoder = ZlibEncoder::new(out, Compression::default());
    encoder.write_all(body).and_then(|()| encoder.try_finish()).expect("a Vec accepts every write");
}
