//! The RTP payloads of speech: AMR-WB and AMR (RFC 4867), and G.711 (RFC 3551 section 4.5.14).
//!
//! Nothing here encodes or decodes sound. Any speech bits decode as some sound, so they can carry a test's own data.

use crate::amr::Packing;

/// The speech in one frame of AMR or AMR-WB, in milliseconds.
pub const FRAME_MS: u16 = 20;
/// A payload's cargo is never longer. The highest mode of AMR-WB has room for one octet less.
pub const MAX_CARGO: usize = 60;
/// The longest payload that [`Format::write`] makes.
pub const MAX_PAYLOAD: usize = 1280;

const G711_OCTETS_PER_MS: usize = 8;
const NO_MODE_REQUEST: u8 = 15;
const NO_DATA: u8 = 15;
/// A second of speech, which is more than any sender puts in a packet.
const MAX_FRAMES: usize = 50;

/// Why a payload is not of the format that it was read as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// It is empty, or its table of contents has no end.
    #[error("the payload ends before its speech")]
    Truncated,
    /// The frame type is not one that the codec defines.
    #[error("frame type {0} is reserved")]
    ReservedType(u8),
    /// Its length does not fit its frame types.
    #[error("the payload is {actual} octets where its frames need {expected}")]
    Length {
        /// The octets that the frames need.
        expected: usize,
        /// The octets that the payload has.
        actual: usize,
    },
}

/// A speech codec.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// The codec that every MCPTT client has.
    AmrWb,
    /// Narrowband AMR.
    Amr,
    /// G.711 A-law.
    Pcma,
    /// G.711 µ-law.
    Pcmu,
}

impl Encoding {
    /// All of them, from the best to the plainest.
    pub const ALL: [Self; 4] = [Self::AmrWb, Self::Amr, Self::Pcma, Self::Pcmu];

    /// As in `a=rtpmap`.
    pub fn name(self) -> &'static str {
        match self {
            Self::AmrWb => "AMR-WB",
            Self::Amr => "AMR",
            Self::Pcma => "PCMA",
            Self::Pcmu => "PCMU",
        }
    }

    /// In any letter case.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|encoding| name.eq_ignore_ascii_case(encoding.name().as_bytes()))
    }

    /// In ticks a second.
    pub fn clock_rate(self) -> u32 {
        if self == Self::AmrWb { 16_000 } else { 8_000 }
    }

    /// The payload type under which we offer it. Those of G.711 are static, and any dynamic one would do for the rest.
    pub fn usual_payload_type(self) -> u8 {
        match self {
            Self::AmrWb => 97,
            Self::Amr => 96,
            Self::Pcma => 8,
            Self::Pcmu => 0,
        }
    }

    /// Whether it is AMR or AMR-WB, which have frames, modes and two packings.
    pub fn is_amr(self) -> bool {
        matches!(self, Self::AmrWb | Self::Amr)
    }

    /// The bit rate of each mode, in kbit/s.
    pub fn mode_rates(self) -> &'static [f64] {
        match self {
            Self::AmrWb => &crate::amr::FrameType::MODE_RATES,
            Self::Amr => &[4.75, 5.15, 5.9, 6.7, 7.4, 7.95, 10.2, 12.2],
            Self::Pcma | Self::Pcmu => &[64.0],
        }
    }

    /// The speech in a packet that we send is a multiple of this, in milliseconds.
    pub fn packet_step_ms(self) -> u16 {
        if self.is_amr() { FRAME_MS } else { 10 }
    }

    /// The most speech in a packet that we send. For AMR it is the limit of TS 26.114, and for G.711 that of the MTU.
    pub fn longest_packet_ms(self) -> u16 {
        if self.is_amr() { 240 } else { (MAX_PAYLOAD / G711_OCTETS_PER_MS) as u16 }
    }

    /// What follows the cargo in our payloads. In G.711 it is silence.
    pub fn filler(self) -> u8 {
        match self {
            Self::AmrWb | Self::Amr => 0,
            Self::Pcma => 0xD5,
            Self::Pcmu => 0xFF,
        }
    }

    /// By TS 26.201 table 2 and TS 26.101 table 1a. The types above the modes are comfort noise, and lost or no speech.
    fn frame_bits(self, frame_type: u8) -> Option<usize> {
        const WIDEBAND: [usize; 10] = [132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
        const NARROWBAND: [usize; 9] = [95, 103, 118, 134, 148, 159, 204, 244, 39];
        match (self, frame_type) {
            (_, NO_DATA) | (Self::AmrWb, 14) => Some(0),
            (Self::AmrWb, _) => WIDEBAND.get(usize::from(frame_type)).copied(),
            _ => NARROWBAND.get(usize::from(frame_type)).copied(),
        }
    }
}

/// A set of codec modes, as in `mode-set`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Modes(u16);

impl Modes {
    /// What a format without `mode-set` allows.
    pub const ANY: Self = Self(u16::MAX);
    /// The empty set.
    pub const NONE: Self = Self(0);

    /// With one more mode, which is below 16.
    pub fn with(self, mode: u8) -> Self {
        Self(self.0 | 1 << mode)
    }

    /// Whether it has this mode, which is below 16.
    pub fn contains(self, mode: u8) -> bool {
        self.0 & 1 << mode != 0
    }

    /// Whether it has every mode of the other set.
    pub fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    /// In rising order.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = u8> {
        (0..16).filter(move |&mode| self.contains(mode))
    }

    /// The highest mode that is not above `wanted`, or else the lowest.
    pub fn nearest(self, wanted: u8) -> u8 {
        let below = self.iter().rfind(|&mode| mode <= wanted);
        below.or(self.iter().next()).unwrap_or(0)
    }

    /// The neighbour of `from` on the way to `to`, both of which are in the set.
    pub fn step(self, from: u8, to: u8) -> u8 {
        let next =
            if to < from { self.iter().rfind(|&mode| mode < from) } else { self.iter().find(|&mode| mode > from) };
        if from == to { from } else { next.unwrap_or(from) }
    }
}

/// What one payload type of a session stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    /// The codec.
    pub encoding: Encoding,
    /// From 0 to 127.
    pub payload_type: u8,
    /// It means nothing for G.711.
    pub packing: Packing,
    /// The modes that may be sent. It is never empty.
    pub modes: Modes,
}

/// What a payload holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contents<'a> {
    /// How long its frames last together, in milliseconds.
    pub millis: u16,
    /// The modes of its speech frames. There are none if it has only comfort noise or no data.
    pub modes: Modes,
    /// The mode that its sender asks to get (CMR), if it asks for one.
    pub mode_request: Option<u8>,
    /// The whole octets of its first frame's speech bits.
    pub cargo: &'a [u8],
    /// All octets after the cargo.
    pub rest: &'a [u8],
}

impl Format {
    /// Under our usual payload type, and with every mode.
    pub fn of(encoding: Encoding, packing: Packing) -> Self {
        let packing = if encoding.is_amr() { packing } else { Packing::BandwidthEfficient };
        Self { encoding, payload_type: encoding.usual_payload_type(), packing, modes: Modes::ANY }
    }

    /// Reads a payload with any number of frames.
    pub fn read<'a>(&self, payload: &'a [u8]) -> Result<Contents<'a>, Error> {
        if self.encoding.is_amr() {
            return self.read_amr(payload);
        }
        if payload.is_empty() {
            return Err(Error::Truncated);
        }
        let (cargo, rest) = payload.split_at(payload.len().min(MAX_CARGO));
        let millis = (payload.len() / G711_OCTETS_PER_MS) as u16;
        Ok(Contents { millis, modes: Modes::NONE.with(0), mode_request: None, cargo, rest })
    }

    /// Appends a payload of `millis` of speech in this mode, with as much of the cargo as fits.
    ///
    /// # Panics
    /// If the codec has no such mode.
    pub fn write(&self, mode: u8, millis: u16, cargo: &[u8; MAX_CARGO], out: &mut Vec<u8>) {
        let start = out.len();
        if !self.encoding.is_amr() {
            out.extend_from_slice(cargo);
            out.resize(start + usize::from(millis) * G711_OCTETS_PER_MS, self.encoding.filler());
            return;
        }
        let frames = usize::from(millis / FRAME_MS);
        let frame_bits = self.encoding.frame_bits(mode).expect("the mode is one of the codec's");
        let speech_start = self.entry_start(frames);
        out.resize(start + (speech_start + frames * self.padded(frame_bits)).div_ceil(8), 0);
        let payload = &mut out[start..];
        payload[0] = NO_MODE_REQUEST << 4;
        for index in 0..frames {
            // F says that another frame follows, and Q that this one is undamaged.
            let entry = u8::from(index + 1 < frames) << 5 | mode << 1 | 1;
            put_entry(payload, self.entry_start(index), entry);
        }
        let room = &mut payload[speech_start.div_ceil(8)..(speech_start + frame_bits) / 8];
        room.copy_from_slice(&cargo[..room.len()]);
    }

    fn read_amr<'a>(&self, payload: &'a [u8]) -> Result<Contents<'a>, Error> {
        let mode_count = self.encoding.mode_rates().len() as u8;
        let mut frames = 0;
        let mut first_bits = 0;
        let mut all_bits = 0;
        let mut modes = Modes::NONE;
        loop {
            let entry = get_entry(payload, self.entry_start(frames)).ok_or(Error::Truncated)?;
            let frame_type = entry >> 1 & 0x0F;
            let bits = self.encoding.frame_bits(frame_type).ok_or(Error::ReservedType(frame_type))?;
            if frames == 0 {
                first_bits = bits;
            }
            if frame_type < mode_count {
                modes = modes.with(frame_type);
            }
            all_bits += self.padded(bits);
            frames += 1;
            let is_last = entry & 0x20 == 0;
            if is_last {
                break;
            }
            if frames == MAX_FRAMES {
                return Err(Error::Truncated);
            }
        }
        let speech_start = self.entry_start(frames);
        let expected = (speech_start + all_bits).div_ceil(8);
        if payload.len() != expected {
            return Err(Error::Length { expected, actual: payload.len() });
        }
        let cargo_start = speech_start.div_ceil(8);
        let cargo_end = cargo_start.max((speech_start + first_bits) / 8);
        let request = payload[0] >> 4;
        Ok(Contents {
            millis: frames as u16 * FRAME_MS,
            modes,
            mode_request: (request < mode_count).then_some(request),
            cargo: &payload[cargo_start..cargo_end],
            rest: &payload[cargo_end..],
        })
    }

    /// The bit at which an entry of the table of contents starts. The speech starts where one more entry would.
    fn entry_start(&self, index: usize) -> usize {
        match self.packing {
            Packing::BandwidthEfficient => 4 + 6 * index,
            Packing::OctetAligned => 8 + 8 * index,
        }
    }

    fn padded(&self, frame_bits: usize) -> usize {
        match self.packing {
            Packing::BandwidthEfficient => frame_bits,
            Packing::OctetAligned => frame_bits.next_multiple_of(8),
        }
    }
}

/// The six bits from bit `at` on.
fn get_entry(payload: &[u8], at: usize) -> Option<u8> {
    let first = *payload.get(at / 8)?;
    let last = *payload.get((at + 5) / 8)?;
    Some((u16::from_be_bytes([first, last]) >> (10 - at % 8)) as u8 & 0x3F)
}

/// Sets the six bits from bit `at` on, which are zero.
fn put_entry(payload: &mut [u8], at: usize, entry: u8) {
    let [first, last] = (u16::from(entry) << (10 - at % 8)).to_be_bytes();
    payload[at / 8] |= first;
    payload[(at + 5) / 8] |= last;
}
