//! What a trial says of its load, and whose fault it is if that was too much.

use mcptt_metrics::{Counter, Hist, Outcome, Summary, ThresholdResult, Verdict, format};

/// A late time is the generator's doing once its own lag is this share of it. Set-up times include the lag, and a late
/// generator catches up in bursts, which no target was meant to get.
const LAG_SHARE: f64 = 0.25;

pub(super) fn judge(summary: &Summary, is_long: bool, has_target: bool) -> (Outcome, Vec<String>) {
    let missed: Vec<&ThresholdResult> = summary.thresholds.iter().filter(|result| !result.met).collect();
    let (outcome, cause) = outcome_of(summary, &missed, is_long, has_target);
    let mut reasons = summary.reasons.clone();
    reasons.extend(cause);
    (outcome, reasons)
}

/// With a cause, where the summary's own reasons do not give it.
fn outcome_of(
    summary: &Summary,
    missed: &[&ThresholdResult],
    is_long: bool,
    has_target: bool,
) -> (Outcome, Option<String>) {
    if summary.run.partial {
        return (Outcome::Undecided, None);
    }
    if summary.verdict == Verdict::Invalid {
        return (Outcome::Generator, None);
    }
    let calls_without_ue = summary.counter(Counter::CallsFailedNoFreeUe);
    let all_without_ue = calls_without_ue + summary.counter(Counter::DiscoveryNoFreeUe);
    // Even a pass would be of a smaller load than the one asked for.
    if calls_without_ue > 0 || (all_without_ue > 0 && !missed.is_empty()) {
        let count = format::count(all_without_ue);
        let cause = format!("{count} planned calls or lookups found no free UE; raise ues.count");
        return (Outcome::Generator, Some(cause));
    }
    let sign_ins_without_ue = summary.counter(Counter::SignInsFailedNoFreeUe);
    if sign_ins_without_ue > 0 {
        let count = format::count(sign_ins_without_ue);
        return (Outcome::Generator, Some(format!("{count} planned sign-ins found no free UE; raise ues.count")));
    }
    if summary.verdict == Verdict::Pass {
        return (Outcome::Pass, None);
    }
    // Samples that are missing although nothing went wrong are missing because the load is too small for them.
    let failures = [Counter::CallsFailed, Counter::SignInsFailed, Counter::RtpLost];
    let has_failures = failures.into_iter().any(|counter| summary.counter(counter) > 0);
    let is_explained = has_failures || missed.iter().any(|result| result.key == "recovery");
    if missed.iter().all(|result| lacks_samples(result)) && !(is_long && is_explained) {
        return (Outcome::Undecided, None);
    }
    if !has_target {
        let cause = "the profile has no relay, server or outside UE to test, so only the generator can be the limit";
        return (Outcome::Generator, Some(cause.to_owned()));
    }
    let mut first_cause = None;
    for result in missed {
        // One miss that is not the generator's doing is enough to fail the target.
        let Some(cause) = own_delay(summary, result) else { return (Outcome::Fail, None) };
        first_cause.get_or_insert(cause);
    }
    (Outcome::Generator, first_cause)
}

/// A longer trial might meet this missed threshold.
fn lacks_samples(result: &ThresholdResult) -> bool {
    result.value.is_none() || (result.unit == "count" && is_lower_bound(result))
}

/// The key of the threshold that was missed by the largest factor.
pub(super) fn worst_miss(thresholds: &[ThresholdResult]) -> Option<String> {
    let factor = |result: &ThresholdResult| match result.value {
        // A figure with no samples is more likely an effect than the cause.
        None => 0.0,
        Some(value) if is_lower_bound(result) => result.limit / value,
        Some(value) => value / result.limit,
    };
    let missed = thresholds.iter().filter(|result| !result.met);
    missed.max_by(|a, b| factor(a).total_cmp(&factor(b))).map(|result| result.key.clone())
}

fn is_lower_bound(result: &ThresholdResult) -> bool {
    result.comparison.starts_with('>')
}

/// Why a missed time is the generator's own doing, if it is.
fn own_delay(summary: &Summary, result: &ThresholdResult) -> Option<String> {
    if result.unit != "us" {
        return None;
    }
    let hist = result.key.split('.').find_map(Hist::from_name)?;
    let value = result.value?;
    let lag = summary.histogram(Hist::ScheduleLag);
    let lag = match result.key.rsplit('.').next()? {
        "min" | "mean" | "p50" => lag.p50_us,
        "max" => lag.max_us,
        at if at.starts_with("p99") => lag.p99_us,
        _ => lag.p95_us,
    }?;
    if hist.is_of_generator() {
        return Some(format!("{} measures the generator's own timers", hist.name()));
    }
    if lag >= LAG_SHARE * value {
        let lag = format::micros(lag);
        return Some(format!("the generator itself ran {lag} late, which may be why {} was missed", result.key));
    }
    None
}
