//! Reads `intervals.csv` and `histograms.hlog` a line at a time, so that a run of any length fits in memory.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use hdrhistogram::Histogram;

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};

use super::ReadError;
use crate::folder::{HISTOGRAMS, INTERVALS};
use crate::recorder::HIGHEST;
use crate::{Counter, Hist, Interval, Nanos, Phase, Recorder, StormPhase};

/// Several times the longest line that a histogram can make.
const MAX_LINE_BYTES: u64 = 2 << 20;
const NANOS_PER_MILLI: Nanos = 1_000_000;

struct Lines {
    path: PathBuf,
    file: BufReader<File>,
    number: usize,
}

impl Lines {
    fn open(path: PathBuf) -> Result<Self, ReadError> {
        let file = File::open(&path).map_err(|error| ReadError::unreadable(&path, &error))?;
        Ok(Self { path, file: BufReader::new(file), number: 0 })
    }

    /// A last line with no end was cut by a full disk, and is left out.
    fn next(&mut self) -> Result<Option<String>, ReadError> {
        let mut line = String::new();
        self.number += 1;
        let length = self.file.by_ref().take(MAX_LINE_BYTES).read_line(&mut line).map_err(|error| self.fault(error))?;
        if length as u64 == MAX_LINE_BYTES {
            return Err(self.fault("it is too long"));
        }
        Ok(line.ends_with('\n').then(|| line.trim_end().trim_start_matches('\u{FEFF}').to_owned()))
    }

    fn fault(&self, cause: impl std::fmt::Display) -> ReadError {
        ReadError::new(&self.path, format!("line {} is damaged: {cause}", self.number))
    }
}

/// The rows of `intervals.csv`. Columns are found by name, since releases add some.
pub(crate) struct Rows {
    lines: Lines,
    columns: HashMap<String, usize>,
    cells: Vec<Option<f64>>,
}

impl Rows {
    pub(crate) fn open(folder: &Path) -> Result<Self, ReadError> {
        let mut lines = Lines::open(folder.join(INTERVALS))?;
        let header = lines.next()?.filter(|header| header.starts_with("start_s,end_s,phase,storm,"));
        let header = header.ok_or_else(|| lines.fault("it does not name the columns that a run writes"))?;
        Ok(Self { lines, columns: header.split(',').map(str::to_owned).zip(0..).collect(), cells: Vec::new() })
    }

    /// Moves to the next row.
    pub(crate) fn advance(&mut self) -> Result<Option<Interval>, ReadError> {
        let Some(line) = self.lines.next()? else { return Ok(None) };
        let texts: Vec<&str> = line.split(',').collect();
        if texts.len() < self.columns.len() {
            return Err(self.lines.fault("it has too few cells"));
        }
        self.cells = texts.iter().map(|cell| cell.parse().ok().filter(|value| (0.0..1e15).contains(value))).collect();
        let is_whole = texts.iter().zip(&self.cells).skip(4).all(|(text, value)| text.is_empty() || value.is_some());
        let time =
            |index: usize| self.cells[index].filter(|&time| time < 1e9).map(|time| millis(time) * NANOS_PER_MILLI);
        let phase = Phase::ALL.into_iter().find(|phase| phase.name() == texts[2]);
        let (Some(start), Some(end), Some(phase), true) = (time(0), time(1), phase, is_whole) else {
            return Err(self.lines.fault("a cell is not what its column holds"));
        };
        let mut interval = Interval::new(start, end, phase);
        interval.storm = StormPhase::ALL.into_iter().find(|phase| phase.name() == texts[3]);
        Ok(Some(interval))
    }

    pub(crate) fn count(&self, counter: Counter) -> u64 {
        self.cell(counter.name()).unwrap_or(0.0) as u64
    }

    /// `column` is such as `p95_us`.
    pub(crate) fn of_histogram(&self, hist: Hist, column: &str) -> Option<f64> {
        self.cell(&format!("{}_{column}", hist.name()))
    }

    fn cell(&self, column: &str) -> Option<f64> {
        *self.cells.get(*self.columns.get(column)?)?
    }
}

fn millis(seconds: f64) -> u64 {
    (seconds * 1e3).round() as u64
}

struct Log {
    lines: Lines,
}

impl Log {
    /// Skips comments, and histograms that only a later release knows.
    fn next(&mut self) -> Result<Option<(Hist, Histogram<u64>)>, ReadError> {
        while let Some(line) = self.lines.next()? {
            let line = line + "\n";
            let entry = IntervalLogIterator::new(line.as_bytes()).next().transpose();
            let entry = entry.map_err(|_| self.lines.fault("it is no line of an interval log"))?;
            let Some(LogEntry::Interval(entry)) = entry else { continue };
            let Some(hist) = entry.tag().and_then(|tag| Hist::from_name(tag.as_str())) else { continue };
            let histogram =
                crate::encoded::decode(entry.encoded_histogram()).map_err(|cause| self.lines.fault(cause))?;
            return Ok(Some((hist, histogram)));
        }
        Ok(None)
    }
}

/// One interval, with only the histograms that have samples. It is much cheaper to make than a `Recorder`.
pub(crate) struct Entry {
    pub(crate) interval: Interval,
    pub(crate) counters: [u64; Counter::ALL.len()],
    pub(crate) histograms: Vec<(Hist, Histogram<u64>)>,
}

/// Both files, read in step. The log has a line for each histogram that a row counts samples of, in the same order.
pub(crate) struct Entries {
    rows: Rows,
    log: Log,
}

impl Entries {
    pub(crate) fn open(folder: &Path) -> Result<Self, ReadError> {
        Ok(Self { rows: Rows::open(folder)?, log: Log { lines: Lines::open(folder.join(HISTOGRAMS))? } })
    }

    pub(crate) fn advance(&mut self) -> Result<Option<Entry>, ReadError> {
        let Some(interval) = self.rows.advance()? else { return Ok(None) };
        let counters = std::array::from_fn(|index| self.rows.count(Counter::ALL[index]));
        let mut histograms = Vec::new();
        for &hist in Hist::ALL {
            if self.samples(hist, interval) == 0.0 {
                continue;
            }
            let Some((logged, histogram)) = self.log.next()? else { return Err(self.mismatch()) };
            let is_in_range = histogram.max() <= histogram.highest_equivalent(HIGHEST);
            if !is_in_range || histogram.is_empty() || histogram.len() as f64 != self.samples(logged, interval) {
                return Err(self.mismatch());
            }
            histograms.push((logged, histogram));
        }
        Ok(Some(Entry { interval, counters, histograms }))
    }

    fn advance_to_recorder(&mut self) -> Result<Option<(Interval, Recorder)>, ReadError> {
        let Some(entry) = self.advance()? else { return Ok(None) };
        let mut recorder = Recorder::default();
        for (&counter, count) in Counter::ALL.iter().zip(entry.counters) {
            recorder.count(counter, count);
        }
        for (hist, histogram) in &entry.histograms {
            if !recorder.add_histogram(*hist, histogram) {
                return Err(self.mismatch());
            }
        }
        Ok(Some((entry.interval, recorder)))
    }

    /// How many the log must have for the current row.
    fn samples(&self, hist: Hist, interval: Interval) -> f64 {
        if hist.counts_in(interval.phase) { self.rows.of_histogram(hist, "count").unwrap_or(0.0) } else { 0.0 }
    }

    fn mismatch(&self) -> ReadError {
        self.log.lines.fault(format!("it is missing, or does not match {INTERVALS}"))
    }
}

pub(super) fn with_histograms(
    folder: &Path,
) -> Result<impl Iterator<Item = Result<(Interval, Recorder), ReadError>> + use<>, ReadError> {
    let mut entries = Entries::open(folder)?;
    Ok(std::iter::from_fn(move || entries.advance_to_recorder().transpose()))
}
