//! Reads `intervals.csv` and `histograms.hlog` a line at a time, so that a run of any length fits in memory.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use hdrhistogram::Histogram;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};

use super::ReadError;
use crate::encoded::decode;
use crate::folder::{HISTOGRAMS, INTERVALS};
use crate::recorder::HIGHEST;
use crate::{Counter, Hist, Interval, Nanos, Phase, Recorder, StormPhase};

/// Several times the longest line that a histogram can make.
const MAX_LINE_BYTES: u64 = 2 << 20;
const NANOS_PER_MILLI: Nanos = 1_000_000;
const BYTE_ORDER_MARK: char = '\u{FEFF}';
/// The columns before this one give the interval's times and phases.
const FIRST_FIGURE: usize = 4;
/// Far above any real value, and low enough for the arithmetic on it.
const MAX_CELL: f64 = 1e15;
const MAX_SECONDS: f64 = 1e9;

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
        self.number += 1;
        let mut line = String::new();
        let read = self.file.by_ref().take(MAX_LINE_BYTES).read_line(&mut line);
        let length = read.map_err(|error| self.fault(error))?;
        if length as u64 == MAX_LINE_BYTES {
            return Err(self.fault("it is too long"));
        }
        if !line.ends_with('\n') {
            return Ok(None);
        }
        Ok(Some(line.trim_end().trim_start_matches(BYTE_ORDER_MARK).to_owned()))
    }

    fn fault(&self, cause: impl std::fmt::Display) -> ReadError {
        ReadError::new(&self.path, format!("line {} is damaged: {cause}", self.number))
    }
}

/// The rows of `intervals.csv`. Columns are found by name, since releases add some.
pub(crate) struct Rows {
    lines: Lines,
    /// Each column's place in a row.
    columns: HashMap<String, usize>,
    /// The numbers in the current row.
    cells: Vec<Option<f64>>,
}

impl Rows {
    pub(crate) fn open(folder: &Path) -> Result<Self, ReadError> {
        let mut lines = Lines::open(folder.join(INTERVALS))?;
        let header = lines.next()?.unwrap_or_default();
        if !header.starts_with("start_s,end_s,phase,storm,") {
            return Err(lines.fault("it does not name the columns that a run writes"));
        }
        let mut columns = HashMap::new();
        for (index, name) in header.split(',').enumerate() {
            columns.insert(name.to_owned(), index);
        }
        Ok(Self { lines, columns, cells: Vec::new() })
    }

    /// Moves to the next row.
    pub(crate) fn advance(&mut self) -> Result<Option<Interval>, ReadError> {
        const WRONG_CELL: &str = "a cell has a value that its column cannot have";
        let Some(line) = self.lines.next()? else { return Ok(None) };
        let texts: Vec<&str> = line.split(',').collect();
        if texts.len() < self.columns.len() {
            return Err(self.lines.fault("it has too few cells"));
        }
        self.cells.clear();
        for (index, text) in texts.iter().enumerate() {
            let value = number(text);
            if index >= FIRST_FIGURE && value.is_none() && !text.is_empty() {
                return Err(self.lines.fault(WRONG_CELL));
            }
            self.cells.push(value);
        }
        match interval_of(&texts) {
            Some(interval) => Ok(Some(interval)),
            None => Err(self.lines.fault(WRONG_CELL)),
        }
    }

    /// Each counter's increase in the current row. Zero for a counter that an older result does not have.
    pub(crate) fn counters(&self) -> [u64; Counter::ALL.len()] {
        let mut counts = [0; _];
        for &counter in Counter::ALL {
            counts[counter as usize] = self.cell(counter.name()).unwrap_or(0.0) as u64;
        }
        counts
    }

    /// `column` is such as `p95_us`.
    pub(crate) fn of_histogram(&self, hist: Hist, column: &str) -> Option<f64> {
        self.cell(&format!("{}_{column}", hist.name()))
    }

    fn cell(&self, column: &str) -> Option<f64> {
        let index = *self.columns.get(column)?;
        *self.cells.get(index)?
    }
}

/// `None` for what no run writes.
fn number(text: &str) -> Option<f64> {
    let value: f64 = text.parse().ok()?;
    if (0.0..MAX_CELL).contains(&value) { Some(value) } else { None }
}

/// From the first cells of a row. `None` if they are damaged.
fn interval_of(texts: &[&str]) -> Option<Interval> {
    let [start, end, phase, storm, ..] = *texts else { return None };
    let phase = Phase::ALL.into_iter().find(|known| known.name() == phase)?;
    let mut interval = Interval::new(time(start)?, time(end)?, phase);
    interval.storm = StormPhase::ALL.into_iter().find(|known| known.name() == storm);
    Some(interval)
}

/// The file has seconds, to the millisecond.
fn time(text: &str) -> Option<Nanos> {
    let seconds = number(text)?;
    if seconds >= MAX_SECONDS {
        return None;
    }
    let millis = (seconds * 1e3).round() as u64;
    Some(millis * NANOS_PER_MILLI)
}

/// The histograms in `histograms.hlog`.
struct Log {
    lines: Lines,
}

impl Log {
    /// Skips comments, and histograms that only a later release knows.
    fn next(&mut self) -> Result<Option<(Hist, Histogram<u64>)>, ReadError> {
        while let Some(line) = self.lines.next()? {
            let line = line + "\n";
            let entry = match IntervalLogIterator::new(line.as_bytes()).next() {
                Some(Ok(LogEntry::Interval(entry))) => entry,
                Some(Err(_)) => return Err(self.lines.fault("it is not a line of an HdrHistogram interval log")),
                _ => continue,
            };
            let Some(tag) = entry.tag() else { continue };
            let Some(hist) = Hist::from_name(tag.as_str()) else { continue };
            let histogram = decode(entry.encoded_histogram()).map_err(|cause| self.lines.fault(cause))?;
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
        let rows = Rows::open(folder)?;
        let lines = Lines::open(folder.join(HISTOGRAMS))?;
        Ok(Self { rows, log: Log { lines } })
    }

    pub(crate) fn advance(&mut self) -> Result<Option<Entry>, ReadError> {
        let Some(interval) = self.rows.advance()? else { return Ok(None) };
        let counters = self.rows.counters();
        let mut histograms = Vec::new();
        for &hist in Hist::ALL {
            if self.samples(hist, interval) == 0.0 {
                continue;
            }
            let Some((logged, histogram)) = self.log.next()? else { return Err(self.mismatch()) };
            let is_in_range = histogram.max() <= histogram.highest_equivalent(HIGHEST);
            let matches_row = !histogram.is_empty() && histogram.len() as f64 == self.samples(logged, interval);
            if !is_in_range || !matches_row {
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
        if !hist.counts_in(interval.phase) {
            return 0.0;
        }
        self.rows.of_histogram(hist, "count").unwrap_or(0.0)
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
