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
        let rank = |_| Rank {
            host: String::new(),
            step: Step::Unknown,
            last_heard: Instant::now(),
            is_lost: Arc::default(),
            run: Run::default(),
            summary: None,
            start_error: None,
        };
        let (ranks, (beating, ended)): (Vec<Rank>, _) = ((0..ranks).map(rank).collect(), crossbeam_channel::bounded(0));
        let (beats, lost) = (post.clone(), Vec::from_iter(ranks.iter().map(|rank| rank.is_lost.clone())));
        std::thread::spawn(move || {
            while ended.recv_timeout(BEAT).is_err_and(|error| error.is_timeout()) {
                let live = (1..lost.len()).filter(|&rank| !lost[rank].load(Ordering::Relaxed));
                live.for_each(|rank| beats.to_member(rank, ToMember::Beat));
            }
        });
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
        (0..self.ranks()).try_for_each(|rank| profile.shard(rank, self.ranks()).map(drop)).map_err(setup)?;
        let criteria = Criteria::read(&mut Settings::parse(profile.name(), profile.resolved()).map_err(setup)?);
        let (merger, folder) = (Merger::new(self.ranks.len()), ResultFolder::create(path, profile.resolved())?);
        let mut job = Gathering {
            merger,
            folder,
            faults: Vec::new(),
            write_error: None,
            start_sent: Instant::now(),
            phase: Phase::RampUp,
        };
        let start = match self.set_up(profile, &mut job, observer) {
            Ok(start) => start,
            Err(error) => {
                self.tell_all(&ToMember::Stop);
                while self.live().any(|rank| !matches!(rank.step, Step::Unknown | Step::Ended)) {
                    self.listen(&mut job, observer);
                }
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
                let why = "the run was interrupted, or mpirun ended it because a rank died";
                job.faults.extend(is_interrupted.then(|| why.to_owned()));
                // mpirun kills what is left a second after its signal, so a result must be on disk before the drain.
                _ = job.folder.save(&self.summary(&job, &criteria));
            }
        }
        let summary = self.summary(&job, &criteria);
        match job.write_error.or(job.folder.finish(&summary).err()) {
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
        let read = |(key, path): &(String, std::path::PathBuf)| {
            let bytes = mcptt_settings::read_bytes(path, MAX_FILE_MIB)
                .map_err(|cause| Error::Setup(format!("{}: {cause}", path.display())))?;
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            Ok(File::new(key.clone(), name, &bytes))
        };
        let files = profile.files().iter().map(read).collect::<Result<_, Error>>()?;
        self.await_all(Step::Ended, job, observer)?;
        let (hosts, folder) = (self.ranks.iter().map(|rank| rank.host.clone()).collect(), job.folder.path().to_owned());
        for rank in &mut self.ranks {
            (rank.step, rank.summary, rank.start_error) = (Step::Binding, None, None);
        }
        self.tell_all(&ToMember::Job(Job {
            name: profile.name().to_owned(),
            profile: profile.resolved().to_owned(),
            files,
            folder,
            hosts,
        }));
        self.await_all(Step::Bound, job, observer)?;
        self.tell_all(&ToMember::SetUp);
        self.await_all(Step::Ready, job, observer)?;
        let wanted = observer.ready(&self.ranks[0].run)?;
        job.start_sent = Instant::now();
        let lead = wanted.map_or(START_LEAD, |wanted| wanted - job.start_sent);
        self.tell_all(&ToMember::Start(lead));
        let started = SystemTime::now() + lead;
        self.ranks
            .iter_mut()
            .for_each(|rank| rank.run.started_at = humantime::format_rfc3339_millis(started).to_string());
        let mut run = self.ranks[0].run.clone();
        (run.shard, run.ues) = (None, self.ranks.iter().map(|rank| rank.run.ues).sum());
        run.workers = self.ranks.iter().map(|rank| rank.run.workers).sum();
        job.write_error = job.folder.begin(started, &run).err();
        Ok(job.start_sent + lead)
    }

    fn await_all(&mut self, step: Step, job: &mut Gathering, observer: &mut impl Observer) -> Result<(), Error> {
        loop {
            if observer.wants_to_stop() {
                return Err(Error::Interrupted);
            } else if !job.faults.is_empty() || self.live().count() < self.ranks.len() {
                return Err(Error::Setup(format!(
                    "the run cannot start: {}",
                    job.faults.first().map_or("a rank is lost", String::as_str)
                )));
            } else if self.ranks.iter().all(|rank| rank.step >= step) {
                return Ok(());
            }
            self.listen(job, observer);
        }
    }

    /// Takes one message if it comes soon, and then looks for silent ranks and finished intervals.
    fn listen(&mut self, job: &mut Gathering, observer: &mut impl Observer) {
        let is_live = |(from, _): &(usize, ToLead)| !self.ranks[*from].is_lost.load(Ordering::Relaxed);
        if let Some((from, message)) = self.inbox.recv_timeout(POLL).ok().filter(is_live) {
            self.take(from, message, job, observer);
        }
        for (index, rank) in self.ranks.iter().enumerate().filter(|_| self.inbox.is_empty()) {
            if rank.last_heard.elapsed() > SILENCE && !rank.is_lost.swap(true, Ordering::Relaxed) {
                job.faults.push(format!(
                    "{} has died or is cut off: nothing came from it for {SILENCE:?}",
                    name(index, rank)
                ));
                job.merger.close(index);
            }
        }
        while let Some((interval, recorder)) = job.merger.pop() {
            job.write_error = job.write_error.take().or_else(|| job.folder.append(interval, &recorder).err());
            observer.interval(interval, &recorder);
        }
    }

    fn take(&mut self, from: usize, message: ToLead, job: &mut Gathering, observer: &mut impl Observer) {
        let rank = &mut self.ranks[from];
        rank.last_heard = Instant::now();
        match message {
            ToLead::Beat => {}
            ToLead::Hello { host, version } => {
                (rank.host, rank.step) = (host, Step::Ended);
                let ours = env!("CARGO_PKG_VERSION");
                job.faults.extend(
                    (version != ours).then(|| format!("{} has version {version}, not {ours}", name(from, rank))),
                );
            }
            ToLead::Notice(text) => observer.notice(&format!("{}: {text}", name(from, rank))),
            ToLead::Bound => rank.step = Step::Bound,
            ToLead::Ready(run) => (rank.step, rank.run) = (Step::Ready, *run),
            ToLead::Started => (rank.step, rank.start_error) = (Step::Started, Some(job.start_sent.elapsed())),
            ToLead::Phase(phase) => job.phase = phase,
            ToLead::Interval(interval, recorder) => job.merger.add(from, interval, *recorder),
            ToLead::Ended(summary, error) => {
                let is_cut_short = summary.as_ref().is_none_or(|summary| summary.run.partial) && job.faults.is_empty();
                let cause = error.or_else(|| is_cut_short.then(|| "it stopped early".to_owned()));
                job.faults.extend(cause.map(|cause| format!("{}: {cause}", name(from, rank))));
                (rank.step, rank.summary) = (Step::Ended, summary);
                job.merger.close(from);
            }
        }
    }

    /// A rank that has sent no summary still gets its row.
    fn summary(&self, job: &Gathering, criteria: &Criteria) -> Summary {
        let unfinished = |rank: &Rank| {
            let mut run = rank.run.clone();
            run.partial = true;
            let cause = "its last figures did not come; look for them in its own shard folder on that host";
            Box::new(Summary::new(run, &Totals::default(), criteria, vec![cause.to_owned()]))
        };
        let shards: Vec<Box<Summary>> =
            self.ranks.iter().map(|rank| rank.summary.clone().unwrap_or_else(|| unfinished(rank))).collect();
        let mut summary =
            job.merger.summary(&Vec::from_iter(shards.iter().map(Box::as_ref)), criteria, job.faults.clone());
        for (row, rank) in summary.run.shards.iter_mut().zip(&self.ranks) {
            row.start_error_us = rank.start_error.map(|error| error.as_micros() as f64);
        }
        summary
    }

    fn live(&self) -> impl Iterator<Item = &Rank> {
        self.ranks.iter().filter(|rank| !rank.is_lost.load(Ordering::Relaxed))
    }

    fn tell_all(&self, message: &ToMember) {
        let live = (0..self.ranks.len()).rev().filter(|&rank| !self.ranks[rank].is_lost.load(Ordering::Relaxed));
        live.for_each(|rank| self.post.to_member(rank, message.clone()));
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        self.tell_all(&ToMember::Done { is_whole: self.live().count() == self.ranks.len() });
    }
}

fn name(index: usize, rank: &Rank) -> String {
    format!("rank {index} on {}", if rank.host.is_empty() { "its host" } else { &rank.host })
}
