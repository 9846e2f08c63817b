//! What the payload types of an `m=` line stand for (RFC 4566 section 6, `a=rtpmap`).

use super::Media;
use crate::rtp::Format;
use crate::text::{cut, number, words};

const PAYLOAD_TYPES: usize = 128;

impl Media<'_> {
    /// Each listed payload type whose format is known, in rising order. There are none if the stream is not RTP.
    #[doc(hidden)]
    pub fn rtp_formats(&self) -> Vec<(u8, Format)> {
        let mut formats = Vec::new();
        if !self.is_rtp() {
            return formats;
        }
        let mut is_listed = [false; PAYLOAD_TYPES];
        for index in words(self.formats).filter_map(payload_type) {
            is_listed[index] = true;
        }
        let mut mapped = [None; PAYLOAD_TYPES];
        for value in self.attributes("rtpmap") {
            let (digits, encoding) = cut(value, b' ');
            if let Some(index) = payload_type(digits) {
                mapped[index] = format_of(encoding.trim_ascii());
            }
        }
        for index in (0..PAYLOAD_TYPES).filter(|&index| is_listed[index]) {
            if let Some(format) = mapped[index].or(Format::of_static_type(index as u8)) {
                formats.push((index as u8, format));
            }
        }
        formats
    }
}

fn payload_type(digits: &[u8]) -> Option<usize> {
    number(digits).filter(|&value| value < PAYLOAD_TYPES)
}

/// `encoding` is `name/clock rate`, which `/channels` may follow.
fn format_of(encoding: &[u8]) -> Option<Format> {
    let (name, rest) = cut(encoding, b'/');
    if name.eq_ignore_ascii_case(b"telephone-event") {
        return Some(Format::TelephoneEvent);
    }
    if name.eq_ignore_ascii_case(b"CN") {
        return Some(Format::ComfortNoise);
    }
    let clock_rate = number(cut(rest, b'/').0)?;
    (clock_rate > 0).then_some(Format::Media { clock_rate })
}
