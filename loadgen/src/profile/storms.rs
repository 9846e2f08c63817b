//! The sections that make a storm, each of which starts and stops inside a run.

use std::net::SocketAddr;

use mcptt_netio::{Nanos, SECOND};
use mcptt_settings::hosts::Hosts;
use mcptt_settings::kind::Kind;
use mcptt_settings::{Form, Settings, kind, parse};

use super::workloads::{MAX_RATE, read_dscp, read_schedule, span};
use crate::model::arrivals::{Schedule, Shape};
use crate::model::distribution::Span;

/// Times count from the start of the measuring phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    pub(crate) start: Nanos,
    pub(crate) stop: Nanos,
}

impl Window {
    pub(super) fn read(settings: &mut Settings, section: &str, duration: Nanos) -> Self {
        let start = settings.read(&format!("{section}.start"), "0s", instant(duration));
        let stop = settings.read(&format!("{section}.stop"), "100%", instant(duration)).min(duration);
        if settings.is_sound() && start >= stop {
            settings.reject(&format!("{section}.start"), "it must come before stop, and before the end of the run");
        }
        Self { start: start.min(stop), stop }
    }
}

/// A time, or a percentage of the run's duration.
fn instant(duration: Nanos) -> Kind<'static, Nanos> {
    Kind::new(Form::TextOrZero, move |text| {
        if !text.ends_with('%') {
            return parse::duration(text);
        }
        let share = parse::share(text)?;
        Ok((share * duration as f64).round() as Nanos)
    })
}

/// Everybody does something at once, again and again.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Waves {
    pub(crate) window: Window,
    pub(crate) every: Nanos,
}

impl Waves {
    pub(super) fn read(settings: &mut Settings, section: &str, duration: Nanos) -> Self {
        let window = Window::read(settings, section, duration);
        Self { window, every: settings.read(&format!("{section}.every"), "1s", kind::duration_in("10ms", "30d")) }
    }

    /// The wave after the one at `previous`, or the first.
    pub(crate) fn next(&self, previous: Option<Nanos>) -> Option<Nanos> {
        let time = previous.map_or(self.window.start, |time| time + self.every);
        if time < self.window.stop { Some(time) } else { None }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct CallStorm {
    pub(crate) waves: Waves,
    pub(crate) calls: u64,
    pub(crate) hold: Span,
}

impl CallStorm {
    pub(super) fn read(settings: &mut Settings, duration: Nanos) -> Self {
        Self {
            waves: Waves::read(settings, "call_storm", duration),
            calls: settings.read("call_storm.calls", "500", kind::integer(1..=5_000_000)),
            hold: settings.read("call_storm.hold", "500ms", span()),
        }
    }

    /// Whole waves, even where the last one's period runs past the stop.
    pub(crate) fn schedule(&self) -> Schedule {
        let Waves { window, every } = self.waves;
        let stop = window.start + (window.stop - window.start).next_multiple_of(every);
        let rate = self.calls as f64 * SECOND as f64 / every as f64;
        Schedule { shape: Shape::Burst { size: self.calls }, rate, start: window.start, stop }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct RetransmissionStorm {
    pub(crate) window: Window,
    pub(crate) loss: f64,
}

impl RetransmissionStorm {
    pub(super) fn read(settings: &mut Settings, duration: Nanos) -> Self {
        let window = Window::read(settings, "retransmission_storm", duration);
        Self { window, loss: settings.read("retransmission_storm.loss", "50%", kind::share()) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FloodKind {
    Repeat,
    NewSessions,
    ForgedDeletions,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct SapFlood {
    pub(crate) schedule: Schedule,
    /// As fast as the worker can send, between the schedule's start and stop.
    pub(crate) flat_out: bool,
    pub(crate) kind: FloodKind,
    pub(crate) malformed: f64,
    pub(crate) size: usize,
    pub(crate) listeners: u32,
    pub(crate) target: Option<SocketAddr>,
    pub(crate) dscp: u8,
}

impl SapFlood {
    pub(super) fn read(settings: &mut Settings, duration: Nanos) -> Self {
        let rate = settings.read("sap_flood.rate", "20000", kind::or_word("max", kind::number_in(0.0..=MAX_RATE)));
        let hosts = Hosts::beside(settings, "ues.first_address");
        let kinds = [
            ("repeat", FloodKind::Repeat),
            ("new-sessions", FloodKind::NewSessions),
            ("forged-deletions", FloodKind::ForgedDeletions),
        ];
        Self {
            schedule: read_schedule(settings, "sap_flood", rate.unwrap_or(0.0), duration),
            flat_out: rate.is_none(),
            kind: settings.read("sap_flood.kind", "repeat", kind::choice(&kinds)),
            malformed: settings.read("sap_flood.malformed", "0", kind::share()),
            size: settings.read("sap_flood.size", "300", kind::integer(0..=1400)),
            listeners: settings.read("sap_flood.listeners", "1", kind::integer(1..=99_999)),
            target: settings.read("sap_flood.target", "ues", kind::or_word("ues", flood_target(hosts))),
            dscp: read_dscp(settings, "sap_flood", "0"),
        }
    }
}

/// Its form is a number, since a port alone is an address.
fn flood_target(hosts: Hosts) -> Kind<'static, SocketAddr> {
    Kind::new(Form::Number, move |text| {
        let address = hosts.address(mcptt_codec::sap::PORT)(text)?;
        if address.ip().is_multicast() {
            return Err("for multicast, set groups.interface and groups.sap_address".to_owned());
        }
        Ok(address)
    })
}
