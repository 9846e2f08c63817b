//! The `[impair]` section.

use mcptt_netio::Nanos;
use mcptt_settings::{Settings, parse};

use crate::model::distribution::Span;

/// What is done to one class of packets as they reach a UE.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Impairment {
    pub(crate) loss: f64,
    pub(crate) delay: Span,
    pub(crate) duplication: f64,
    pub(crate) reordering: f64,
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
        let [signalling, floor, media] = ["signalling", "floor", "media"].map(|class| {
            let key = |effect: &str| format!("impair.{class}_{effect}");
            let loss = settings.get(&key("loss"), "0", parse::share);
            let delay = settings.get(&key("delay"), "0s", |text| match Span::parse(text)? {
                span if span.mean() > 10 * mcptt_netio::SECOND => Err(format!("{text} is above the limit of 10s")),
                span => Ok(span),
            });
            let [duplication, reordering] =
                ["duplication", "reordering"].map(|effect| settings.get(&key(effect), "0", parse::share));
            let is_on = loss + duplication + reordering > 0.0 || delay.max() > 0;
            is_on.then_some(Impairment { loss, delay, duplication, reordering })
        });
        Self {
            signalling,
            floor,
            media,
            reorder_delay: settings.get("impair.reorder_delay", "50ms", parse::duration_in("1us", "2s")),
        }
    }

    pub(crate) fn longest_media_delay(&self) -> Nanos {
        self.media.map_or(0, |media| media.delay.max() + if media.reordering > 0.0 { self.reorder_delay } else { 0 })
    }
}
