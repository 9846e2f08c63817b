//! RTP packets (RFC 3550 section 5.1), on `rtp-rs`.

use rtp_rs::{RtpPacketBuilder, RtpReader, RtpReaderError};

/// Why an RTP packet cannot be read or written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The datagram is shorter than its header, with any CSRCs and extension.
    #[error("the datagram ends inside the RTP header")]
    Truncated,
    /// The version field has this value instead of 2.
    #[error("RTP version {0} is not 2")]
    Version(u8),
    /// The padding count has this impossible value.
    #[error("{0} octets of padding do not fit the packet")]
    Padding(u8),
    /// The datagram is RTCP, with this packet type (RFC 5761 section 4).
    #[error("this is RTCP packet type {0}, not RTP")]
    Rtcp(u8),
    /// This payload type is above 127.
    #[error("payload type {0} does not fit 7 bits")]
    PayloadType(u8),
}

/// An RTP packet. CSRCs, a header extension and padding are skipped on reading, and never written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// The marker bit, which in speech marks the first packet of a talk burst.
    pub marker: bool,
    /// The payload type, from 0 to 127.
    pub payload_type: u8,
    /// The sequence number, which rises by one with each packet.
    pub sequence: u16,
    /// The sampling instant, in ticks of the payload type's clock.
    pub timestamp: u32,
    /// The synchronisation source, which names the stream.
    pub ssrc: u32,
    /// The payload, without padding.
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Reads a datagram, and refuses RTCP.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Error> {
        // Both are version 2, so only the second octet tells them apart (RFC 5761 section 4).
        if let [0x80..=0xBF, packet_type @ 192..=223, ..] = *datagram {
            return Err(Error::Rtcp(packet_type));
        }
        let reader = RtpReader::new(datagram).map_err(|error| match error {
            RtpReaderError::BufferTooShort(_) | RtpReaderError::HeadersTruncated { .. } => Error::Truncated,
            RtpReaderError::UnsupportedVersion(version) => Error::Version(version),
            RtpReaderError::PaddingLengthInvalid(length) => Error::Padding(length),
        })?;
        Ok(Self {
            marker: reader.mark(),
            payload_type: reader.payload_type(),
            sequence: reader.sequence_number().into(),
            timestamp: reader.timestamp(),
            ssrc: reader.ssrc(),
            payload: reader.payload(),
        })
    }

    /// Appends the packet, with a header of 12 octets.
    pub fn write(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        if self.payload_type > 127 {
            return Err(Error::PayloadType(self.payload_type));
        }
        let builder = RtpPacketBuilder::new()
            .marked(self.marker)
            .payload_type(self.payload_type)
            .sequence(self.sequence.into())
            .timestamp(self.timestamp)
            .ssrc(self.ssrc)
            .payload(self.payload);
        let start = out.len();
        out.resize(start + builder.target_length(), 0);
        builder.build_into_unchecked(&mut out[start..]);
        Ok(())
    }
}

/// What a payload type stands for, as far as measuring its stream needs to know.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Speech or other media, whose timestamps count this many ticks a second.
    Media { clock_rate: u32 },
    /// RFC 4733. Every packet of an event has the timestamp of its start.
    TelephoneEvent,
    /// RFC 3389.
    ComfortNoise,
}

impl Format {
    /// By RFC 3551 tables 4 and 5. `None` for a type that is dynamic, reserved or unassigned.
    pub fn of_static_type(payload_type: u8) -> Option<Self> {
        let clock_rate = match payload_type {
            13 => return Some(Self::ComfortNoise),
            // G.722 (9) is sampled at 16 kHz, but its RTP clock runs at 8 kHz (section 4.5.2).
            0 | 3..=5 | 7..=9 | 12 | 15 | 18 => 8_000,
            6 => 16_000,
            10 | 11 => 44_100,
            16 => 11_025,
            17 => 22_050,
            14 | 25 | 26 | 28 | 31..=34 => 90_000,
            _ => return None,
        };
        Some(Self::Media { clock_rate })
    }
}
