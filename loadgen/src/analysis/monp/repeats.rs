//! From the copies of a message to its sender's timer.

use mcptt_metrics::{Counter, Recorder};
use mcptt_netio::{MILLISECOND, Nanos, SECOND};

use super::record::{Fault, Timer, median};
use super::{MAX_WATCHED, Seen, Watcher};

/// A message that goes on being repeated has its gaps booked in batches of this many.
const BATCH: usize = 8;
/// A copy that follows sooner than this was made by the network.
const DUPLICATE_WITHIN: Nanos = 2 * MILLISECOND;

/// The sender, its timer, the other user or the group, and the call identifier.
pub(super) type Name<'a> = (&'a [u8], Timer, &'a [u8], u16);

/// An owned [`Name`].
pub(super) type Key = (Box<[u8]>, Timer, Box<[u8]>, u16);

pub(super) struct Series {
    message: Vec<u8>,
    last: Nanos,
    sends: u32,
    gaps: Vec<Nanos>,
    is_answered: bool,
}

impl Series {
    /// The longest that its sender may take for the next copy.
    fn period(&self, expected: Nanos) -> Nanos {
        self.gaps.iter().copied().fold(expected, Nanos::max)
    }
}

impl Watcher {
    pub(super) fn on_send(&mut self, recorder: &mut Recorder, seen: &Seen<'_>, (sender, timer, other, id): Name<'_>) {
        let (key, (period, limit)) = ((sender.into(), timer, other.into(), id), self.expected[timer as usize]);
        let Some(series) = self.series.get_mut(&key) else {
            if seen.is_judged && self.series.len() < MAX_WATCHED {
                let message = seen.payload[..seen.payload.len().min(512)].to_vec();
                self.series.insert(
                    key,
                    Series { message, last: seen.at, sends: 1, gaps: Vec::new(), is_answered: timer == Timer::Tbb },
                );
            }
            return;
        };
        let gap = seen.at.saturating_sub(series.last);
        if gap < DUPLICATE_WITHIN.min(period / 8) {
            return;
        }
        (series.last, series.sends) = (seen.at, series.sends.saturating_add(1));
        series.gaps.push(gap);
        let (sends, batch) =
            (series.sends, if series.gaps.len() == BATCH { std::mem::take(&mut series.gaps) } else { Vec::new() });
        self.book_gaps(recorder, sender, timer, &batch, false);
        if limit > 0 && sends == u32::from(limit) + 1 {
            self.fault(
                recorder,
                seen,
                Fault::TooManySends,
                sender,
                format!("{} was sent more than {limit} times", timer.message()),
            );
        }
    }

    /// Something has been sent that lets the sender stop, unless it has run out of copies by then.
    pub(super) fn answer(&mut self, at: Nanos, (sender, timer, other, id): Name<'_>) {
        if let Some(series) = self.series.get_mut(&(sender.into(), timer, other.into(), id)) {
            series.is_answered |= at < series.last + 3 * series.period(self.expected[timer as usize].0);
        }
    }

    /// The message is about to be used anew, as SETUP REQUEST and ACCEPT are for an upgrade.
    pub(super) fn restart(&mut self, recorder: &mut Recorder, (sender, timer, other, id): Name<'_>) {
        if let Some(series) = self.series.remove(&(sender.into(), timer, other.into(), id)) {
            self.close(recorder, sender, timer, series, false);
        }
    }

    pub(super) fn close_series(&mut self, recorder: &mut Recorder, now: Nanos, all: bool) {
        let expected = self.expected;
        let is_idle = |timer: Timer, series: &Series| {
            now > series.last + (4 * series.period(expected[timer as usize].0)).max(SECOND)
        };
        let mut closed: Vec<_> = self.series.extract_if(|key, series| all || is_idle(key.1, series)).collect();
        // Whole series go first, since they tell what a gap in the others should be.
        closed.sort_by_key(|(_, series)| (std::cmp::Reverse(series.sends), series.last));
        for ((sender, timer, ..), series) in closed {
            let has_run_out = is_idle(timer, &series);
            self.close(recorder, &sender, timer, series, has_run_out);
        }
    }

    fn close(&mut self, recorder: &mut Recorder, sender: &[u8], timer: Timer, series: Series, has_run_out: bool) {
        let limit = self.expected[timer as usize].1;
        self.book_gaps(recorder, sender, timer, &series.gaps, limit > 0 && series.sends == u32::from(limit));
        if has_run_out && !series.is_answered {
            self.record.add_unanswered(sender, timer, series.sends, series.message);
        }
    }

    /// Unless the series `is_whole`, a gap of about twice the sender's usual one, or more, is a lost copy.
    fn book_gaps(&mut self, recorder: &mut Recorder, sender: &[u8], timer: Timer, gaps: &[Nanos], is_whole: bool) {
        let (known, expected) = (self.record.periods(sender, timer), self.expected[timer as usize].0);
        // One gap of a UE that has shown no other may be twice the right period because its copy was lost.
        let is_double = |gap: Nanos| gap.abs_diff(2 * expected) < expected / 8;
        let usual = match (known, gaps) {
            ([], &[only]) if is_double(only) => Some(expected),
            _ => median([known, gaps].concat()),
        };
        for &gap in gaps {
            if is_whole || Some(gap / 7 * 4) < usual {
                self.record.add_period(recorder, sender, timer, gap);
            } else {
                recorder.count(Counter::WireCopiesLost, 1);
            }
        }
    }
}
