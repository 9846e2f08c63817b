//! Rank 0's part: it hands out each job, starts all ranks together, and makes one result of what they send.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::Sender;
use mcptt_loadgen::{Error, Observer, Profile, Progress};
use mcptt_metrics::{Criteria, FolderError, Merger, Phase, ResultFolder, Run, Summary, Totals};
use mcptt_settings::Settings;

use super::link::{ForLead, Post};
use super::message::{File, Job, ToLead, ToMember};
use super::{BEAT, SILENCE};

const POLL: Duration = Duration::from_millis(50);
const START_LEAD: Duration = Duration::from_millis(100);
const MAX_FILE_MIB: u64 = 256;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Unknown,
    /// It has a job, and is binding its sockets.
    Binding,
    Bound,
    Ready,
    Started,
    /// It has no job.
    Ended,
}

struct Rank {
    host: String,
    step: Step,
    last_heard: Instant,
    is_lost: Arc<AtomicBool>,
    run: Run,
    summary: Option<Box<Summary>>,
    /// From our start message until its answer, which bounds how much later than us it started.
    start_error: Option<Duration>,
}

impl Rank {
    fn new() -> Self {
        Self {
            host: String::new(),
            step: Step::Unknown,
            last_heard: Instant::now(),
            is_lost: Arc::default(),
            run: Run::default(),
            summary: None,
            start_error: None,
        }
    }

    fn is_live(&self) -> bool {
        !self.is_lost.load(Ordering::Relaxed)
    }

    /// A rank that has sent no summary still gets one, for its row.
    fn summary(&self, criteria: &Criteria) -> Summary {
        if let Some(summary) = &self.summary {
            return Summary::clone(summary);
        }
        let mut run = self.run.clone();
        run.partial = true;
        let cause = "its last figures did not come; look for them in its own shard folder on that host";
        Summary::new(run, &Totals::default(), criteria, vec![cause.to_owned()])
    }
}

pub(crate) struct Lead {
    post: Post,
    inbox: ForLead,
    ranks: Vec<Rank>,
    /// Dropping it ends the beats.
    _beating: Sender<()>,
}

/// One job in progress.
struct Gathering {
    merger: Merger,
    folder: ResultFolder,
    faults: Vec<String>,
    write_error: Option<FolderError>,
    start_sent: Instant,
    phase: Phase,
}

impl Lead {
    pub(super) fn new(post: Post, inbox: ForLead, ranks: usize) -> Self {
        let ranks: Vec<Rank> = (0..ranks).map(|_| Rank::new()).collect();
        let beating = start_beats(post.clone(), &ranks);
        Self { post, inbox, ranks, _beating: beating }
    }

    pub(crate) fn ranks(&self) -> u32 {
        self.ranks.len() as u32
    }

    pub(crate) fn run(
        &mut self,
        profile: &Profile,
        path: &Path,
        observer: &mut impl Observer,
    ) -> Result<Summary, Error> {
        let setup = |error: mcptt_settings::Error| Error::Setup(error.to_string());
        for rank in 0..self.ranks() {
            profile.shard(rank, self.ranks()).map_err(setup)?;
        }
        let mut settings = Settings::parse(profile.name(), profile.resolved()).map_err(setup)?;
        let criteria = Criteria::read(&mut settings);
        let mut job = Gathering {
            merger: Merger::new(self.ranks.len()),
            folder: ResultFolder::create(path, profile.resolved())?,
            faults: Vec::new(),
            write_error: None,
            start_sent: Instant::now(),
            phase: Phase::RampUp,
        };
        let start = match self.set_up(profile, &mut job, observer) {
            Ok(start) => start,
            Err(error) => {
                self.undo_set_up(&mut job, observer);
                job.folder.discard();
                return Err(error);
            }
        };
        let mut has_stopped = false;
        while self.live().any(|rank| rank.step != Step::Ended) {
            self.listen(&mut job, observer);
            observer.progress(&Progress::new(Instant::now() - start, profile, job.phase));
            let is_interrupted = observer.wants_to_stop();
            if !has_stopped && (is_interrupted || !job.faults.is_empty() || job.write_error.is_some()) {
                has_stopped = true;
                self.tell_all(&ToMember::Stop);
                if is_interrupted {
                    job.faults.push("the run was interrupted, or mpirun ended it because a rank died".to_owned());
                }
                // mpirun kills what is left a second after its signal, so a result must be on disk before the drain.
                _ = job.folder.save(&self.summary(&job, &criteria));
            }
        }
        let summary = self.summary(&job, &criteria);
        let finish_error = job.folder.finish(&summary).err();
        match job.write_error.or(finish_error) {
            Some(error) => Err(Error::Unsaved(Box::new(summary), error)),
            None => Ok(summary),
        }
    }

    /// Returns when the load starts.
    fn set_up(
        &mut self,
        profile: &Profile,
        job: &mut Gathering,
        observer: &mut impl Observer,
    ) -> Result<Instant, Error> {
        let files = read_files(profile)?;
        self.await_all(Step::Ended, job, observer)?;
        for rank in &mut self.ranks {
            rank.step = Step::Binding;
            rank.summary = None;
            rank.start_error = None;
        }
        self.tell_all(&ToMember::Job(Job {
            name: profile.name().to_owned(),
            profile: profile.resolved().to_owned(),
            files,
            folder: job.folder.path().to_owned(),
            hosts: self.ranks.iter().map(|rank| rank.host.clone()).collect(),
        }));
        self.await_all(Step::Bound, job, observer)?;
        self.tell_all(&ToMember::SetUp);
        self.await_all(Step::Ready, job, observer)?;
        let wanted = observer.ready(&self.ranks[0].run)?;
        Ok(self.start_load(wanted, job))
    }

    /// Returns when the load starts.
    fn start_load(&mut self, wanted: Option<Instant>, job: &mut Gathering) -> Instant {
        job.start_sent = Instant::now();
        let lead = wanted.map_or(START_LEAD, |wanted| wanted - job.start_sent);
        self.tell_all(&ToMember::Start(lead));
        let started = SystemTime::now() + lead;
        for rank in &mut self.ranks {
            rank.run.started_at = humantime::format_rfc3339_millis(started).to_string();
        }
        let mut run = self.ranks[0].run.clone();
        run.shard = None;
        run.ues = self.ranks.iter().map(|rank| rank.run.ues).sum();
        run.workers = self.ranks.iter().map(|rank| rank.run.workers).sum();
        job.write_error = job.folder.begin(started, &run).err();
        job.start_sent + lead
    }

    /// Returns once no live rank has the job any more.
    fn undo_set_up(&mut self, job: &mut Gathering, observer: &mut impl Observer) {
        self.tell_all(&ToMember::Stop);
        while self.live().any(|rank| !matches!(rank.step, Step::Unknown | Step::Ended)) {
            self.listen(job, observer);
        }
    }

    fn await_all(&mut self, step: Step, job: &mut Gathering, observer: &mut impl Observer) -> Result<(), Error> {
        loop {
            if observer.wants_to_stop() {
                return Err(Error::Interrupted);
            }
            if !job.faults.is_empty() || self.live().count() < self.ranks.len() {
                let cause = job.faults.first().map_or("a rank is lost", String::as_str);
                return Err(Error::Setup(format!("the run cannot start: {cause}")));
            }
            if self.ranks.iter().all(|rank| rank.step >= step) {
                return Ok(());
            }
            self.listen(job, observer);
        }
    }

    /// Takes one message if it comes soon, and then looks for silent ranks and finished intervals.
    fn listen(&mut self, job: &mut Gathering, observer: &mut impl Observer) {
        if let Ok((from, message)) = self.inbox.recv_timeout(POLL)
            && self.ranks[from].is_live()
        {
            self.take(from, message, job, observer);
        }
        self.give_up_silent_ranks(job);
        while let Some((interval, recorder)) = job.merger.pop() {
            if job.write_error.is_none() {
                job.write_error = job.folder.append(interval, &recorder).err();
            }
            observer.interval(interval, &recorder);
        }
    }

    fn give_up_silent_ranks(&self, job: &mut Gathering) {
        for (index, rank) in self.ranks.iter().enumerate() {
            // A message that is still unread may be this rank's.
            let is_silent = self.inbox.is_empty() && rank.last_heard.elapsed() > SILENCE;
            if is_silent && rank.is_live() {
                rank.is_lost.store(true, Ordering::Relaxed);
                let name = name(index, rank);
                job.faults.push(format!("{name} has died or is cut off: nothing came from it for {SILENCE:?}"));
                job.merger.close(index);
            }
        }
    }

    fn take(&mut self, from: usize, message: ToLead, job: &mut Gathering, observer: &mut impl Observer) {
        let rank = &mut self.ranks[from];
        rank.last_heard = Instant::now();
        match message {
            ToLead::Beat => {}
            ToLead::Hello { host, version } => {
                rank.host = host;
                rank.step = Step::Ended;
                let ours = env!("CARGO_PKG_VERSION");
                if version != ours {
                    job.faults.push(format!("{} has version {version}, not {ours}", name(from, rank)));
                }
            }
            ToLead::Notice(text) => observer.notice(&format!("{}: {text}", name(from, rank))),
            ToLead::Bound => rank.step = Step::Bound,
            ToLead::Ready(run) => {
                rank.step = Step::Ready;
                rank.run = *run;
            }
            ToLead::Started => {
                rank.step = Step::Started;
                rank.start_error = Some(job.start_sent.elapsed());
            }
            ToLead::Phase(phase) => job.phase = phase,
            ToLead::Interval(interval, recorder) => job.merger.add(from, interval, *recorder),
            ToLead::Ended(summary, error) => {
                let is_cut_short = summary.as_ref().is_none_or(|summary| summary.run.partial);
                if let Some(cause) = error {
                    job.faults.push(format!("{}: {cause}", name(from, rank)));
                } else if is_cut_short && job.faults.is_empty() {
                    job.faults.push(format!("{}: it stopped early", name(from, rank)));
                }
                rank.step = Step::Ended;
                rank.summary = summary;
                job.merger.close(from);
            }
        }
    }

    fn summary(&self, job: &Gathering, criteria: &Criteria) -> Summary {
        let shards: Vec<Summary> = self.ranks.iter().map(|rank| rank.summary(criteria)).collect();
        let shards: Vec<&Summary> = shards.iter().collect();
        let mut summary = job.merger.summary(&shards, criteria, job.faults.clone());
        for (row, rank) in summary.run.shards.iter_mut().zip(&self.ranks) {
            row.start_error_us = rank.start_error.map(|error| error.as_micros() as f64);
        }
        summary
    }

    fn live(&self) -> impl Iterator<Item = &Rank> {
        self.ranks.iter().filter(|rank| rank.is_live())
    }

    fn tell_all(&self, message: &ToMember) {
        for (index, rank) in self.ranks.iter().enumerate().rev() {
            if rank.is_live() {
                self.post.to_member(index, message.clone());
            }
        }
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        self.tell_all(&ToMember::Done { is_whole: self.live().count() == self.ranks.len() });
    }
}

/// Tells the other live ranks that the lead is alive, until the returned sender is dropped.
fn start_beats(post: Post, ranks: &[Rank]) -> Sender<()> {
    let lost: Vec<Arc<AtomicBool>> = ranks.iter().map(|rank| rank.is_lost.clone()).collect();
    let (beating, ended) = crossbeam_channel::bounded(0);
    std::thread::spawn(move || {
        while ended.recv_timeout(BEAT).is_err_and(|error| error.is_timeout()) {
            for (rank, is_lost) in lost.iter().enumerate().skip(1) {
                if !is_lost.load(Ordering::Relaxed) {
                    post.to_member(rank, ToMember::Beat);
                }
            }
        }
    });
    beating
}

/// The files that the profile names, which the other hosts may not have.
fn read_files(profile: &Profile) -> Result<Vec<File>, Error> {
    let mut files = Vec::new();
    for (key, path) in profile.files() {
        let bytes = mcptt_settings::read_bytes(path, MAX_FILE_MIB)
            .map_err(|cause| Error::Setup(format!("{}: {cause}", path.display())))?;
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        files.push(File::new(key.clone(), name, &bytes));
    }
    Ok(files)
}

fn name(index: usize, rank: &Rank) -> String {
    format!("rank {index} on {}", if rank.host.is_empty() { "its host" } else { &rank.host })
}
