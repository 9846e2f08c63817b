//! The fate of every expected voice packet, booked to the interval in which it was sent.
//!
//! What is expected comes from the talkers, not from gaps in sequence numbers, so a silent stream and a lost tail count.

use std::collections::VecDeque;

use mcptt_metrics::{Counter, Recorder};
use mcptt_netio::{MILLISECOND, Nanos};

use crate::engine::context::{Cx, Timer};

/// A timer that is later than this means a stall, behind which packets may be waiting in our own sockets.
const STALL: Nanos = 50 * MILLISECOND;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub(super) expected: u64,
    pub(super) received: u64,
    pub(super) dropped_on_purpose: u64,
    own_drops: u64,
    lost: u64,
}

impl Tally {
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            expected: self.expected + other.expected,
            received: self.received + other.received,
            dropped_on_purpose: self.dropped_on_purpose + other.dropped_on_purpose,
            own_drops: self.own_drops + other.own_drops,
            lost: self.lost + other.lost,
        }
    }

    pub(crate) fn add_to(self, recorder: &mut Recorder) {
        recorder.count(Counter::RtpExpected, self.expected);
        recorder.count(Counter::RtpReceived, self.received);
        recorder.count(Counter::RtpDroppedOnPurpose, self.dropped_on_purpose);
        recorder.count(Counter::RtpOwnDrops, self.own_drops);
        recorder.count(Counter::RtpLost, self.lost);
    }

    fn missing(&self) -> u64 {
        self.expected.saturating_sub(self.received + self.dropped_on_purpose)
    }
}

#[derive(Default)]
struct Page {
    interval: u32,
    start: Nanos,
    last_sent: Nanos,
    tally: Tally,
    /// Those of the missing packets that are gaps in outside talkers' sequences.
    gaps: u64,
}

pub(in crate::engine) struct Ledger {
    /// Of intervals that are over, but still wait for packets.
    waiting: VecDeque<Page>,
    current: Page,
    /// Drops on our own voice sockets that no missing packet has been put down to yet.
    own_drops: u64,
}

impl Ledger {
    pub(super) fn new() -> Self {
        Self { waiting: VecDeque::with_capacity(64), current: Page::default(), own_drops: 0 }
    }

    /// Books a packet that is being sent, and returns the time for its stamp.
    pub(super) fn expect(&mut self, now: Nanos, listeners: u32) -> Nanos {
        self.current.tally.expected += u64::from(listeners);
        self.current.last_sent = now.max(self.current.start);
        self.current.last_sent
    }

    /// An outside talker's packet has come, and shows that `skipped` others are missing.
    pub(super) fn expect_from_outside(&mut self, now: Nanos, skipped: u16) -> &mut Tally {
        self.expect(now, u32::from(skipped) + 1);
        self.current.gaps += u64::from(skipped);
        &mut self.current.tally
    }

    /// One of those missing packets has come after all. `None` if none is awaited any more.
    pub(super) fn fill_gap(&mut self) -> Option<&mut Tally> {
        let page =
            std::iter::once(&mut self.current).chain(self.waiting.iter_mut().rev()).find(|page| page.gaps > 0)?;
        page.gaps -= 1;
        Some(&mut page.tally)
    }

    /// `None` once the interval has been settled.
    pub(super) fn tally_at(&mut self, sent: Nanos) -> Option<&mut Tally> {
        let mut pages = std::iter::once(&mut self.current).chain(self.waiting.iter_mut().rev());
        pages.find(|page| page.start <= sent).map(|page| &mut page.tally)
    }

    pub(in crate::engine) fn add_own_drops(&mut self, count: u64) {
        self.own_drops += count;
    }

    pub(in crate::engine) fn end_interval(&mut self, cx: &mut Cx<'_>) {
        // Strictly after the last packet of the interval that ends, even where the clock has not moved.
        let start = cx.now.max(self.current.last_sent + 1);
        let next = Page { interval: self.current.interval + 1, start, ..Page::default() };
        self.waiting.push_back(std::mem::replace(&mut self.current, next));
        cx.set(Timer::Settle, 0, cx.now);
    }

    /// Reports the intervals whose packets have all turned up or run out of time.
    pub(in crate::engine) fn settle(&mut self, cx: &mut Cx<'_>, due: Nanos) {
        let is_final =
            |page: &mut Page, cx: &Cx<'_>| page.is_final(cx) && (page.tally.missing() == 0 || cx.now < due + STALL);
        while let Some(page) = self.waiting.pop_front_if(|page| is_final(page, cx)) {
            self.report(cx, page);
        }
        if !self.waiting.is_empty() {
            cx.set(Timer::Settle, 0, cx.now + STALL);
        }
    }

    pub(in crate::engine) fn is_final(&self, cx: &Cx<'_>) -> bool {
        self.waiting.is_empty() && self.current.is_final(cx)
    }

    pub(super) fn close(&mut self, cx: &mut Cx<'_>) {
        self.waiting.push_back(std::mem::take(&mut self.current));
        while let Some(page) = self.waiting.pop_front() {
            self.report(cx, page);
        }
        cx.cancel(Timer::Settle, 0);
    }

    /// A socket does not say whose packets it dropped, so the target gets the benefit of the doubt.
    fn report(&mut self, cx: &mut Cx<'_>, Page { interval, mut tally, .. }: Page) {
        tally.own_drops = tally.missing().min(self.own_drops);
        tally.lost = tally.missing() - tally.own_drops;
        self.own_drops -= tally.own_drops;
        cx.reporter.settled(interval, tally);
    }
}

impl Page {
    fn is_final(&self, cx: &Cx<'_>) -> bool {
        self.tally.missing() == 0 || cx.now > self.last_sent + cx.plan.loss_timeout() + STALL
    }
}
