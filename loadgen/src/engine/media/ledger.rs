//! The fate of every expected voice packet, booked to the interval in which it was sent.
//!
//! What is expected comes from the talkers, not from gaps in sequence numbers, so a silent stream and a lost tail count.

use std::collections::VecDeque;

use mcptt_netio::{MILLISECOND, Nanos};

use crate::engine::net::Turn;
use crate::engine::reporter::Reporter;
use crate::engine::timer::{Timer, TimerKinds};
use crate::model::Tally;

/// A timer that is later than this means a stall, behind which packets may be waiting in our own sockets.
const STALL: Nanos = 50 * MILLISECOND;

#[derive(Default)]
struct Page {
    interval: u32,
    start: Nanos,
    /// When the first packet of ours in it was planned. Our packets are sent in the order of their planned times.
    first_planned: Option<Nanos>,
    last_sent: Nanos,
    tally: Tally,
    /// Those of the missing packets that are gaps in outside talkers' sequences.
    gaps: u64,
}

pub(crate) struct Ledger {
    /// Of intervals that are over, but still wait for packets.
    waiting: VecDeque<Page>,
    current: Page,
    /// Drops on our own voice sockets that no missing packet has been put down to yet.
    own_drops: u64,
    loss_timeout: Nanos,
    settle_timer: Timer<()>,
}

impl Ledger {
    pub(super) fn new(loss_timeout: Nanos, timers: &mut TimerKinds<'_>) -> Self {
        Self {
            waiting: VecDeque::with_capacity(64),
            current: Page::default(),
            own_drops: 0,
            loss_timeout,
            settle_timer: timers.add(1),
        }
    }

    /// Books a packet of ours that is being sent, and returns the time for its stamp.
    pub(super) fn expect_own(&mut self, now: Nanos, planned: Nanos, listeners: u32) -> Nanos {
        self.current.first_planned.get_or_insert(planned);
        self.expect(now, listeners)
    }

    fn expect(&mut self, now: Nanos, listeners: u32) -> Nanos {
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
        let page = self.newest_first().find(|page| page.gaps > 0)?;
        page.gaps -= 1;
        Some(&mut page.tally)
    }

    /// `None` once the interval has been settled.
    pub(super) fn tally_at(&mut self, sent: Nanos) -> Option<&mut Tally> {
        let page = self.newest_first().find(|page| page.start <= sent)?;
        Some(&mut page.tally)
    }

    /// As `tally_at`, by the time for which the packet was planned. `None` also if none of its packets is missing.
    pub(super) fn tally_of_planned(&mut self, planned: Nanos) -> Option<&mut Tally> {
        let page = self.newest_first().find(|page| page.first_planned.is_some_and(|first| first <= planned))?;
        (page.tally.missing() > 0).then_some(&mut page.tally)
    }

    fn newest_first(&mut self) -> impl Iterator<Item = &mut Page> {
        std::iter::once(&mut self.current).chain(self.waiting.iter_mut().rev())
    }

    pub(crate) fn add_own_drops(&mut self, count: u64) {
        self.own_drops += count;
    }

    pub(crate) fn end_interval(&mut self, turn: &mut Turn<'_>) {
        // Strictly after the last packet of the interval that ends, even where the clock has not moved.
        let start = turn.now.max(self.current.last_sent + 1);
        let next = Page { interval: self.current.interval + 1, start, ..Page::default() };
        self.waiting.push_back(std::mem::replace(&mut self.current, next));
        turn.set(self.settle_timer, (), turn.now);
    }

    /// Reports the intervals whose packets have all turned up or run out of time.
    pub(super) fn settle(&mut self, turn: &mut Turn<'_>, due: Nanos) {
        let has_stalled = turn.now >= due + STALL;
        while let Some(page) = self.waiting.front()
            && self.is_page_final(page, turn.now)
            && (page.tally.missing() == 0 || !has_stalled)
        {
            self.report_oldest(turn.reporter);
        }
        if !self.waiting.is_empty() {
            turn.set(self.settle_timer, (), turn.now + STALL);
        }
    }

    /// Whether no packet is awaited any more.
    pub(crate) fn is_final(&self, now: Nanos) -> bool {
        self.waiting.is_empty() && self.is_page_final(&self.current, now)
    }

    pub(super) fn close(&mut self, turn: &mut Turn<'_>) {
        self.waiting.push_back(std::mem::take(&mut self.current));
        while !self.waiting.is_empty() {
            self.report_oldest(turn.reporter);
        }
        turn.cancel(self.settle_timer, ());
    }

    fn is_page_final(&self, page: &Page, now: Nanos) -> bool {
        page.tally.missing() == 0 || now > page.last_sent + self.loss_timeout + STALL
    }

    /// A socket does not say whose packets it dropped, so the target gets the benefit of the doubt.
    fn report_oldest(&mut self, reporter: &mut Reporter) {
        let Some(Page { interval, mut tally, .. }) = self.waiting.pop_front() else { return };
        tally.own_drops = tally.missing().min(self.own_drops);
        tally.lost = tally.missing() - tally.own_drops;
        self.own_drops -= tally.own_drops;
        reporter.settled(interval, tally);
    }
}
