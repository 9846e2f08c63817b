//! What the payload types of an `m=` line stand for (RFC 4566 section 6, `a=rtpmap`).

use super::Media;
use super::speech::parameters;
use crate::amr::Packing;
use crate::rtp::Format;
use crate::text::{cut, number, words};
use crate::voice::{self, Encoding, Modes};

const PAYLOAD_TYPES: usize = 128;
/// No phone lists more. Each takes a search through the stream's lines, so a hostile list must not be read whole.
const MOST_LISTED: usize = 40;

/// A payload type that our UEs can use.
pub(super) enum Listed {
    Voice(voice::Format),
    Events { payload_type: u8, khz: u8 },
}

/// The formats of one audio stream.
pub(super) struct Listing<'a>(&'a Media<'a>);

impl<'a> Listing<'a> {
    pub(super) fn of(audio: &'a Media<'a>) -> Self {
        Self(audio)
    }

    /// In the order of the peer's preference.
    pub(super) fn all(&self) -> impl Iterator<Item = Listed> {
        words(self.0.formats).take(MOST_LISTED).filter_map(|digits| self.read(digits))
    }

    pub(super) fn voice(&self) -> impl Iterator<Item = voice::Format> {
        self.all().filter_map(|listed| match listed {
            Listed::Voice(format) => Some(format),
            Listed::Events { .. } => None,
        })
    }

    /// Whether there is more than one format to choose from.
    pub(super) fn has_several(&self) -> bool {
        words(self.0.formats).nth(1).is_some()
    }

    fn read(&self, digits: &[u8]) -> Option<Listed> {
        let payload_type = payload_type(digits)? as u8;
        let mut maps = self.0.attributes("rtpmap").map(|value| cut(value, b' '));
        let Some((_, mapped)) = maps.find(|(of, _)| *of == digits) else {
            let encoding =
                [Encoding::Pcmu, Encoding::Pcma].into_iter().find(|g711| g711.usual_payload_type() == payload_type)?;
            return Some(Listed::Voice(voice::Format::of(encoding, Packing::BandwidthEfficient)));
        };
        let (name, rest) = cut(mapped.trim_ascii(), b'/');
        let (clock_rate, channels) = cut(rest, b'/');
        let clock_rate: Option<u32> = number(clock_rate);
        if name.eq_ignore_ascii_case(b"telephone-event") {
            let khz = [8, 16].into_iter().find(|&khz| clock_rate == Some(u32::from(khz) * 1000))?;
            return Some(Listed::Events { payload_type, khz });
        }
        let encoding = Encoding::named(name)?;
        if clock_rate.is_some_and(|rate| rate != encoding.clock_rate()) || !matches!(channels, b"" | b"1") {
            return None;
        }
        let mut format = voice::Format { payload_type, ..voice::Format::of(encoding, Packing::BandwidthEfficient) };
        if encoding.is_amr() {
            for parameter in parameters(self.0, digits) {
                apply_amr_parameter(&mut format, parameter)?;
            }
        }
        Some(Listed::Voice(format))
    }
}

/// RFC 4867 section 8.1. `None` if the parameter asks for what we do not have.
fn apply_amr_parameter(format: &mut voice::Format, parameter: &[u8]) -> Option<()> {
    let (name, value) = cut(parameter, b'=');
    let value = value.trim_ascii();
    let is = |wanted: &[u8]| name.trim_ascii().eq_ignore_ascii_case(wanted);
    // Some UEs write the flag without its value.
    let is_on = value != b"0";
    if is(b"interleaving") || is_on && (is(b"crc") || is(b"robust-sorting")) {
        return None;
    }
    if is(b"octet-align") && is_on {
        format.packing = Packing::OctetAligned;
    } else if is(b"mode-set") {
        format.modes = Modes::NONE;
        for digits in value.split(|&byte| byte == b',') {
            let mode: u8 = number(digits.trim_ascii())?;
            format.encoding.mode_rates().get(usize::from(mode))?;
            format.modes = format.modes.with(mode);
        }
    }
    Some(())
}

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
