//! Cuts a capture into intervals, and writes each one as it ends.

use std::time::{Duration, SystemTime};

use mcptt_metrics::{FolderError, Interval, Phase, Recorder, ResultFolder, Run, Summary, Totals};
use mcptt_netio::Nanos;

use crate::model::Error;

pub(super) struct Pages {
    /// Of an interval.
    length: Nanos,
    folder: ResultFolder,
    /// The first one, after which no more intervals are written.
    write_error: Option<FolderError>,
    /// Of the intervals that have ended.
    pub(super) totals: Totals,
    /// The first packet's time, in Unix nanoseconds.
    pub(super) origin: Option<Nanos>,
    /// From `origin` to the start of the open interval.
    interval_start: Nanos,
    /// From `origin` to the latest packet.
    pub(super) elapsed: Nanos,
}

impl Pages {
    /// `length` is that of an interval.
    pub(super) fn new(folder: ResultFolder, length: Nanos) -> Self {
        let totals = Totals::default();
        Self { length, folder, write_error: None, totals, origin: None, interval_start: 0, elapsed: 0 }
    }

    /// Intervals without a packet are left out. A packet that is out of order counts in the open one.
    pub(super) fn advance(&mut self, now: Nanos, recorder: &mut Recorder) {
        let origin = match self.origin {
            Some(origin) => origin,
            None => {
                self.begin(now);
                now
            }
        };
        self.elapsed = self.elapsed.max(now.saturating_sub(origin));
        let start = self.elapsed - self.elapsed % self.length;
        if start > self.interval_start {
            self.end_interval(start, recorder);
            recorder.reset();
        }
    }

    fn begin(&mut self, now: Nanos) {
        self.origin = Some(now);
        let started = SystemTime::UNIX_EPOCH + Duration::from_nanos(now);
        self.write_error = self.folder.begin(started, &Run::default()).err();
    }

    pub(super) fn end_interval(&mut self, end: Nanos, recorder: &Recorder) {
        debug_assert!(end >= self.interval_start, "intervals follow one another");
        let interval = Interval::new(self.interval_start, end, Phase::Measure);
        self.interval_start = end;
        self.totals.add(interval, recorder);
        if self.write_error.is_none() {
            self.write_error = self.folder.append(interval, recorder).err();
        }
    }

    pub(super) fn save(self, summary: Summary) -> Result<Summary, Error> {
        let last_error = self.folder.finish(&summary).err();
        match self.write_error.or(last_error) {
            Some(error) => Err(Error::Unsaved(Box::new(summary), error)),
            None => Ok(summary),
        }
    }

    pub(super) fn discard(self) {
        self.folder.discard();
    }
}
