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

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FolderError {
    #[error("{} is not empty, and no result is ever overwritten; name another folder with --out", .0.display())]
    InUse(PathBuf),
    #[error("cannot write {}: {}{}", .0.display(), .1, if .1.raw_os_error() == Some(TOO_MANY_OPEN_FILES) { "; raise ulimit -n" } else { "" })]
    Write(PathBuf, io::Error),
}

#[derive(Debug)]
pub struct ResultFolder {
    path: PathBuf,
    was_there: bool,
    intervals: File,
    histograms: File,
}

impl ResultFolder {
    /// The folder must be absent or empty. `profile` is the resolved one.
    pub fn create(path: &Path, profile: &str) -> Result<Self, FolderError> {
        let (was_there, failed) = (path.is_dir(), |error: io::Error| FolderError::Write(path.to_owned(), error));
        fs::create_dir_all(path).map_err(failed)?;
        if fs::read_dir(path).map_err(failed)?.next().is_some() {
            return Err(FolderError::InUse(path.to_owned()));
        }
        // `create_new` settles a race between two runs that both found the folder empty.
        let create = |name: &str, text: &str| match File::create_new(path.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Err(FolderError::InUse(path.to_owned())),
            file => file.and_then(|mut file| file.write_all(text.as_bytes()).map(|()| file)).map_err(failed),
        };
        create(PROFILE, profile)?;
        let mut columns = Vec::from(["start_s", "end_s", "phase", "storm"].map(str::to_owned));
        columns.extend(Counter::ALL.iter().map(|counter| counter.name().to_owned()));
        columns.extend(
            Hist::ALL.iter().flat_map(|hist| HISTOGRAM_COLUMNS.map(|column| format!("{}_{column}", hist.name()))),
        );
        let intervals = create(INTERVALS, &(columns.join(",") + "\n"))?;
        Ok(Self { path: path.to_owned(), was_there, intervals, histograms: create(HISTOGRAMS, "")? })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Call it once, before the first interval.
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

    /// Each file gets one write, so that it never ends in half a line.
    pub fn append(&mut self, interval: Interval, recorder: &Recorder) -> Result<(), FolderError> {
        // Without the ramp-up, the log adds up to the percentiles in the summary.
        let written = log_lines(interval, recorder).and_then(|lines| self.histograms.write_all(&lines));
        written.map_err(|error| self.failed(HISTOGRAMS, error))?;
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
        write_whole(&self.path.join(REPORT), &page.map_err(|error| self.failed(REPORT, io::Error::other(error)))?)
    }

    /// Takes the files away again when the run could not start, so that the folder can be used for the next try.
    pub fn discard(self) {
        [PROFILE, INTERVALS, HISTOGRAMS, STARTED]
            .into_iter()
            .for_each(|name| _ = fs::remove_file(self.path.join(name)));
        if !self.was_there {
            _ = fs::remove_dir(&self.path);
        }
    }

    fn failed(&self, name: &str, error: io::Error) -> FolderError {
        FolderError::Write(self.path.join(name), error)
    }
}

/// The file appears whole or not at all.
pub fn write_whole(path: &Path, text: &str) -> Result<(), FolderError> {
    // A device or a pipe, such as /dev/stdout, must not be replaced.
    if fs::symlink_metadata(path).is_ok_and(|file| !file.is_file()) {
        return fs::write(path, text).map_err(|error| FolderError::Write(path.to_owned(), error));
    }
    let draft = path.with_added_extension("part");
    let written = fs::write(&draft, text).and_then(|()| fs::rename(&draft, path));
    written.inspect_err(|_| _ = fs::remove_file(&draft)).map_err(|error| FolderError::Write(path.to_owned(), error))
}

fn csv_row(interval: Interval, recorder: &Recorder) -> String {
    let mut row = format!("{:.3},{:.3},{}", seconds(interval.start), seconds(interval.end), interval.phase.name());
    row += &format!(",{}", interval.storm.map_or("", StormPhase::name));
    row.extend(Counter::ALL.iter().map(|&counter| format!(",{}", recorder.get(counter))));
    for figures in Hist::ALL.iter().map(|&hist| recorder.figures(hist)) {
        row += &format!(",{}", figures.count);
        let times = [figures.p50_us, figures.p95_us, figures.p99_us, figures.p999_us, figures.max_us];
        row.extend(times.map(|time| time.map_or_else(|| ",".to_owned(), |time| format!(",{time}"))));
    }
    row + "\n"
}

fn log_lines(interval: Interval, recorder: &Recorder) -> io::Result<Vec<u8>> {
    let (mut lines, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    let mut builder = IntervalLogWriterBuilder::new();
    let mut log = builder.with_max_value_divisor(NANOS_PER_MILLI).begin_log_with(&mut lines, &mut serializer)?;
    let (start, length) = (Duration::from_nanos(interval.start), Duration::from_nanos(interval.len()));
    for &hist in Hist::ALL
        .iter()
        .filter(|hist| hist.counts_in(interval.phase))
        .filter(|&&hist| !recorder.histogram(hist).is_empty())
    {
        log.write_histogram(recorder.histogram(hist), start, length, Tag::new(hist.name()))
            .map_err(io::Error::other)?;
    }
    // The writer starts every log with a comment on the divisor, which the header has dealt with.
    Ok(lines.split_inclusive(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#")).flatten().copied().collect())
}
