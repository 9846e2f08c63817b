//! Reads each SAP datagram once for all the UEs that hear it. Real UEs would each verify it, but on CPUs of their own.

use std::collections::HashMap;

use mcptt_calls::sap::{Digest, Fingerprint, Reader, Unread};
use mcptt_netio::Nanos;

/// More than the members of a large group, each with an announcement and a deletion.
const MAX_VERIFIED: usize = 8192;
/// Where the header has the length of the authentication data (RFC 2974 section 6).
const AUTHENTICATION_LENGTH: usize = 1;

type Reading = Result<Digest, Unread>;

pub(super) struct SharedReader {
    pub(super) reader: Reader,
    wall_offset: Nanos,
    last: Option<Reading>,
    last_datagram: Vec<u8>,
    /// Signed datagrams, which are costly to read and come again and again.
    verified: HashMap<Fingerprint, Reading>,
}

impl SharedReader {
    pub(super) fn new(wall_offset: Nanos) -> Self {
        Self { reader: Reader::default(), wall_offset, last: None, last_datagram: Vec::new(), verified: HashMap::new() }
    }

    pub(super) fn read(&mut self, datagram: &[u8]) -> Reading {
        if let Some(last) = self.last
            && self.last_datagram == datagram
        {
            return last;
        }
        let is_signed = datagram.get(AUTHENTICATION_LENGTH).is_some_and(|&words| words > 0);
        let reading = if is_signed { self.read_signed(datagram) } else { self.reader.read(datagram, self.wall_offset) };
        datagram.clone_into(&mut self.last_datagram);
        self.last = Some(reading);
        reading
    }

    fn read_signed(&mut self, datagram: &[u8]) -> Reading {
        if self.verified.len() == MAX_VERIFIED {
            self.verified.clear();
        }
        let entry = self.verified.entry(self.reader.fingerprint(datagram));
        *entry.or_insert_with(|| self.reader.read(datagram, self.wall_offset))
    }
}
