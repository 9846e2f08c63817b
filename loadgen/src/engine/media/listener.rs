//! Which packets one listener should get, and how many of them it did.

use mcptt_codec::rtp::Packet;
use mcptt_netio::Nanos;
use smallvec::SmallVec;

use super::meter::Meter;
use super::stamp::Stamp;
use crate::engine::network::RelayId;

/// Bounds both lists. It takes this many talkers, or calls, within one loss timeout to get there.
const MAX_REMEMBERED: usize = 256;

/// The serials that a conversation handed out while the listener was in it.
#[derive(Clone, Copy, Debug)]
struct Window {
    conversation: u32,
    relay: RelayId,
    from: u32,
    /// The first serial after it, and when the listener left.
    until: Option<(u32, Nanos)>,
}

impl Window {
    fn holds(&self, stamp: &Stamp) -> bool {
        let length = self.until.map_or(u32::MAX / 2, |(until, _)| until.wrapping_sub(self.from));
        self.conversation == stamp.conversation && stamp.serial.wrapping_sub(self.from) < length
    }
}

/// A window or a meter is kept for as long as its packets may be on their way. That seldom takes more than one or two.
#[derive(Clone, Debug, Default)]
pub(super) struct Listener {
    windows: SmallVec<[Window; 2]>,
    meters: SmallVec<[Meter; 2]>,
    /// Expected so far, less those that have turned up. An open window is added when it closes.
    missed: i64,
}

impl Listener {
    /// `serial` is that of the conversation's next packet. Packets from before `horizon` no longer count.
    pub(super) fn enter(&mut self, conversation: u32, relay: RelayId, serial: u32, horizon: Nanos) {
        self.meters.iter_mut().for_each(|meter| meter.has_paused = true);
        self.windows.retain(|window| window.until.is_some_and(|(until, left)| until != window.from && left >= horizon));
        if self.windows.len() == MAX_REMEMBERED {
            self.windows.remove(0);
        }
        self.windows.push(Window { conversation, relay, from: serial, until: None });
    }

    pub(super) fn leave(&mut self, serial: u32, now: Nanos) {
        if let Some(window) = self.windows.last_mut() {
            window.until = Some((serial, now));
            self.missed += i64::from(serial.wrapping_sub(window.from));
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

    /// The talker's meter, or else one that can be given to it.
    pub(super) fn meter(&mut self, packet: &Packet<'_>, arrival: Nanos, horizon: Nanos) -> &mut Meter {
        let own = self.meters.iter().position(|meter| meter.follows(packet.ssrc, arrival));
        let is_spare = |&at: &usize| self.meters[at].last_seen < horizon || self.meters.len() == MAX_REMEMBERED;
        let at = own.or_else(|| (0..self.meters.len()).min_by_key(|&at| self.meters[at].last_seen).filter(is_spare));
        let at = at.unwrap_or_else(|| {
            self.meters.push(Meter::default());
            self.meters.len() - 1
        });
        &mut self.meters[at]
    }
}
