//! The kernel's copy of one worker's one-to-one routes.
//!
//! The table notes each leg that it changes, and the worker brings the copy up to date before it answers. A leg that
//! has no rule in the kernel is simply forwarded in user space.

use mcptt_netio::xdp::{Flow, Rule, Rules, Tally};

use crate::table::LegId;

#[derive(Default)]
struct Entry {
    /// What the kernel has.
    rule: Option<Rule>,
    /// The leg that this one was last routed to.
    target: Option<LegId>,
    /// The legs whose `target` is this one. Their rules have its address.
    sources: Vec<LegId>,
    is_changed: bool,
}

/// What a leg's rule should be.
#[derive(Default)]
pub(crate) struct Wanted {
    pub(crate) target: Option<LegId>,
    /// There is none while either leg lacks its peer.
    pub(crate) rule: Option<Rule>,
}

pub(crate) struct Offload {
    rules: Rules,
    /// By [`LegId`], which is also the number of the leg's tally.
    entries: Vec<Entry>,
    changed: Vec<LegId>,
}

impl Offload {
    pub(crate) fn new(rules: Rules) -> Self {
        Self { rules, entries: Vec::new(), changed: Vec::new() }
    }

    /// The number may have been another leg's.
    pub(crate) fn add(&mut self, id: LegId) {
        if self.entries.len() <= id.index() {
            self.entries.resize_with(id.index() + 1, Entry::default);
        }
        self.rules.reset(id.number());
    }

    /// It takes effect at once, since the leg's port and number may be another's before the next update.
    pub(crate) fn remove(&mut self, id: LegId) {
        self.withdraw(id);
        for index in 0..self.entries[id.index()].sources.len() {
            self.withdraw(self.entries[id.index()].sources[index]);
        }
        self.note_change(id);
    }

    pub(crate) fn note_change(&mut self, id: LegId) {
        self.list(id);
        for index in 0..self.entries[id.index()].sources.len() {
            self.list(self.entries[id.index()].sources[index]);
        }
    }

    /// Gives the kernel the rules of the legs that have changed.
    #[inline]
    pub(crate) fn update(&mut self, wanted: impl Fn(LegId) -> Wanted) {
        let are_outdated = self.rules.are_outdated();
        if are_outdated {
            for id in LegId::all(self.entries.len()) {
                self.list(id);
            }
        }
        if self.changed.is_empty() {
            return;
        }
        let mut changed = std::mem::take(&mut self.changed);
        // A source may pass from one leg to another, so all that goes must go first.
        for &id in &changed {
            let flow_of = |rule: Option<Rule>| -> Option<Flow> { Some(rule?.from) };
            if flow_of(wanted(id).rule) != flow_of(self.entries[id.index()].rule) {
                self.withdraw(id);
            }
        }
        for id in changed.drain(..) {
            let Wanted { target, rule } = wanted(id);
            self.entries[id.index()].is_changed = false;
            self.set_target(id, target);
            let Some(rule) = rule else { continue };
            if self.entries[id.index()].rule == Some(rule) && !are_outdated {
                continue;
            }
            if self.rules.insert(&rule, id.number()) {
                self.entries[id.index()].rule = Some(rule);
            } else {
                self.withdraw(id);
            }
        }
        self.changed = changed;
    }

    /// What the kernel has forwarded from the leg.
    pub(crate) fn tally(&self, id: LegId) -> Tally {
        self.rules.tally(id.number())
    }

    fn list(&mut self, id: LegId) {
        if !std::mem::replace(&mut self.entries[id.index()].is_changed, true) {
            self.changed.push(id);
        }
    }

    fn withdraw(&mut self, id: LegId) {
        if let Some(rule) = self.entries[id.index()].rule.take() {
            self.rules.remove(rule.from);
        }
    }

    fn set_target(&mut self, id: LegId, target: Option<LegId>) {
        let before = std::mem::replace(&mut self.entries[id.index()].target, target);
        if before == target {
            return;
        }
        if let Some(before) = before {
            self.entries[before.index()].sources.retain(|&source| source != id);
        }
        if let Some(target) = target {
            self.entries[target.index()].sources.push(id);
        }
    }
}
