//! Reads `intervals.csv` and `histograms.hlog` a line at a time, so that a run of any length fits in memory.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use hdrhistogram::Histogram;

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};

use super::ReadError;
use crate::folder::{HISTOGRAMS, INTERVALS};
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

/// The log has a line for each histogram that a row counts samples of, in the order of the rows.
pub(super) fn with_histograms(
    folder: &Path,
) -> Result<impl Iterator<Item = Result<(Interval, Recorder), ReadError>> + use<>, ReadError> {
    let mut rows = Rows::open(folder)?;
    let mut log = Log { lines: Lines::open(folder.join(HISTOGRAMS))? };
    let mut next = move || {
        let Some(interval) = rows.advance()? else { return Ok(None) };
        let mut recorder = Recorder::default();
        Counter::ALL.iter().for_each(|&counter| recorder.count(counter, rows.count(counter)));
        let samples = |hist: Hist| rows.of_histogram(hist, "count").filter(|_| hist.counts_in(interval.phase));
        for _ in Hist::ALL.iter().filter(|&&hist| samples(hist) > Some(0.0)) {
            let entry = log.next()?.filter(|(hist, histogram)| samples(*hist) == Some(histogram.len() as f64));
            if !entry.is_some_and(|(hist, histogram)| recorder.add_histogram(hist, &histogram)) {
                return Err(log.lines.fault(format!("it is missing, or does not match {INTERVALS}")));
            }
        }
        Ok(Some((interval, recorder)))
    };
    Ok(std::iter::from_fn(move || next().transpose()))
}
