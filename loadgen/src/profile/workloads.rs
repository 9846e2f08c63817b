//! The `[private_calls]` section, and the keys that other workloads share with it.

use mcptt_netio::{MILLISECOND, Nanos};
use mcptt_settings::kind::Kind;
use mcptt_settings::{Form, Settings, kind};

use super::storms::Window;
use crate::model::arrivals::{Schedule, Shape};
use crate::model::distribution::Span;

pub(super) const MAX_RATE: f64 = 100e6;

/// The keys that say when things arrive, besides `rate`.
pub(super) fn read_schedule(settings: &mut Settings, section: &str, rate: f64, duration: Nanos) -> Schedule {
    let key = |name: &str| format!("{section}.{name}");
    let names = ["constant", "poisson", "ramp", "step", "burst"].map(|name| (name, name));
    let name = settings.read(&key("arrivals"), "constant", kind::choice(&names));
    let end_rate = settings.read(&key("end_rate"), "same", kind::or_word("same", kind::number_in(0.0..=MAX_RATE)));
    let steps = settings.read(&key("steps"), "5", kind::integer(2..=1000));
    let size = settings.read(&key("burst"), "50", kind::integer(1..=10_000_000));
    if settings.is_sound() && matches!(name, "ramp" | "step") != end_rate.is_some() {
        settings
            .reject(&key("end_rate"), "it is needed with arrivals = \"ramp\" or \"step\", and used only with those");
    }
    let end_rate = end_rate.unwrap_or(rate);
    let shape = match name {
        "poisson" => Shape::Poisson,
        "ramp" => Shape::Ramp { end_rate },
        "step" => Shape::Step { end_rate, steps },
        "burst" => Shape::Burst { size },
        _ => Shape::Constant,
    };
    let Window { start, stop } = Window::read(settings, section, duration);
    Schedule { shape, rate, start, stop }
}

/// Reads shares of one whole, and rejects them if they are more than it.
pub(super) fn read_shares<const N: usize>(settings: &mut Settings, section: &str, names: [&str; N]) -> [f64; N] {
    let shares = names.map(|name| settings.read(&format!("{section}.{name}"), "0", kind::share()));
    if shares.iter().sum::<f64>() > 1.0 + 1e-9 {
        settings.reject(&format!("{section}.{}", names[0]), format!("{} add up to more than 100%", names.join(", ")));
    }
    shares
}

/// Rejects a share that is set but can have no effect.
pub(super) fn reject_idle(settings: &mut Settings, section: &str, shares: &[(&str, f64)], unless: bool, cause: &str) {
    if unless {
        return;
    }
    for &(name, share) in shares {
        if share > 0.0 {
            settings.reject(&format!("{section}.{name}"), cause);
        }
    }
}

/// A time, which is fixed or drawn from a distribution.
pub(super) fn span() -> Kind<'static, Span> {
    Kind::new(Form::TextOrZero, Span::parse)
}

/// A span that repeats by itself, so that a mean of zero would never let time pass.
pub(super) fn repeating_span() -> Kind<'static, Span> {
    Kind::new(Form::Text, |text| {
        let span = Span::parse(text)?;
        if span.mean() < MILLISECOND {
            return Err(format!("{text} is below 1ms"));
        }
        Ok(span)
    })
}

pub(super) fn read_dscp(settings: &mut Settings, section: &str, default: &str) -> u8 {
    settings.read(&format!("{section}.dscp"), default, kind::integer(0..=63))
}

/// How the users of a call with floor control behave.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Talk {
    pub(crate) spurt: Span,
    pub(crate) pause: Span,
    pub(crate) contend: f64,
    pub(crate) preempt: f64,
    pub(crate) queueing: bool,
}

impl Talk {
    pub(super) fn read(settings: &mut Settings, section: &str) -> Self {
        let key = |name: &str| format!("{section}.{name}");
        let talk = Self {
            spurt: settings.read(&key("talk"), "exponential(4.69s)", repeating_span()),
            pause: settings.read(&key("pause"), "300ms", span()),
            contend: settings.read(&key("contend"), "0", kind::share()),
            preempt: settings.read(&key("preempt"), "0", kind::share()),
            queueing: settings.read(&key("queueing"), "true", kind::boolean()),
        };
        let cause = "it is a share of those who contend, and contend is 0";
        reject_idle(settings, section, &[("preempt", talk.preempt)], talk.contend > 0.0, cause);
        talk
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct PrivateCalls {
    pub(crate) schedule: Schedule,
    pub(crate) hold: Span,
    pub(crate) manual: f64,
    pub(crate) answer: Span,
    pub(crate) reject: f64,
    pub(crate) no_answer: f64,
    pub(crate) cancel: f64,
    pub(crate) cancel_after: Span,
    pub(crate) busy: f64,
    pub(crate) unusable_media: f64,
    pub(crate) callee_releases: f64,
    pub(crate) media: bool,
    pub(crate) floor_control: bool,
    pub(crate) talk: Talk,
    pub(crate) dscp: u8,
    pub(crate) emergency: f64,
    pub(crate) upgrade: f64,
    pub(crate) emergency_cancel: f64,
    pub(crate) emergency_dscp: u8,
}

impl PrivateCalls {
    pub(super) fn read(settings: &mut Settings, duration: Nanos) -> Self {
        const SECTION: &str = "private_calls";
        let rate = settings.read("private_calls.rate", "100", kind::number_in(0.0..=MAX_RATE));
        let schedule = read_schedule(settings, SECTION, rate, duration);
        let hold = settings.read("private_calls.hold", "2s", span());
        let manual = settings.read("private_calls.manual", "0", kind::share());
        let answer = settings.read("private_calls.answer", "500ms", span());
        let [reject, no_answer, cancel] = read_shares(settings, SECTION, ["reject", "no_answer", "cancel"]);
        let cancel_after = settings.read("private_calls.cancel_after", "500ms", span());
        let [busy, unusable_media] = read_shares(settings, SECTION, ["busy", "unusable_media"]);
        let [emergency, upgrade] = read_shares(settings, SECTION, ["emergency", "upgrade"]);
        let shares = [("reject", reject), ("no_answer", no_answer), ("cancel", cancel)];
        reject_idle(settings, SECTION, &shares, manual > 0.0, "it is a share of the manual calls, and manual is 0");
        Self {
            schedule,
            hold,
            manual,
            answer,
            reject,
            no_answer,
            cancel,
            cancel_after,
            busy,
            unusable_media,
            callee_releases: settings.read("private_calls.callee_releases", "0.5", kind::share()),
            media: settings.read("private_calls.media", "true", kind::boolean()),
            floor_control: settings.read("private_calls.floor_control", "true", kind::boolean()),
            talk: Talk::read(settings, SECTION),
            dscp: read_dscp(settings, SECTION, "34"),
            emergency,
            upgrade,
            emergency_cancel: settings.read("private_calls.emergency_cancel", "0.5", kind::share()),
            emergency_dscp: settings.read("private_calls.emergency_dscp", "48", kind::integer(0..=63)),
        }
    }
}
