//! AMR-WB payloads of one frame (RFC 4867 sections 4.3 and 4.4).

/// RTP clock ticks in one 20 ms frame.
pub const TICKS_PER_FRAME: u32 = 320;
/// The rate of the RTP clock of AMR-WB.
pub const CLOCK_RATE_HZ: u32 = 16_000;

/// Where [`Frame::cargo`] starts in a payload: the first octet that holds only speech bits in both packings.
const CARGO_OFFSET: usize = 2;
const NO_MODE_REQUEST: u8 = 15;

/// Why an AMR-WB payload cannot be read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The payload is shorter than two octets.
    #[error("the payload ends inside the table of contents")]
    Truncated,
    /// The frame type is not one that AMR-WB defines.
    #[error("frame type {0} is reserved")]
    ReservedType(u8),
    /// The table of contents says that another frame follows.
    #[error("the payload holds more than one frame")]
    SeveralFrames,
    /// The payload's length does not fit its frame type.
    #[error("the payload is {actual} octets where its frame type needs {expected}")]
    Length {
        /// The octets that the frame type needs.
        expected: usize,
        /// The octets that the payload has.
        actual: usize,
    },
    /// A cargo of this many octets is longer than [`FrameType::cargo_len`].
    #[error("{0} octets do not fit the frame's speech bits")]
    CargoTooLong(usize),
}

/// The two payload formats of RFC 4867.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    /// The header and the speech bits follow each other without padding (section 4.3).
    BandwidthEfficient,
    /// Each field is padded to whole octets (section 4.4).
    OctetAligned,
}

/// A codec mode (0 to 8), comfort noise (9), a lost frame (14) or no data (15).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameType(u8);

impl FrameType {
    /// The bit rates of modes 0 to 8, in kbit/s.
    pub const MODE_RATES: [f64; 9] = [6.60, 8.85, 12.65, 14.25, 15.85, 18.25, 19.85, 23.05, 23.85];

    /// The frame type with this index. It fails for a reserved one.
    pub fn new(index: u8) -> Result<Self, Error> {
        match index {
            0..=9 | 14 | 15 => Ok(Self(index)),
            _ => Err(Error::ReservedType(index)),
        }
    }

    /// The index, as the FT field of the table of contents has it.
    pub fn index(self) -> u8 {
        self.0
    }

    /// Octets in a payload that holds one such frame.
    pub fn payload_len(self, packing: Packing) -> usize {
        self.used_bits(packing).div_ceil(8)
    }

    fn used_bits(self, packing: Packing) -> usize {
        const SPEECH_BITS: [usize; 10] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
        let header_bits = match packing {
            Packing::BandwidthEfficient => 10,
            Packing::OctetAligned => 16,
        };
        header_bits + SPEECH_BITS.get(usize::from(self.0)).unwrap_or(&0)
    }

    /// How many octets of cargo a frame holds.
    pub fn cargo_len(self, packing: Packing) -> usize {
        (self.used_bits(packing) / 8).saturating_sub(CARGO_OFFSET)
    }
}

/// The one frame of a payload, which holds 20 ms of speech.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// The codec mode, which sets the frame's length.
    pub frame_type: FrameType,
    /// The whole octets of the speech bits. Any value decodes as sound, so a test can carry its own data here.
    pub cargo: &'a [u8],
}

impl<'a> Frame<'a> {
    /// Reads an RTP payload that holds exactly one frame.
    pub fn parse(payload: &'a [u8], packing: Packing) -> Result<Self, Error> {
        let [first, second, ..] = *payload else { return Err(Error::Truncated) };
        let entry = match packing {
            Packing::BandwidthEfficient => first << 4 | second >> 4,
            Packing::OctetAligned => second,
        };
        if entry & 0x80 != 0 {
            return Err(Error::SeveralFrames);
        }
        let frame_type = FrameType::new(entry >> 3)?;
        let expected = frame_type.payload_len(packing);
        if payload.len() != expected {
            return Err(Error::Length { expected, actual: payload.len() });
        }
        Ok(Self { frame_type, cargo: &payload[CARGO_OFFSET..][..frame_type.cargo_len(packing)] })
    }

    /// Appends the payload. Speech bits that the cargo does not fill are zero.
    pub fn write(&self, packing: Packing, out: &mut Vec<u8>) -> Result<(), Error> {
        if self.cargo.len() > self.frame_type.cargo_len(packing) {
            return Err(Error::CargoTooLong(self.cargo.len()));
        }
        const UNDAMAGED: u8 = 0x04;
        let entry = self.frame_type.0 << 3 | UNDAMAGED;
        let start = out.len();
        out.extend_from_slice(&match packing {
            Packing::BandwidthEfficient => [NO_MODE_REQUEST << 4 | entry >> 4, entry << 4],
            Packing::OctetAligned => [NO_MODE_REQUEST << 4, entry],
        });
        out.extend_from_slice(self.cargo);
        out.resize(start + self.frame_type.payload_len(packing), 0);
        Ok(())
    }
}
