//! Writes progress on a thread of its own, so that a paused terminal or a full pipe holds up nothing else.

use std::io;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use indicatif::{ProgressBar, ProgressStyle};
use mcptt_loadgen::Progress;

use super::view::View;
use crate::cli::say;

const BAR_STEPS: u64 = 1000;
const REDRAW: Duration = Duration::from_millis(200);
/// A long run prints about this many plain lines, and a short one a line a second.
const LINES: u32 = 100;
/// After the second, so that the line has that second's figures.
const LINE_DELAY: Duration = Duration::from_millis(150);
const BACKLOG: usize = 16;
const PATIENCE: Duration = Duration::from_secs(1);

enum Order {
    Say(String),
    /// The heading stands beside the bar, and the table below it.
    Draw {
        position: u64,
        heading: String,
        table: String,
    },
    /// Dropping the sender says that it is done.
    Clear(Sender<()>),
}

pub(super) struct Screen {
    orders: Sender<Order>,
    is_terminal: bool,
    has_lines: bool,
    /// In the run's time.
    last_shown: Duration,
}

impl Screen {
    pub(super) fn start(has_lines: bool) -> io::Result<Self> {
        let is_terminal = !new_bar().is_hidden();
        let (orders, queue) = crossbeam_channel::bounded(BACKLOG);
        std::thread::Builder::new().name("screen".to_owned()).spawn(move || carry_out(queue))?;
        Ok(Self { orders, is_terminal, has_lines, last_shown: Duration::ZERO })
    }

    pub(super) fn say(&self, line: String) {
        _ = self.orders.try_send(Order::Say(line));
    }

    pub(super) fn show(&mut self, progress: &Progress, view: &View) {
        let Progress { elapsed, planned, .. } = *progress;
        let spacing = Duration::from_secs((planned / LINES).as_secs().max(1));
        let step = |time: Duration| time.saturating_sub(LINE_DELAY).div_duration_f64(spacing) as u64;
        if self.is_terminal && elapsed >= self.last_shown + REDRAW {
            let position = (elapsed.div_duration_f64(planned) * BAR_STEPS as f64) as u64;
            _ = self.orders.try_send(Order::Draw { position, heading: view.heading(progress), table: view.table() });
            self.last_shown = elapsed;
        } else if !self.is_terminal && self.has_lines && step(elapsed) > step(self.last_shown) {
            self.say(format!("{} | {}", view.heading(progress), view.line()));
            self.last_shown = elapsed;
        }
    }

    /// Waits a moment for that, so that what is printed next comes after it.
    pub(super) fn clear(&mut self) {
        let (done, is_done) = crossbeam_channel::bounded(0);
        _ = self.orders.send_timeout(Order::Clear(done), PATIENCE);
        _ = is_done.recv_timeout(PATIENCE);
        self.last_shown = Duration::ZERO;
    }
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:24} {prefix}\n{msg}").expect("the template is a constant");
    ProgressBar::new(BAR_STEPS).with_style(style)
}

fn carry_out(orders: Receiver<Order>) {
    let mut bar: Option<ProgressBar> = None;
    for order in orders {
        match order {
            Order::Say(line) => say(&line),
            Order::Draw { position, heading, table } => {
                let bar = bar.get_or_insert_with(new_bar);
                bar.set_position(position);
                bar.set_prefix(heading);
                bar.set_message(table);
            }
            Order::Clear(_done) => {
                if let Some(bar) = bar.take() {
                    bar.finish_and_clear();
                }
            }
        }
    }
}
