//! The `[impair]` section.

use mcptt_netio::Nanos;
use mcptt_settings::kind::Kind;
use mcptt_settings::{Form, Settings, kind};

use crate::model::distribution::Span;

/// What is done to one class of packets as they reach a UE.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Impairment {
    pub(crate) loss: f64,
    pub(crate) delay: Span,
    pub(crate) duplication: f64,
    pub(crate) reordering: f64,
}

impl Impairment {
    /// Returns `None` if the class is left alone.
    fn read(settings: &mut Settings, class: &str) -> Option<Self> {
        let key = |effect: &str| format!("impair.{class}_{effect}");
        let loss = settings.read(&key("loss"), "0", kind::share());
        let delay = settings.read(&key("delay"), "0s", Kind::new(Form::TextOrZero, limited_delay));
        let duplication = settings.read(&key("duplication"), "0", kind::share());
        let reordering = settings.read(&key("reordering"), "0", kind::share());
        let is_on = loss + duplication + reordering > 0.0 || delay.max() > 0;
        is_on.then_some(Self { loss, delay, duplication, reordering })
    }
}

fn limited_delay(text: &str) -> Result<Span, String> {
    let span = Span::parse(text)?;
    if span.mean() > 10 * mcptt_netio::SECOND {
        return Err(format!("{text} is above the limit of 10s"));
    }
    Ok(span)
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Impair {
    /// `None` leaves the class alone.
    pub(crate) signalling: Option<Impairment>,
    pub(crate) floor: Option<Impairment>,
    pub(crate) media: Option<Impairment>,
    pub(crate) reorder_delay: Nanos,
}

impl Impair {
    pub(super) fn read(settings: &mut Settings) -> Self {
        for effect in ["loss", "delay", "duplication", "reordering"] {
            settings.alias(&format!("impair.signaling_{effect}"), &format!("impair.signalling_{effect}"));
        }
        Self {
            signalling: Impairment::read(settings, "signalling"),
            floor: Impairment::read(settings, "floor"),
            media: Impairment::read(settings, "media"),
            reorder_delay: settings.read("impair.reorder_delay", "50ms", kind::duration_in("1us", "2s")),
        }
    }

    pub(crate) fn longest_media_delay(&self) -> Nanos {
        let Some(media) = self.media else { return 0 };
        let reorder_delay = if media.reordering > 0.0 { self.reorder_delay } else { 0 };
        media.delay.max() + reorder_delay
    }
}
