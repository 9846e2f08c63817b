//! Shows a run on standard error, as a bar on a terminal and as plain lines elsewhere, and hears Ctrl-C.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use mcptt_loadgen::{Observer, Progress};
use mcptt_metrics::format;
use mcptt_settings::printable;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::say;

const BAR_STEPS: u64 = 1000;
/// A long run prints about this many plain lines, and a short one a line a second.
const LINES: u32 = 100;
/// After the second, so that the line has that second's figures.
const LINE_DELAY: Duration = Duration::from_millis(150);

pub(super) struct Terminal {
    bar: Option<ProgressBar>,
    lines: u32,
    interrupted: Arc<AtomicBool>,
}

impl Terminal {
    pub(super) fn new() -> io::Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        let style = ProgressStyle::with_template("{bar:16} {wide_msg}").expect("the template is a constant");
        let bar = Some(ProgressBar::new(BAR_STEPS).with_style(style)).filter(|bar| !bar.is_hidden());
        Ok(Self { bar, lines: 0, interrupted })
    }

    pub(super) fn was_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    pub(super) fn finish(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
        self.lines = 0;
    }
}

impl Observer for Terminal {
    fn notice(&mut self, text: &str) {
        say(&format!("notice: {}", printable(text)));
    }

    fn progress(&mut self, progress: &Progress) {
        let spacing = Duration::from_secs((progress.planned / LINES).as_secs().max(1));
        if let Some(bar) = &self.bar {
            bar.set_position((progress.elapsed.div_duration_f64(progress.planned) * BAR_STEPS as f64) as u64);
            bar.set_message(line(progress));
        } else if progress.elapsed >= spacing * (self.lines + 1) + LINE_DELAY {
            self.lines = progress.elapsed.div_duration_f64(spacing) as u32;
            say(&line(progress));
        }
    }

    fn wants_to_stop(&mut self) -> bool {
        self.was_interrupted()
    }
}

fn line(progress: &Progress) -> String {
    let (elapsed, planned) = (progress.elapsed.min(progress.planned).as_secs(), progress.planned.as_secs_f64());
    let mut parts = vec![format!("{elapsed}/{planned} s {}", progress.phase.name())];
    parts.push(format!("{} pkt/s", format::rate(progress.packets_sent_per_s)));
    if progress.calls_established + progress.calls_failed > 0 {
        parts.push(format!(
            "calls {} ok, {} failed",
            format::count(progress.calls_established),
            format::count(progress.calls_failed)
        ));
    }
    let time = |time: Duration| format::nanos(time.as_nanos() as u64);
    parts.extend(progress.call_setup_p95.map(|p95| format!("setup p95 {}", time(p95))));
    let lost = format::count(progress.rtp_lost);
    parts.extend(progress.media_latency_p99.map(|p99| format!("voice p99 {}, {lost} lost", time(p99))));
    parts.join(" | ")
}
