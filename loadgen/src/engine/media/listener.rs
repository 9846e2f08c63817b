//! Which packets one listener should get, and how many of them it did.

use mcptt_netio::Nanos;
use smallvec::SmallVec;

use super::place_meter::PlaceMeter;
use super::stamp::Stamp;
use super::stamp_meter::StampMeter;
use crate::analysis::rtp::Meter;
use crate::model::RelayId;

/// Bounds both lists. It takes this many talkers, or calls, within one loss timeout to get there.
const MAX_REMEMBERED: usize = 256;

/// The serials that a conversation handed out while the listener was in it.
#[derive(Clone, Copy, Debug)]
struct Window {
    conversation: u32,
    relay: RelayId,
    from: u32,
    /// While the listener is in the conversation, half of all serials.
    length: u32,
    /// When the listener left. Zero until then.
    left: Nanos,
}

impl Window {
    fn holds(&self, stamp: &Stamp) -> bool {
        self.conversation == stamp.conversation && stamp.serial.wrapping_sub(self.from) < self.length
    }
}

/// A talker that the listener has heard.
#[derive(Clone, Debug)]
enum Source {
    Own(StampMeter),
    /// One of ours whose packets have lost their stamps.
    Changed(PlaceMeter),
    Outside(Meter),
}

impl Source {
    fn last_seen(&self) -> Nanos {
        match self {
            Self::Own(meter) => meter.last_seen(),
            Self::Changed(meter) => meter.last_seen(),
            Self::Outside(meter) => meter.last_seen(),
        }
    }
}

/// A window or a source is kept for as long as its packets may be on their way. That seldom takes more than one or two.
#[derive(Clone, Debug, Default)]
pub(super) struct Listener {
    windows: SmallVec<[Window; 2]>,
    sources: SmallVec<[Source; 2]>,
    /// Expected so far, less those that have turned up. An open window is added when it closes.
    missed: i64,
}

impl Listener {
    /// `serial` is that of the conversation's next packet. Packets from before `horizon` no longer count.
    pub(super) fn enter(&mut self, conversation: u32, relay: RelayId, serial: u32, horizon: Nanos) {
        self.sources.retain(|source| !matches!(source, Source::Changed(_)));
        for source in &mut self.sources {
            if let Source::Outside(meter) = source {
                meter.start_call();
            }
        }
        self.windows.retain(|window| window.length > 0 && window.left >= horizon.max(1));
        if self.windows.len() == MAX_REMEMBERED {
            self.windows.remove(0);
        }
        self.windows.push(Window { conversation, relay, from: serial, length: u32::MAX / 2, left: 0 });
    }

    pub(super) fn leave(&mut self, serial: u32, now: Nanos) {
        if let Some(window) = self.windows.last_mut() {
            window.length = serial.wrapping_sub(window.from);
            window.left = now;
            self.missed += i64::from(window.length);
        }
    }

    /// With the relay that the packet is expected through.
    pub(super) fn expects(&self, stamp: &Stamp) -> Option<RelayId> {
        Some(self.windows.iter().find(|window| window.holds(stamp))?.relay)
    }

    /// A packet in the window has turned up, or is the listener's own.
    pub(super) fn account_for_one(&mut self) {
        self.missed -= 1;
    }

    /// An outside talker's packets are expected only as far as its sequence numbers show them.
    pub(super) fn expect_from_outside(&mut self, packets: u64) {
        self.missed += packets as i64;
    }

    pub(super) fn missed(&self) -> u64 {
        self.missed.unsigned_abs()
    }

    /// The meter for a talker of ours. One that has been idle since `horizon` may be given up for it.
    pub(super) fn own_meter(&mut self, ssrc: u32, stamp: &Stamp, horizon: Nanos) -> &mut StampMeter {
        let is_talker = |source: &Source| matches!(source, Source::Own(meter) if meter.follows(ssrc, stamp));
        let at = match self.sources.iter().position(is_talker) {
            Some(at) => at,
            None => self.add(Source::Own(StampMeter::new(ssrc, stamp)), horizon),
        };
        match &mut self.sources[at] {
            Source::Own(meter) => meter,
            _ => unreachable!("the source was found or added as our own"),
        }
    }

    /// As `own_meter`, for packets without a stamp.
    pub(super) fn place_meter(&mut self, ssrc: u32, horizon: Nanos) -> &mut PlaceMeter {
        let is_talker = |source: &Source| matches!(source, Source::Changed(meter) if meter.ssrc() == ssrc);
        let at = match self.sources.iter().position(is_talker) {
            Some(at) => at,
            None => self.add(Source::Changed(PlaceMeter::new(ssrc)), horizon),
        };
        match &mut self.sources[at] {
            Source::Changed(meter) => meter,
            _ => unreachable!("the source was found or added as a changed one"),
        }
    }

    /// Whether a packet with its stamp and with another SSRC has come since this time.
    pub(super) fn hears_intact_other_than(&self, ssrc: u32, since: Nanos) -> bool {
        let is_such = |meter: &StampMeter| meter.ssrc() != ssrc && meter.last_seen() > since;
        self.sources.iter().any(|source| matches!(source, Source::Own(meter) if is_such(meter)))
    }

    /// As `own_meter`, for somebody else's talker.
    pub(super) fn outside_meter(&mut self, ssrc: u32, horizon: Nanos) -> &mut Meter {
        let is_talker = |source: &Source| matches!(source, Source::Outside(meter) if meter.ssrc() == ssrc);
        let at = match self.sources.iter().position(is_talker) {
            Some(at) => at,
            None => self.add(Source::Outside(Meter::new(ssrc)), horizon),
        };
        match &mut self.sources[at] {
            Source::Outside(meter) => meter,
            _ => unreachable!("the source was found or added as an outside one"),
        }
    }

    /// Returns the new source's place, which is that of the longest idle one if that can be spared.
    fn add(&mut self, source: Source, horizon: Nanos) -> usize {
        let count = self.sources.len();
        let has_room = count < self.sources.capacity();
        if let Some(at) = (0..count).min_by_key(|&at| self.sources[at].last_seen()) {
            let oldest = &mut self.sources[at];
            // An outside talker's silence may be an outage, which only its meter can tell when it ends.
            let is_worth_keeping = has_room && matches!(oldest, Source::Outside(_));
            if count == MAX_REMEMBERED || oldest.last_seen() < horizon && !is_worth_keeping {
                *oldest = source;
                return at;
            }
        }
        self.sources.push(source);
        count
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_listener_stays_small_since_every_ue_has_one() {
        assert!(size_of::<super::Listener>() <= 296, "{}", size_of::<super::Listener>());
    }
}
