//! Somebody else's talker. We expect of it only what its sequence numbers show.

use mcptt_codec::rtp::{self, Packet};
use mcptt_codec::sdp::Formats;
use mcptt_codec::voice::{Contents, Format, Modes};
use mcptt_metrics::{Counter, Hist};
use mcptt_netio::Nanos;

use super::Media;
use super::inbound::{Reception, book_arrival, book_disagreement};
use super::ledger::Ledger;
use crate::analysis::rtp::Order;
use crate::engine::net::Turn;
use crate::engine::reporter::Reporter;
use crate::model::{RelayId, Tally};

/// What a packet carries, by the call's agreement.
#[derive(Clone, Copy)]
enum Carried<'a> {
    /// It has no contents if it is not of its format.
    Voice(Format, Option<Contents<'a>>),
    TelephoneEvent,
    /// RFC 3389.
    ComfortNoise,
    /// An empty packet keeps a NAT binding open (RFC 6263 section 4.6).
    Nothing,
    Unknown,
}

impl<'a> Carried<'a> {
    fn by(packet: &Packet<'a>, formats: &Formats) -> Self {
        if packet.payload.is_empty() {
            Self::Nothing
        } else if let Some(format) = formats.voice_under(packet.payload_type) {
            Self::Voice(format, format.read(packet.payload).ok())
        } else if formats.is_event(packet.payload_type) {
            Self::TelephoneEvent
        } else if rtp::Format::of_static_type(packet.payload_type) == Some(rtp::Format::ComfortNoise) {
            Self::ComfortNoise
        } else {
            Self::Unknown
        }
    }

    /// As the meter wants to know it.
    fn format(&self) -> Option<rtp::Format> {
        match self {
            Self::Voice(format, _) => Some(rtp::Format::Media { clock_rate: format.encoding.clock_rate() }),
            Self::TelephoneEvent => Some(rtp::Format::TelephoneEvent),
            Self::ComfortNoise | Self::Nothing => Some(rtp::Format::ComfortNoise),
            Self::Unknown => None,
        }
    }

    fn count(&self, reporter: &mut Reporter, formats: &Formats, reception: &Reception<'_>) {
        match self {
            Self::Voice(_, Some(contents)) if contents.modes == Modes::NONE => reporter.count(Counter::RtpSilence),
            Self::Voice(format, Some(contents)) if format.modes.covers(contents.modes) => {}
            Self::Voice(..) | Self::Unknown => book_disagreement(reporter, formats, reception),
            Self::TelephoneEvent => reporter.count(Counter::RtpDtmf),
            Self::ComfortNoise => reporter.count(Counter::RtpSilence),
            Self::Nothing => reporter.count(Counter::KeepAlives),
        }
    }
}

impl Media {
    /// Returns the packet's SSRC, unless the leg is in no call.
    pub(super) fn measure_outside(&mut self, turn: &mut Turn<'_>, reception: &Reception<'_>) -> Option<u32> {
        let Reception { leg: id, packet, arrival, dropped_on_purpose, .. } = *reception;
        let Some(leg) = self.legs.get_mut(id).filter(|leg| leg.conversation.is_some()) else {
            turn.count(Counter::RtpIgnored);
            return None;
        };
        let carried = Carried::by(&packet, &leg.coding.formats);
        let meter = leg.listener.outside_meter(packet.ssrc, self.rules.horizon(turn.now));
        let reading = meter.place(&packet, carried.format(), arrival);
        let newly_expected = match reading.order {
            Order::Duplicate => {
                self.book_duplicate(turn.reporter, id);
                return Some(packet.ssrc);
            }
            Order::Next { missing } => missing + 1,
            Order::Jump | Order::Reordered { was_missing: false } => 1,
            Order::Reordered { was_missing: true } | Order::TooOld => 0,
        };
        if reading.order == Order::Jump {
            turn.count(Counter::RtpSequenceJumps);
        }
        let tally = match reading.order {
            Order::TooOld => None,
            Order::Reordered { was_missing: true } => self.ledger.fill_gap(),
            _ => Some(expect_after_gap(&mut self.ledger, turn.now, newly_expected - 1)),
        };
        if let Some(tally) = tally {
            book_arrival(turn.reporter, tally, reading.order, dropped_on_purpose);
            if !dropped_on_purpose {
                turn.count(Counter::RtpFromOutside);
                carried.count(turn.reporter, &leg.coding.formats, reception);
                if let Some(jitter) = meter.update_jitter(&packet, &reading, arrival) {
                    turn.reporter.recorder.record(Hist::MediaJitter, jitter);
                } else if reading.lacks_clock_rate() {
                    book_unknown_clock_rate(turn.reporter, reception);
                }
            }
            leg.listener.expect_from_outside(newly_expected.into());
            leg.listener.account_for_one();
        } else {
            turn.count(Counter::RtpLate);
        }
        leg.stay.heard_until = arrival;
        if !dropped_on_purpose && let Carried::Voice(format, Some(contents)) = carried {
            self.listen_to_outside(turn, reception, format, &contents);
        }
        Some(packet.ssrc)
    }

    /// Reads what the payload has to say: a request for a mode, or another generator's stamp.
    fn listen_to_outside(
        &mut self,
        turn: &mut Turn<'_>,
        reception: &Reception<'_>,
        format: Format,
        contents: &Contents<'_>,
    ) {
        let stamp = if self.rules.voice.same_clock { self.stamp_in(format, contents, turn.now) } else { None };
        let Some(leg) = self.legs.get_mut(reception.leg) else { return };
        if let Some(stamp) = stamp {
            leg.record_latency(turn, RelayId::NONE, reception.arrival.saturating_sub(stamp.sent));
        }
        // One member's request is not for a whole group (RFC 4867 section 4.3.1).
        if !reception.leg.is_group() && format.encoding == leg.coding.formats.voice.encoding {
            leg.coding.take_mode_request(&self.rules.voice, contents.mode_request);
        }
    }
}

fn book_unknown_clock_rate(reporter: &mut Reporter, reception: &Reception<'_>) {
    let example = format_args!(
        "payload type {} from {} with SSRC {:#010x}, which gives no jitter until its clock rate has been measured",
        reception.packet.payload_type, reception.source, reception.packet.ssrc
    );
    reporter.example(Counter::RtpWithoutClockRate, example);
}

/// Expects an outside talker's packet and the `missing` ones before it.
fn expect_after_gap(ledger: &mut Ledger, now: Nanos, missing: u32) -> &mut Tally {
    // The ledger takes a gap of less than one round of the sequence numbers at a time.
    for _ in 0..missing >> 16 {
        ledger.expect_from_outside(now, u16::MAX);
    }
    ledger.expect_from_outside(now, missing as u16)
}
