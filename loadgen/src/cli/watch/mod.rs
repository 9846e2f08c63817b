//! Follows runs for the user: on standard error, and for Prometheus. It also hears Ctrl-C.

mod screen;
mod view;

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Instant, SystemTime};

use clap::Args;
use mcptt_loadgen::{Error, Observer, Profile, Progress};
use mcptt_metrics::{Endpoint, Exposition, Interval, Recorder, Run};
use mcptt_settings::hosts::Hosts;
use mcptt_settings::printable;
use screen::Screen;
use view::View;

use super::say;
use crate::campaign::{Follower, hear_signals};

const METRICS_PORT: u16 = 9809;

#[derive(Args)]
#[group(skip)]
pub(super) struct Arguments {
    /// Serve Prometheus metrics at /metrics. A port alone is on loopback [default: 127.0.0.1:9809]
    #[arg(long, value_name = "ADDR", num_args = 0..=1, default_missing_value = "localhost")]
    #[arg(value_parser = |text: &str| Hosts::default().address(METRICS_PORT)(text))]
    listen_metrics: Option<SocketAddr>,
}

/// What a scrape reads. Only the main thread writes it.
#[derive(Default)]
struct Scraped {
    profile: String,
    progress: Option<Progress>,
    totals: Recorder,
}

impl Scraped {
    fn exposition(&self) -> Exposition {
        let mut exposition = Exposition::new("mcptt_loadgen");
        let phase = self.progress.map_or("set-up", |progress| progress.phase.name());
        let labels = [("profile", self.profile.as_str()), ("phase", phase), ("version", env!("CARGO_PKG_VERSION"))];
        exposition.gauge("info", "What is being run.", &labels, 1.0);
        let elapsed = self.progress.map_or(0.0, |progress| progress.elapsed.as_secs_f64());
        exposition.gauge("elapsed_seconds", "The time into the run.", &[], elapsed);
        exposition.recorder(&self.totals);
        exposition
    }
}

fn lock(scraped: &Mutex<Scraped>) -> MutexGuard<'_, Scraped> {
    scraped.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts the endpoint, and returns what its scrapes will read.
fn serve_metrics(address: SocketAddr) -> io::Result<Arc<Mutex<Scraped>>> {
    let scraped = Arc::new(Mutex::new(Scraped::default()));
    let theirs = scraped.clone();
    let endpoint = Endpoint::start(address, move || lock(&theirs).exposition())?;
    say(&format!("metrics: {}", endpoint.url()));
    Ok(scraped)
}

pub(super) struct Watcher {
    screen: Screen,
    view: View,
    scraped: Option<Arc<Mutex<Scraped>>>,
    interrupted: Arc<AtomicBool>,
    notices: Vec<String>,
    /// Of the next run.
    pub(super) start_at: Option<SystemTime>,
}

impl Watcher {
    /// With `lines`, progress is also shown where standard error is no terminal.
    pub(super) fn new(arguments: &Arguments, lines: bool) -> io::Result<Self> {
        let interrupted = hear_signals()?;
        let scraped = arguments.listen_metrics.map(serve_metrics).transpose()?;
        Ok(Self {
            screen: Screen::start(lines)?,
            view: View::default(),
            scraped,
            interrupted,
            notices: Vec::new(),
            start_at: None,
        })
    }
}

impl Follower for Watcher {
    fn before_run(&mut self, profile: &Profile) {
        self.view = View::default();
        if let Some(scraped) = &self.scraped {
            *lock(scraped) = Scraped { profile: printable(profile.name()), ..Scraped::default() };
        }
    }

    fn after_run(&mut self) {
        self.screen.clear();
    }

    fn tell(&mut self, line: &str) {
        say(line);
    }

    fn was_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }
}

impl Observer for Watcher {
    fn ready(&mut self, _: &Run) -> Result<Option<Instant>, Error> {
        let Some(time) = self.start_at.take() else { return Ok(None) };
        self.screen.say(format!("ready; the load starts at {}", humantime::format_rfc3339_millis(time)));
        super::start::wait_for(time, || self.was_interrupted()).map(Some)
    }

    fn notice(&mut self, text: &str) {
        if !self.notices.iter().any(|known| known == text) {
            self.notices.push(text.to_owned());
            self.screen.say(format!("notice: {}", printable(text)));
        }
    }

    fn progress(&mut self, progress: &Progress) {
        if let Some(scraped) = &self.scraped {
            lock(scraped).progress = Some(*progress);
        }
        self.screen.show(progress, &self.view);
    }

    fn interval(&mut self, interval: Interval, recorder: &Recorder) {
        if let Some(scraped) = &self.scraped {
            lock(scraped).totals.add(recorder);
        }
        self.view.add(interval, recorder);
    }

    fn wants_to_stop(&mut self) -> bool {
        self.was_interrupted()
    }
}
