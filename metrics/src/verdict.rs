//! Whether a run says anything about its target, and if so whether the target passed.

use mcptt_settings::{Settings, parse};
use serde::{Deserialize, Serialize};

use crate::Counter::{self, *};
use crate::{Nanos, Ratio, Recorder, Threshold, ThresholdResult, Totals, format};

/// The outcome of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// The run is valid, and met every threshold.
    Pass,
    /// A threshold was missed.
    Fail,
    /// The generator did not do as planned, so the run says nothing of the target.
    Invalid,
}

impl Verdict {
    /// As in `summary.json`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Fail => "fail",
            Self::Invalid => "invalid",
        }
    }
}

/// A verdict, and what it rests on.
pub(crate) struct Ruling {
    pub(crate) verdict: Verdict,
    /// Why the verdict is not a pass.
    pub(crate) reasons: Vec<String>,
    pub(crate) thresholds: Vec<ThresholdResult>,
}

/// What `validity.own_drops` is held against.
struct DropCount {
    drops: u64,
    /// The datagrams that the drops are a share of.
    handled: u64,
}

/// Counters that must stay at zero without a threshold that says so. A threshold on one takes that rule's place.
const NEVER_EXPECTED: [Counter; 3] = [RelayOutages, SipRegistrationsFailed, SipRegistrationsLapsed];

/// The `[validity]` and `[thresholds]` sections of a profile.
#[derive(Clone, Debug)]
pub struct Criteria {
    lag_p99: Nanos,
    lag_max: Nanos,
    own_drops: f64,
    not_placed: f64,
    /// In such a storm every member has a lookup open by design.
    has_discovery_storm: bool,
    thresholds: Vec<Threshold>,
    /// Of `NEVER_EXPECTED`. Each shows in the result only if it is missed.
    implied: Vec<(Counter, Threshold)>,
}

impl Criteria {
    /// Reads both sections. Errors are collected in `settings`.
    pub fn read(settings: &mut Settings) -> Self {
        let lag_p99 = settings.get("validity.lag_p99", "20ms", parse::duration);
        let lag_max = settings.get("validity.lag_max", "250ms", parse::duration);
        let own_drops = settings.get("validity.own_drops", "0.01%", parse::share);
        let not_placed = settings.get("validity.not_placed", "0%", parse::share);
        let keys = settings.keys_in("thresholds");
        let mut thresholds = Vec::new();
        for key in &keys {
            thresholds.extend(settings.optional(&format!("thresholds.{key}"), |limit| Threshold::parse(key, limit)));
        }
        let mut implied = Vec::new();
        for counter in NEVER_EXPECTED {
            if !keys.iter().any(|key| key == counter.name()) {
                let threshold = Threshold::parse(counter.name(), "0").expect("every counter can have a limit");
                implied.push((counter, threshold));
            }
        }
        let has_discovery_storm = settings.has("discovery_storm");
        Self { lag_p99, lag_max, own_drops, not_placed, has_discovery_storm, thresholds, implied }
    }

    /// The same limits on validity, with no thresholds.
    pub fn without_thresholds(self) -> Self {
        Self { thresholds: Vec::new(), implied: Vec::new(), ..self }
    }

    /// Whether the profile sets any threshold.
    pub fn has_thresholds(&self) -> bool {
        !self.thresholds.is_empty()
    }

    /// How late all but one in a hundred of the generator's actions may be.
    #[doc(hidden)]
    pub fn lag_limit(&self) -> Nanos {
        self.lag_p99
    }

    /// One for each threshold whose percentile has too few samples to be one.
    pub(crate) fn notes(&self, totals: &Totals) -> Vec<String> {
        self.thresholds.iter().filter_map(|threshold| threshold.note_on_few_samples(totals)).collect()
    }

    /// `faults` are reasons that the caller already has for calling the run invalid.
    pub(crate) fn judge(&self, totals: &Totals, mut faults: Vec<String>) -> Ruling {
        faults.extend(self.generator_faults(totals));
        faults.extend(unbalanced_sums(totals));
        let mut results: Vec<_> = self.thresholds.iter().map(|threshold| threshold.check(totals)).collect();
        for (counter, threshold) in &self.implied {
            if totals.recorder().get(*counter) > 0 {
                results.push(threshold.check(totals));
            }
        }
        if !faults.is_empty() {
            return Ruling { verdict: Verdict::Invalid, reasons: faults, thresholds: results };
        }
        let misses: Vec<_> = results.iter().filter(|result| !result.met).map(ThresholdResult::reason).collect();
        let verdict = if misses.is_empty() { Verdict::Pass } else { Verdict::Fail };
        Ruling { verdict, reasons: misses, thresholds: results }
    }

    fn generator_faults(&self, totals: &Totals) -> Vec<String> {
        let recorder = totals.recorder();
        let mut faults = Vec::new();
        for (name, percentile, limit) in [("p99", 99.0, self.lag_p99), ("max", 100.0, self.lag_max)] {
            let lag = totals.lag.value_at_percentile(percentile);
            if lag > limit {
                let lag = format::nanos(lag);
                let limit = format::nanos(limit);
                faults.push(format!(
                    "the generator ran late: schedule_lag {name} is {lag}, above validity.lag_{name} of {limit}"
                ));
            }
        }
        faults.extend(self.own_drops_fault(recorder));
        if !self.has_target_held_the_ues(recorder) {
            faults.extend(self.not_placed_fault(recorder, "calls", CallsFailedNoFreeUe, CallsPlanned));
        }
        if !self.has_discovery_storm {
            faults.extend(self.not_placed_fault(recorder, "lookups", DiscoveryNoFreeUe, DiscoveryLookups));
        }
        if !self.has_target_held_the_sign_ins(recorder) {
            faults.extend(self.not_placed_fault(recorder, "sign-ins", SignInsFailedNoFreeUe, SignInsPlanned));
        }
        if recorder.get(SipConnectionsNotOpened) > 0 {
            faults.push(format!(
                "the generator could not open {} connections, for lack of descriptors or ports; raise ulimit -n, or \
                use fewer UEs or more addresses",
                format::count(recorder.get(SipConnectionsNotOpened))
            ));
        }
        if recorder.get(RtpUnattributed) > 0 {
            faults.push(format!(
                "the listeners of {} voice packets could not be told: all UEs share one address, the target has changed \
                the SSRC, and it sends several calls from one port; set ues.addressing = \"address-per-ue\"",
                format::count(recorder.get(RtpUnattributed))
            ));
        }
        if recorder.get(ImpairOverflow) > 0 {
            let count = format::count(recorder.get(ImpairOverflow));
            faults.push(format!("{count} datagrams could not be delayed as [impair] asks: too many were being held"));
        }
        faults
    }

    /// Why the run is invalid, if it is only `uncounted` drops beyond `own_drops` that may take it past the limit.
    #[doc(hidden)]
    pub fn uncounted_drops_fault(&self, recorder: &Recorder, uncounted: u64) -> Option<String> {
        let DropCount { drops: counted, handled } = Self::own_drops_of_all(recorder);
        let limit = self.own_drops * handled as f64;
        let drops = (counted + uncounted).min(handled);
        if counted as f64 > limit || drops as f64 <= limit {
            return None;
        }
        Some(format!(
            "the generator's host may have dropped up to {} datagrams ({}), above validity.own_drops of {}",
            format::count(drops),
            format::percent(drops as f64 / handled as f64),
            format::percent(self.own_drops),
        ))
    }

    /// The drops that count against `validity.own_drops`, and the number of datagrams that they are a share of.
    fn own_drops_of_all(recorder: &Recorder) -> DropCount {
        let mut drops = recorder.get(OwnDrops);
        let mut received = recorder.get(PacketsReceived);
        let mut sent = recorder.get(PacketsSent);
        // A flood may well overrun its own listener. Where that socket carries no calls, no other figure suffers.
        if recorder.get(SapOwnDrops) > 0 && recorder.get(SapReplies) == 0 {
            drops = drops.saturating_sub(recorder.get(SapOwnDrops));
            received = received.saturating_sub(recorder.get(SapReceived));
            sent = sent.saturating_sub(recorder.get(SapSent));
        }
        // The busier direction counts, since a flood of an outside target brings nothing back.
        DropCount { drops, handled: sent.max(received + drops) }
    }

    fn own_drops_fault(&self, recorder: &Recorder) -> Option<String> {
        let DropCount { drops, handled } = Self::own_drops_of_all(recorder);
        if drops as f64 <= self.own_drops * handled as f64 {
            return None;
        }
        Some(format!(
            "the generator's own sockets and queues dropped {} datagrams ({}), above validity.own_drops of {}",
            format::count(drops),
            format::percent(drops as f64 / handled as f64),
            format::percent(self.own_drops),
        ))
    }

    /// Load that was never offered is the generator's failure.
    fn not_placed_fault(&self, recorder: &Recorder, what: &str, part: Counter, whole: Counter) -> Option<String> {
        let not_placed = recorder.get(part);
        let planned = recorder.get(whole).max(not_placed);
        if not_placed as f64 <= self.not_placed * planned as f64 {
            return None;
        }
        Some(format!(
            "the generator did not offer the planned load: {} of {} {what} ({}) found no free UE, above \
            validity.not_placed of {}",
            format::count(not_placed),
            format::count(planned),
            format::percent(not_placed as f64 / planned as f64),
            format::percent(self.not_placed),
        ))
    }

    /// A call that gets no answer holds its UEs until it times out, so a target that hangs makes them run out. If
    /// those calls alone miss the limit on `call_failure`, the target has failed whatever became of the others.
    fn has_target_held_the_ues(&self, recorder: &Recorder) -> bool {
        let unanswered =
            recorder.get(CallsFailedUnreachable) + recorder.get(CallsFailedUnfinished) + recorder.get(CallsFailedRelay);
        let share = unanswered as f64 / recorder.get(CallsPlanned).max(1) as f64;
        unanswered > 0 && self.thresholds.iter().any(|threshold| threshold.is_missed_by(Ratio::CallFailure, share))
    }

    /// As `has_target_held_the_ues`, for sign-ins and `sign_in_failure`.
    fn has_target_held_the_sign_ins(&self, recorder: &Recorder) -> bool {
        let unfinished = recorder.get(SignInsFailedUnfinished);
        let share = unfinished as f64 / recorder.get(SignInsPlanned).max(1) as f64;
        unfinished > 0 && self.thresholds.iter().any(|threshold| threshold.is_missed_by(Ratio::SignInFailure, share))
    }
}

/// Each side of each sum is counted in a different place, so a slip in the bookkeeping shows here.
fn unbalanced_sums(totals: &Totals) -> Vec<String> {
    let failures: Vec<Counter> = Counter::call_failures().collect();
    let sums: [(Counter, &[Counter]); 8] = [
        (CallsPlanned, &[CallsEstablished, CallsFailed]),
        (CallsFailed, &failures),
        (FloorRequests, &[FloorGranted, FloorDenied, FloorAbandoned]),
        (RtpExpected, &[RtpReceived, RtpDroppedOnPurpose, RtpOwnDrops, RtpLost]),
        (RtpMissedByListeners, &[RtpOwnDrops, RtpLost]),
        (DiscoveryLookups, &[DiscoveryFound, DiscoveryKnown, DiscoveryUnreachable, DiscoveryNoFreeUe]),
        (SignInsPlanned, &[SignInsCompleted, SignInsFailed]),
        (SignInsFailed, &[SignInsFailedRefused, SignInsFailedUnfinished, SignInsFailedNoFreeUe]),
    ];
    let recorder = totals.recorder();
    let mut faults = Vec::new();
    for (whole, parts) in sums {
        let total = recorder.get(whole);
        let sum: u64 = parts.iter().map(|&part| recorder.get(part)).sum();
        if total != sum {
            let names: Vec<&str> = parts.iter().map(|part| part.name()).collect();
            let names = names.join(" + ");
            faults.push(format!("the sums do not balance: {} is {total}, but {names} is {sum}", whole.name()));
        }
    }
    faults
}
