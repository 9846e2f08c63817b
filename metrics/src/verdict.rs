//! Whether a run says anything about its target, and if so whether the target passed.

use mcptt_settings::{Settings, parse};
use serde::{Deserialize, Serialize};

use crate::Counter::{self, *};
use crate::{Nanos, Threshold, ThresholdResult, Totals, format};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    /// A threshold was missed.
    Fail,
    /// The generator did not do as planned, so the run says nothing of the target.
    Invalid,
}

impl Verdict {
    /// As in `summary.json`.
    pub fn name(self) -> &'static str {
        ["pass", "fail", "invalid"][self as usize]
    }
}

/// The `[validity]` and `[thresholds]` sections of a profile.
#[derive(Clone, Debug)]
pub struct Criteria {
    lag_p99: Nanos,
    lag_max: Nanos,
    own_drops: f64,
    thresholds: Vec<Threshold>,
    /// It holds without being asked for, and shows only if it is missed.
    no_outage: Option<Threshold>,
}

impl Criteria {
    pub fn read(settings: &mut Settings) -> Self {
        let lag_p99 = settings.get("validity.lag_p99", "20ms", parse::duration);
        let lag_max = settings.get("validity.lag_max", "250ms", parse::duration);
        let own_drops = settings.get("validity.own_drops", "0.01%", parse::share);
        let keys = settings.keys_in("thresholds");
        let no_outage = Threshold::parse(RelayOutages.name(), "0")
            .ok()
            .filter(|_| !keys.iter().any(|key| key == RelayOutages.name()));
        let read = |key: String| settings.optional(&format!("thresholds.{key}"), |limit| Threshold::parse(&key, limit));
        Self { lag_p99, lag_max, own_drops, thresholds: keys.into_iter().filter_map(read).collect(), no_outage }
    }

    pub fn without_thresholds(self) -> Self {
        Self { thresholds: Vec::new(), no_outage: None, ..self }
    }

    pub fn has_thresholds(&self) -> bool {
        !self.thresholds.is_empty()
    }

    /// `faults` are reasons that the caller already has for calling the run invalid.
    pub(crate) fn judge(
        &self,
        totals: &Totals,
        mut faults: Vec<String>,
    ) -> (Verdict, Vec<String>, Vec<ThresholdResult>) {
        faults.extend(self.generator_faults(totals));
        faults.extend(unbalanced_sums(totals));
        let outage = self.no_outage.iter().filter(|_| totals.recorder().get(RelayOutages) > 0);
        let results: Vec<_> = self.thresholds.iter().chain(outage).map(|threshold| threshold.check(totals)).collect();
        let misses: Vec<_> = results.iter().filter(|result| !result.met).map(ThresholdResult::reason).collect();
        match (faults.is_empty(), misses.is_empty()) {
            (false, _) => (Verdict::Invalid, faults, results),
            (true, false) => (Verdict::Fail, misses, results),
            (true, true) => (Verdict::Pass, Vec::new(), results),
        }
    }

    fn generator_faults(&self, totals: &Totals) -> Vec<String> {
        let mut faults = Vec::new();
        for (name, percentile, limit) in [("p99", 99.0, self.lag_p99), ("max", 100.0, self.lag_max)] {
            let lag = totals.lag.value_at_percentile(percentile);
            if lag > limit {
                let (lag, limit) = (format::nanos(lag), format::nanos(limit));
                faults.push(format!(
                    "the generator ran late: schedule_lag {name} is {lag}, above validity.lag_{name} of {limit}"
                ));
            }
        }
        let get = |counter: Counter| totals.recorder().get(counter);
        // A flood may well overrun its own listener. Where that socket carries no calls, no other figure suffers.
        let drops = get(OwnDrops).saturating_sub(if get(SapReplies) == 0 { get(SapOwnDrops) } else { 0 });
        let handled =
            get(PacketsReceived).saturating_sub(if drops < get(OwnDrops) { get(SapReceived) } else { 0 }) + drops;
        if drops as f64 > self.own_drops * handled as f64 {
            faults.push(format!(
                "the generator's own sockets dropped {} datagrams ({}), above validity.own_drops of {}",
                format::count(drops),
                format::percent(drops as f64 / handled as f64),
                format::percent(self.own_drops),
            ));
        }
        if get(ImpairOverflow) > 0 {
            let count = format::count(get(ImpairOverflow));
            faults.push(format!("{count} datagrams could not be delayed as [impair] asks: too many were being held"));
        }
        faults
    }
}

/// Each side of each sum is counted in a different place, so a slip in the bookkeeping shows here.
fn unbalanced_sums(totals: &Totals) -> Vec<String> {
    let failures: Vec<Counter> = Counter::call_failures().collect();
    let sums: [(Counter, &[Counter]); 6] = [
        (CallsPlanned, &[CallsEstablished, CallsFailed]),
        (CallsFailed, &failures),
        (FloorRequests, &[FloorGranted, FloorDenied, FloorAbandoned]),
        (RtpExpected, &[RtpReceived, RtpDroppedOnPurpose, RtpOwnDrops, RtpLost]),
        (RtpMissedByListeners, &[RtpOwnDrops, RtpLost]),
        (DiscoveryLookups, &[DiscoveryFound, DiscoveryKnown, DiscoveryUnreachable, DiscoveryNoFreeUe]),
    ];
    let check = |(whole, parts): (Counter, &[Counter])| {
        let (total, sum) =
            (totals.recorder().get(whole), parts.iter().map(|&part| totals.recorder().get(part)).sum::<u64>());
        let names = parts.iter().map(|part| part.name()).collect::<Vec<_>>().join(" + ");
        (total != sum).then(|| format!("the sums do not balance: {} is {total}, but {names} is {sum}", whole.name()))
    };
    sums.into_iter().filter_map(check).collect()
}
