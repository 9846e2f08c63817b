//! Which packets one listener should get, and how many of them it did.

use mcptt_codec::rtp::Packet;
use mcptt_netio::Nanos;

use super::meter::Meter;
use super::stamp::Stamp;

/// The serials that a conversation handed out while the listener was in it.
#[derive(Clone, Copy, Debug)]
struct Window {
    conversation: u32,
    from: u32,
    until: Option<u32>,
}

impl Window {
    fn holds(&self, stamp: &Stamp) -> bool {
        let length = self.until.map_or(u32::MAX / 2, |until| until.wrapping_sub(self.from));
        self.conversation == stamp.conversation && stamp.serial.wrapping_sub(self.from) < length
    }
}

/// Each pair holds the present one and the one before, whose packets may still be on their way.
#[derive(Clone, Debug, Default)]
pub(super) struct Listener {
    windows: [Option<Window>; 2],
    meters: [Meter; 2],
    /// Expected so far, less those that have turned up. An open window is added when it closes.
    missed: i64,
}

impl Listener {
    /// `serial` is that of the conversation's next packet.
    pub(super) fn enter(&mut self, conversation: u32, serial: u32) {
        let had_packets = self.windows[0].is_some_and(|window| window.until != Some(window.from));
        if had_packets {
            self.windows[1] = self.windows[0];
        }
        self.windows[0] = Some(Window { conversation, from: serial, until: None });
    }

    pub(super) fn leave(&mut self, serial: u32) {
        if let Some(window) = &mut self.windows[0] {
            window.until = Some(serial);
            self.missed += i64::from(serial.wrapping_sub(window.from));
        }
    }

    pub(super) fn expects(&self, stamp: &Stamp) -> bool {
        self.windows.iter().flatten().any(|window| window.holds(stamp))
    }

    /// A packet in the window has turned up, or is the listener's own.
    pub(super) fn account_for_one(&mut self) {
        self.missed -= 1;
    }

    pub(super) fn missed(&self) -> u64 {
        self.missed.unsigned_abs()
    }

    pub(super) fn meter(&mut self, packet: &Packet<'_>, arrival: Nanos) -> &mut Meter {
        if !self.meters[0].follows(packet.ssrc, arrival) {
            self.meters.swap(0, 1);
        }
        &mut self.meters[0]
    }
}
