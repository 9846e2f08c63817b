//! A run's result folder. Intervals reach the disk as they come, so a killed run leaves what it had measured.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};

use crate::{Counter, Hist, Interval, Recorder, Run, Stored, StormPhase, Summary, seconds};

pub(crate) const PROFILE: &str = "profile.toml";
pub(crate) const INTERVALS: &str = "intervals.csv";
pub(crate) const HISTOGRAMS: &str = "histograms.hlog";
pub(crate) const SUMMARY: &str = "summary.json";
/// What is known of a run when it starts. The summary replaces it.
pub(crate) const STARTED: &str = "started.json";
const JUNIT: &str = "junit.xml";
pub(crate) const REPORT: &str = "report.html";
const HISTOGRAM_COLUMNS: [&str; 6] = ["count", "p50_us", "p95_us", "p99_us", "p999_us", "max_us"];
const TOO_MANY_OPEN_FILES: i32 = 24;
/// The log's readable maximum is in milliseconds, as HdrHistogram's own tools expect.
const NANOS_PER_MILLI: f64 = 1e6;

/// Why a result could not be written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FolderError {
    /// The folder already has files in it.
    #[error("{} is not empty, and no result is ever overwritten; name another folder with --out", .0.display())]
    InUse(PathBuf),
    /// The system refused to write this file or folder.
    #[error("cannot write {}: {}{}", .0.display(), .1, advice(.1))]
    Write(PathBuf, io::Error),
}

fn advice(error: &io::Error) -> &'static str {
    if error.raw_os_error() == Some(TOO_MANY_OPEN_FILES) { "; raise ulimit -n" } else { "" }
}

/// The folder that a run writes its results to.
#[derive(Debug)]
pub struct ResultFolder {
    path: PathBuf,
    was_there: bool,
    intervals: File,
    histograms: File,
}

impl ResultFolder {
    /// Creates the folder and its first files. The folder must be absent or empty. `profile` is the resolved one,
    /// which is stored without its passwords.
    pub fn create(path: &Path, profile: &str) -> Result<Self, FolderError> {
        let was_there = path.is_dir();
        let failed = |error| FolderError::Write(path.to_owned(), error);
        fs::create_dir_all(path).map_err(failed)?;
        if fs::read_dir(path).map_err(failed)?.next().is_some() {
            return Err(FolderError::InUse(path.to_owned()));
        }
        create_file(path, PROFILE, &mcptt_settings::secrets::hide_passwords(profile))?;
        let intervals = create_file(path, INTERVALS, &csv_header())?;
        let histograms = create_file(path, HISTOGRAMS, "")?;
        Ok(Self { path: path.to_owned(), was_there, intervals, histograms })
    }

    /// Where the folder is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Records the start of the run. Call it once, before the first interval.
    pub fn begin(&mut self, start: SystemTime, run: &Run) -> Result<(), FolderError> {
        write_whole(&self.path.join(STARTED), &crate::to_json(run))?;
        let start = start.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let header = format!(
            "#[Histogram log format version 1.3]\n#[Values are in nanoseconds]\n\
            #[StartTime: {start:.3} (seconds since epoch)]\n#[BaseTime: {start:.3} (seconds since epoch)]\n\
            \"StartTimestamp\",\"Interval_Length\",\"Interval_Max\",\"Interval_Compressed_Histogram\"\n"
        );
        self.histograms.write_all(header.as_bytes()).map_err(|error| self.failed(HISTOGRAMS, error))
    }

    /// Adds one interval to the files. Each file gets one write, so that it never ends in half a line.
    pub fn append(&mut self, interval: Interval, recorder: &Recorder) -> Result<(), FolderError> {
        // Without the ramp-up, the log adds up to the percentiles in the summary.
        let lines = log_lines(interval, recorder).map_err(|error| self.failed(HISTOGRAMS, error))?;
        self.histograms.write_all(&lines).map_err(|error| self.failed(HISTOGRAMS, error))?;
        // The row comes last, so that a reader who finds it also finds its histograms.
        self.intervals.write_all(csv_row(interval, recorder).as_bytes()).map_err(|error| self.failed(INTERVALS, error))
    }

    /// Writes the summary alone. A later one replaces it.
    pub fn save(&self, summary: &Summary) -> Result<(), FolderError> {
        write_whole(&self.path.join(SUMMARY), &summary.to_json())?;
        _ = fs::remove_file(self.path.join(STARTED));
        Ok(())
    }

    /// Writes the summary, and then what is derived from it.
    pub fn finish(&self, summary: &Summary) -> Result<(), FolderError> {
        self.save(summary)?;
        write_whole(&self.path.join(JUNIT), &summary.to_junit())?;
        let page = Stored::open(&self.path).and_then(|stored| stored.to_html());
        let page = page.map_err(|error| self.failed(REPORT, io::Error::other(error)))?;
        write_whole(&self.path.join(REPORT), &page)
    }

    /// Takes the files away again when the run could not start, so that the folder can be used for the next try.
    pub fn discard(self) {
        for name in [PROFILE, INTERVALS, HISTOGRAMS, STARTED] {
            _ = fs::remove_file(self.path.join(name));
        }
        if !self.was_there {
            _ = fs::remove_dir(&self.path);
        }
    }

    fn failed(&self, name: &str, error: io::Error) -> FolderError {
        FolderError::Write(self.path.join(name), error)
    }
}

/// Writes a file so that it appears whole or not at all.
pub fn write_whole(path: &Path, text: &str) -> Result<(), FolderError> {
    // A device or a pipe, such as /dev/stdout, must not be replaced.
    if fs::symlink_metadata(path).is_ok_and(|file| !file.is_file()) {
        return fs::write(path, text).map_err(|error| FolderError::Write(path.to_owned(), error));
    }
    let draft = path.with_added_extension("part");
    let written = fs::write(&draft, text).and_then(|()| fs::rename(&draft, path));
    if let Err(error) = written {
        _ = fs::remove_file(&draft);
        return Err(FolderError::Write(path.to_owned(), error));
    }
    Ok(())
}

/// The file must be new, which settles a race between two runs that both found the folder empty.
fn create_file(folder: &Path, name: &str, text: &str) -> Result<File, FolderError> {
    let failed = |error| FolderError::Write(folder.to_owned(), error);
    let mut file = match File::create_new(folder.join(name)) {
        Ok(file) => file,
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            return Err(FolderError::InUse(folder.to_owned()));
        }
        Err(error) => return Err(failed(error)),
    };
    file.write_all(text.as_bytes()).map_err(failed)?;
    Ok(file)
}

fn csv_header() -> String {
    let mut header = "start_s,end_s,phase,storm".to_owned();
    for counter in Counter::ALL {
        header += &format!(",{}", counter.name());
    }
    for hist in Hist::ALL {
        for column in HISTOGRAM_COLUMNS {
            header += &format!(",{}_{column}", hist.name());
        }
    }
    header + "\n"
}

fn csv_row(interval: Interval, recorder: &Recorder) -> String {
    let mut row = format!("{:.3},{:.3},{}", seconds(interval.start), seconds(interval.end), interval.phase.name());
    row += &format!(",{}", interval.storm.map_or("", StormPhase::name));
    for &counter in Counter::ALL {
        row += &format!(",{}", recorder.get(counter));
    }
    for &hist in Hist::ALL {
        let figures = recorder.figures(hist);
        row += &format!(",{}", figures.count);
        for time in [figures.p50_us, figures.p95_us, figures.p99_us, figures.p999_us, figures.max_us] {
            row.push(',');
            if let Some(time) = time {
                row += &time.to_string();
            }
        }
    }
    row + "\n"
}

fn log_lines(interval: Interval, recorder: &Recorder) -> io::Result<Vec<u8>> {
    let mut written = Vec::new();
    let mut serializer = V2DeflateSerializer::new();
    let mut builder = IntervalLogWriterBuilder::new();
    let mut log = builder.with_max_value_divisor(NANOS_PER_MILLI).begin_log_with(&mut written, &mut serializer)?;
    let start = Duration::from_nanos(interval.start);
    let length = Duration::from_nanos(interval.len());
    for &hist in Hist::ALL {
        let histogram = recorder.histogram(hist);
        if hist.counts_in(interval.phase) && !histogram.is_empty() {
            log.write_histogram(histogram, start, length, Tag::new(hist.name())).map_err(io::Error::other)?;
        }
    }
    // The writer starts every log with a comment on the divisor, which the header has dealt with.
    let mut lines = Vec::new();
    for line in written.split_inclusive(|&byte| byte == b'\n') {
        if !line.starts_with(b"#") {
            lines.extend_from_slice(line);
        }
    }
    Ok(lines)
}
