//! From the copies of a message to its sender's timer.

use std::cmp::Reverse;

use mcptt_metrics::Recorder;
use mcptt_netio::{MILLISECOND, Nanos, SECOND};

use super::fault::{Clause, Fault, Violation};
use super::record::{Timer, Unanswered, median};
use super::{EXAMPLE_BYTES, MAX_WATCHED, Seen, Watcher};

/// A message that goes on being repeated has its gaps booked in batches of this many.
const BATCH: usize = 8;
/// A copy that follows sooner than this was made by the network.
const DUPLICATE_WITHIN: Nanos = 2 * MILLISECOND;

/// A procedure of TS 24.379 that retransmits a message.
#[derive(Clone, Copy)]
pub(super) enum Procedure {
    Setup,
    Upgrade,
    AutomaticAccept,
    ManualAccept,
    Release,
    Broadcast,
}

impl Procedure {
    pub(super) fn timer(self) -> Timer {
        match self {
            Self::Setup | Self::Upgrade => Timer::T1,
            Self::AutomaticAccept | Self::ManualAccept => Timer::T4,
            Self::Release => Timer::T3,
            Self::Broadcast => Timer::Tbb,
        }
    }

    /// Where the retransmission is demanded.
    fn clause(self) -> Clause {
        Clause::CallControl(match self {
            Self::Setup => "11.2.2.4.2.2",
            Self::Upgrade => "11.2.3.4.5.2",
            Self::AutomaticAccept => "11.2.2.4.3.3",
            Self::ManualAccept => "11.2.2.4.4.4",
            Self::Release => "11.2.2.4.5.2",
            Self::Broadcast => "10.3.2.4.9",
        })
    }

    /// Where the counter's limit ends it.
    fn clause_of_limit(self) -> Clause {
        match self {
            Self::AutomaticAccept => Clause::CallControl("11.2.2.4.3.5"),
            Self::ManualAccept => Clause::CallControl("11.2.2.4.4.6"),
            Self::Release => Clause::CallControl("11.2.2.4.5.3"),
            Self::Setup | Self::Upgrade | Self::Broadcast => self.clause(),
        }
    }
}

/// Tells the copies of one message from those of all others.
#[derive(Clone, Copy)]
pub(super) struct SeriesName<'a> {
    pub(super) sender: &'a [u8],
    pub(super) timer: Timer,
    /// The other user, or the group.
    pub(super) receiver: &'a [u8],
    pub(super) call_id: u16,
}

/// An owned [`SeriesName`].
#[derive(PartialEq, Eq, Hash)]
pub(super) struct SeriesKey {
    sender: Box<[u8]>,
    timer: Timer,
    receiver: Box<[u8]>,
    call_id: u16,
}

impl SeriesName<'_> {
    fn key(self) -> SeriesKey {
        SeriesKey {
            sender: self.sender.into(),
            timer: self.timer,
            receiver: self.receiver.into(),
            call_id: self.call_id,
        }
    }
}

/// A message and its retransmissions.
pub(super) struct Series {
    procedure: Procedure,
    /// The start of the first copy, as an example.
    message: Vec<u8>,
    /// When the latest copy was seen.
    last: Nanos,
    sends: u32,
    /// The times between copies that have not been booked yet.
    gaps: Vec<Nanos>,
    /// Its sender had a reason to stop early. A broadcast needs none.
    is_answered: bool,
}

impl Series {
    fn new(first: &Seen<'_>, procedure: Procedure) -> Self {
        let kept = first.payload.len().min(EXAMPLE_BYTES);
        Self {
            procedure,
            message: first.payload[..kept].to_vec(),
            last: first.at,
            sends: 1,
            gaps: Vec::new(),
            is_answered: procedure.timer() == Timer::Tbb,
        }
    }

    /// The longest that its sender may take for the next copy.
    fn period(&self, expected: Nanos) -> Nanos {
        self.gaps.iter().copied().fold(expected, Nanos::max)
    }

    fn is_idle(&self, now: Nanos, expected: Nanos) -> bool {
        let patience = (4 * self.period(expected)).max(SECOND);
        now > self.last + patience
    }
}

impl Watcher {
    pub(super) fn on_send(
        &mut self,
        recorder: &mut Recorder,
        seen: &Seen<'_>,
        name: SeriesName<'_>,
        procedure: Procedure,
    ) {
        let key = name.key();
        let Some(series) = self.series.get_mut(&key) else {
            if seen.is_judged && self.series.len() < MAX_WATCHED {
                self.series.insert(key, Series::new(seen, procedure));
            }
            return;
        };
        let expected = self.expected[name.timer as usize];
        let gap = seen.at.saturating_sub(series.last);
        if gap < DUPLICATE_WITHIN.min(expected.period / 8) {
            return;
        }
        series.last = seen.at;
        series.sends = series.sends.saturating_add(1);
        series.gaps.push(gap);
        debug_assert!(series.gaps.len() <= BATCH, "a full batch is booked at once");

        let limit = u32::from(expected.sends);
        let is_one_too_many = limit > 0 && series.sends == limit + 1;
        if series.gaps.len() == BATCH {
            let batch = std::mem::take(&mut series.gaps);
            self.book_gaps(recorder, name.sender, name.timer, &batch, false);
        }
        if is_one_too_many {
            let detail = format!("{} was sent more than {limit} times", name.timer.message());
            let violation = Violation::new(Fault::TooManySends, procedure.clause_of_limit(), detail);
            self.report(recorder, seen, name.sender, violation);
        }
    }

    /// Something has been sent that lets the sender stop, unless it has run out of copies by then.
    pub(super) fn answer(&mut self, at: Nanos, name: SeriesName<'_>) {
        let Some(series) = self.series.get_mut(&name.key()) else { return };
        let period = series.period(self.expected[name.timer as usize].period);
        if at < series.last + 3 * period {
            series.is_answered = true;
        }
    }

    /// The message is about to be used anew, as SETUP REQUEST is for an upgrade.
    pub(super) fn restart(&mut self, recorder: &mut Recorder, name: SeriesName<'_>) {
        if let Some(series) = self.series.remove(&name.key()) {
            self.book_last_gaps(recorder, name.sender, name.timer, &series);
        }
    }

    pub(super) fn close_idle_series(&mut self, recorder: &mut Recorder, now: Nanos) {
        let expected = self.expected;
        let idle = self.series.extract_if(|key, series| series.is_idle(now, expected[key.timer as usize].period));
        let closed = idle.collect();
        self.close(recorder, now, closed);
    }

    pub(super) fn close_all_series(&mut self, recorder: &mut Recorder, now: Nanos) {
        let closed = self.series.drain().collect();
        self.close(recorder, now, closed);
    }

    fn close(&mut self, recorder: &mut Recorder, now: Nanos, mut closed: Vec<(SeriesKey, Series)>) {
        // Whole series go first, since they tell what a gap in the others should be.
        closed.sort_by_key(|(_, series)| (Reverse(series.sends), series.last));
        for (key, series) in closed {
            self.book_last_gaps(recorder, &key.sender, key.timer, &series);
            let has_run_out = series.is_idle(now, self.expected[key.timer as usize].period);
            if has_run_out && !series.is_answered {
                let unanswered = Unanswered { message: series.message, clause: series.procedure.clause() };
                self.record.add_unanswered(&key.sender, key.timer, series.sends, unanswered);
            }
        }
    }

    fn book_last_gaps(&mut self, recorder: &mut Recorder, sender: &[u8], timer: Timer, series: &Series) {
        let limit = u32::from(self.expected[timer as usize].sends);
        let is_whole = limit > 0 && series.sends == limit;
        self.book_gaps(recorder, sender, timer, &series.gaps, is_whole);
    }

    /// Unless the series `is_whole`, a gap of 1.75 times the sender's usual one, or more, is taken for a lost copy.
    fn book_gaps(&mut self, recorder: &mut Recorder, sender: &[u8], timer: Timer, gaps: &[Nanos], is_whole: bool) {
        let Some(usual) = self.usual_gap(sender, timer, gaps) else { return };
        for &gap in gaps {
            if is_whole || gap / 7 * 4 < usual {
                self.record.add_period(recorder, sender, timer, gap);
            } else {
                self.record.add_lost_copy(recorder, sender);
            }
        }
    }

    /// From the sender's earlier periods and these new `gaps`. `None` if there are neither.
    fn usual_gap(&self, sender: &[u8], timer: Timer, gaps: &[Nanos]) -> Option<Nanos> {
        let known = self.record.periods(sender, timer);
        let expected = self.expected[timer as usize].period;
        // One gap of a UE that has shown no other may be twice the right period because its copy was lost.
        if known.is_empty() && gaps.len() == 1 && gaps[0].abs_diff(2 * expected) < expected / 8 {
            return Some(expected);
        }
        median([known, gaps].concat())
    }
}
