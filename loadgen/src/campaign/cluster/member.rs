//! One rank's part: it runs its shard of each job, keeps the result on its own host, and tells the lead as it goes.

use std::error::Error as AnyError;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use mcptt_loadgen::{Error, HostCheck, Observer, Profile, Progress};
use mcptt_metrics::{Host, Interval, Phase, Recorder, Run, Summary};
use mcptt_settings::Settings;

use super::link::Post;
use super::message::{Job, ToLead, ToMember};
use super::{BEAT, SILENCE};
use crate::campaign::follower::hear_signals;

const POLL: Duration = Duration::from_millis(20);

/// Until the lead is done or lost. Returns whether MPI can be shut down in order.
pub(super) fn serve(post: &Post, inbox: &Receiver<ToMember>, complain: fn(&str)) -> bool {
    let Ok(interrupted) = hear_signals() else { return false };
    let host = Host::detect(0).name.unwrap_or_default();
    post.to_lead(ToLead::Hello { host, version: env!("CARGO_PKG_VERSION").to_owned() });
    let mut member = Member {
        post,
        inbox,
        complain,
        interrupted,
        last_heard: Instant::now(),
        phase: None,
        must_stop: false,
        is_done: None,
    };
    // On a thread of their own, since setting up a million UEs or writing a report may take longer than the lead waits.
    let (beating, ended): (Sender<()>, _) = crossbeam_channel::bounded(0);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(BEAT).is_err_and(|error| error.is_timeout()) {
                post.to_lead(ToLead::Beat);
            }
        });
        while member.is_done.is_none() {
            if let Some(ToMember::Job(job)) = member.next(POLL) {
                member.must_stop = false;
                member.phase = None;
                let result = member.run(&job);
                post.to_lead(ended_with(result));
            }
        }
        drop(beating);
    });
    member.is_done == Some(true)
}

/// The message that tells the lead how a job has ended.
fn ended_with(result: Result<Summary, Box<dyn AnyError>>) -> ToLead {
    let error = match result {
        Ok(summary) => return ToLead::Ended(Some(Box::new(summary)), None),
        Err(error) => error,
    };
    match error.downcast::<Error>().map(|error| *error) {
        Ok(Error::Unsaved(summary, error)) => ToLead::Ended(Some(summary), Some(error.to_string())),
        Ok(Error::Interrupted) => ToLead::Ended(None, None),
        Ok(error) => ToLead::Ended(None, Some(error.to_string())),
        Err(error) => ToLead::Ended(None, Some(error.to_string())),
    }
}

/// Writes the job's files on this host, and returns the profile of this rank's shard.
fn shard_of(job: &Job, rank: usize) -> Result<Profile, Box<dyn AnyError>> {
    const WITH_SECRETS: [&str; 4] = ["sip", "server", "tls", "token"];
    let mut settings = Settings::parse(&format!("{}.toml", job.name), &job.profile)?;
    // Only this user can read it, and it is gone once the profile has been read.
    let mut private_folder = None;
    let files = job.folder.join(format!("files-{rank}"));
    for sent in &job.files {
        let contents = sent.contents()?;
        let mut folder = files.join(&sent.key);
        if sent.key.split_once('.').is_some_and(|(section, _)| WITH_SECRETS.contains(&section)) {
            let private = match &mut private_folder {
                Some(private) => private,
                None => private_folder
                    .insert(tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir()?),
            };
            folder = private.path().join(&sent.key);
        }
        let file = folder.join(Path::new(&sent.name).file_name().unwrap_or_default());
        let written = std::fs::create_dir_all(&folder).and_then(|()| std::fs::write(&file, contents));
        written.map_err(|error| mcptt_metrics::FolderError::Write(file.clone(), error))?;
        settings.set(&sent.key, &file.to_string_lossy(), "the lead");
    }
    if rank > 0 {
        settings.set("relay.pid", "none", "the lead");
    }
    let mut profile = Profile::read(settings)?.shard(rank as u32, job.hosts.len() as u32)?;
    let count_here = |hosts: &[String]| hosts.iter().filter(|&host| *host == job.hosts[rank]).count();
    profile.share_host(count_here(&job.hosts[..rank]), count_here(&job.hosts));
    Ok(profile)
}

struct Member<'a> {
    post: &'a Post,
    inbox: &'a Receiver<ToMember>,
    complain: fn(&str),
    interrupted: Arc<AtomicBool>,
    last_heard: Instant,
    phase: Option<Phase>,
    must_stop: bool,
    /// With whether all ranks are still there.
    is_done: Option<bool>,
}

impl Member<'_> {
    fn run(&mut self, job: &Job) -> Result<Summary, Box<dyn AnyError>> {
        let rank = self.post.rank;
        let profile = shard_of(job, rank)?;
        for check in HostCheck::all(&profile) {
            if let Some(fix) = check.fix {
                self.post.to_lead(ToLead::Notice(format!("{}: {}; fix: {fix}", check.subject, check.found)));
            }
        }
        Ok(mcptt_loadgen::run(&profile, &job.folder.join(format!("shard-{rank}")), self)?)
    }

    /// Deals with what ends a job or the work, and returns any other message.
    fn next(&mut self, wait: Duration) -> Option<ToMember> {
        let message = self.inbox.recv_timeout(wait).ok();
        match message {
            Some(ToMember::Done { is_whole }) => self.is_done = Some(is_whole),
            Some(ToMember::Stop) => self.must_stop = true,
            // The lead's own member cannot be cut off from it.
            None if self.post.rank > 0 && self.last_heard.elapsed() > SILENCE && self.is_done.is_none() => {
                (self.complain)(&format!(
                    "error: rank {} has heard nothing from rank 0 for {SILENCE:?}, and stops",
                    self.post.rank
                ));
                self.is_done = Some(false);
            }
            _ => {}
        }
        if message.is_some() {
            self.last_heard = Instant::now();
        }
        self.must_stop |= self.is_done.is_some() || self.interrupted.load(Ordering::Relaxed);
        message
    }

    /// Tells the lead that this rank has arrived, and waits for the message that `release` accepts.
    fn barrier<T>(&mut self, arrival: ToLead, release: impl Fn(ToMember) -> Option<T>) -> Result<T, Error> {
        self.post.to_lead(arrival);
        while !self.must_stop {
            if let Some(released) = self.next(POLL).and_then(&release) {
                return Ok(released);
            }
        }
        Err(Error::Interrupted)
    }
}

impl Observer for Member<'_> {
    fn bound(&mut self) -> Result<(), Error> {
        self.barrier(ToLead::Bound, |message| matches!(message, ToMember::SetUp).then_some(()))
    }

    fn ready(&mut self, run: &Run) -> Result<Option<Instant>, Error> {
        let arrival = ToLead::Ready(Box::new(run.clone()));
        let start = self.barrier(arrival, |message| match message {
            ToMember::Start(lead) => Some(Instant::now() + lead),
            _ => None,
        })?;
        self.post.to_lead(ToLead::Started);
        Ok(Some(start))
    }

    fn notice(&mut self, text: &str) {
        self.post.to_lead(ToLead::Notice(text.to_owned()));
    }

    fn progress(&mut self, progress: &Progress) {
        if self.phase != Some(progress.phase) {
            self.phase = Some(progress.phase);
            self.post.to_lead(ToLead::Phase(progress.phase));
        }
    }

    fn interval(&mut self, interval: Interval, recorder: &Recorder) {
        let is_sent = self.post.to_lead(ToLead::Interval(interval, Box::new(recorder.clone())));
        if !is_sent {
            self.must_stop = true;
        }
    }

    fn wants_to_stop(&mut self) -> bool {
        while self.next(Duration::ZERO).is_some() {}
        self.must_stop
    }
}
