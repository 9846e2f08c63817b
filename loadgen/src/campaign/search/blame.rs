//! What a trial says of its load, and whose fault it is if that was too much.

use mcptt_metrics::{Counter, Hist, Outcome, Summary, ThresholdResult, Verdict, format};

/// A late time is the generator's doing once its own lag is this share of it. Set-up times include the lag, and a late
/// generator catches up in bursts, which no target was meant to get.
const LAG_SHARE: f64 = 0.25;

pub(super) fn judge(summary: &Summary, is_long: bool, has_target: bool) -> (Outcome, Vec<String>) {
    let missed: Vec<&ThresholdResult> = summary.thresholds.iter().filter(|result| !result.met).collect();
    let needs_time = |result: &&ThresholdResult| result.value.is_none() || result.unit == "count" && is_floor(result);
    let with =
        |outcome: Outcome, more: Option<String>| (outcome, summary.reasons.iter().cloned().chain(more).collect());
    let idle = summary.counter(Counter::CallsFailedNoFreeUe) + summary.counter(Counter::DiscoveryNoFreeUe);
    let lag: Option<Vec<String>> = missed.iter().map(|result| own_delay(summary, result)).collect();
    // Samples that are missing although nothing went wrong are missing because the load is too small for them.
    let is_explained = summary.counter(Counter::CallsFailed) + summary.counter(Counter::RtpLost) > 0
        || missed.iter().any(|result| result.key == "recovery");
    match summary.verdict {
        _ if summary.run.partial => with(Outcome::Undecided, None),
        Verdict::Invalid => with(Outcome::Generator, None),
        // Even a pass would be of a smaller load than the one asked for.
        _ if summary.counter(Counter::CallsFailedNoFreeUe) > 0 || idle > 0 && !missed.is_empty() => {
            let cause = format!("{} planned calls or lookups found no free UE; raise ues.count", format::count(idle));
            with(Outcome::Generator, Some(cause))
        }
        Verdict::Pass => with(Outcome::Pass, None),
        _ if missed.iter().all(needs_time) && !(is_long && is_explained) => with(Outcome::Undecided, None),
        _ if !has_target => with(Outcome::Generator, Some("the profile has no target but our own UEs".to_owned())),
        _ => lag.map_or(with(Outcome::Fail, None), |causes| with(Outcome::Generator, causes.into_iter().next())),
    }
}

/// The key of the threshold that was missed by the largest factor.
pub(super) fn worst_miss(thresholds: &[ThresholdResult]) -> Option<String> {
    let factor = |result: &ThresholdResult| match result.value {
        // A figure with no samples is more likely an effect than the cause.
        None => 0.0,
        Some(value) if is_floor(result) => result.limit / value,
        Some(value) => value / result.limit,
    };
    let missed = thresholds.iter().filter(|result| !result.met);
    missed.max_by(|a, b| factor(a).total_cmp(&factor(b))).map(|result| result.key.clone())
}

fn is_floor(result: &ThresholdResult) -> bool {
    result.comparison.starts_with('>')
}

/// Why a missed time is the generator's own doing, if it is.
fn own_delay(summary: &Summary, result: &ThresholdResult) -> Option<String> {
    let hist = result.key.split('.').find_map(Hist::from_name).filter(|_| result.unit == "us")?;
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
    (lag >= LAG_SHARE * value)
        .then(|| format!("the generator's own lag was {}, too much to judge {}", format::micros(lag), result.key))
}
