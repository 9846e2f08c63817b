//! Writers of descriptions that only programs outside this project still use.

use super::negotiation::{is_floor, line};
use super::{Codec, Lines, Media, Party, Sdp, Speech};
use crate::text::{cut, words};

impl Party {
    /// Appends a first offer.
    #[deprecated = "it has no RTCP, direction or choice of codecs; write the description yourself"]
    pub fn offer(&self, codec: Codec, out: &mut Vec<u8>) {
        Speech { audio: self.audio, codec, floor: None }.write_under(&self.heading(), out);
        self.write_ssrc(out);
        if let Some((port, terms)) = self.floor {
            terms.write(port, out);
        }
    }

    /// Appends a description with the `m=` lines of `model`. The first audio line keeps one format, AMR-WB if it has
    /// that, with its attributes. Every other stream but floor control is refused.
    #[deprecated = "it agrees to directions, protocols and formats without looking at them"]
    pub fn follow(&self, model: &Sdp<'_>, out: &mut Vec<u8>) {
        self.heading().write(self.audio.ip(), out);
        let mut has_audio = false;
        let mut unwritten_floor = self.floor;
        for media in model.media() {
            if !has_audio && media.kind == b"audio" && media.address.port() != 0 {
                has_audio = true;
                self.write_audio(&media, out);
            } else if is_floor(&media)
                && let Some((port, terms)) = unwritten_floor.take()
            {
                terms.write(port, out);
            } else {
                line(out, &[b"m=", media.kind, b" 0 ", media.protocol, b" ", media.formats]);
            }
        }
    }

    fn write_audio(&self, model: &Media<'_>, out: &mut Vec<u8>) {
        let mut port = itoa::Buffer::new();
        let mut chosen = itoa::Buffer::new();
        let format = match super::speech::amr_wb(model) {
            Some(Codec::AmrWb { payload_type, .. }) => chosen.format(payload_type).as_bytes(),
            _ => words(model.formats).next().unwrap_or_default(),
        };
        line(out, &[b"m=audio ", port.format(self.audio.port()).as_bytes(), b" ", model.protocol, b" ", format]);
        for text in Lines(model.lines) {
            let (name, value) = cut(text, b':');
            let is_kept = match name {
                b"a=rtpmap" | b"a=fmtp" => cut(value, b' ').0 == format,
                _ => matches!(name, [b'i' | b'b', b'=', ..] | b"a=ptime" | b"a=maxptime"),
            };
            if is_kept {
                line(out, &[text]);
            }
        }
        self.write_ssrc(out);
    }

    fn write_ssrc(&self, out: &mut Vec<u8>) {
        if let Some(ssrc) = self.ssrc {
            line(out, &[b"a=ssrc:", itoa::Buffer::new().format(ssrc).as_bytes(), b" cname:mcptt"]);
        }
    }
}
