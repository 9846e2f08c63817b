//! `--start-at`: a start that several hosts agree on by their clocks.

use std::time::{Duration, Instant, SystemTime};

use mcptt_loadgen::Error;
use mcptt_metrics::format;

/// The workers get the start this long before it. Until then a step of the clock is followed.
const LEAD: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_millis(20);
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 3600);

/// RFC 3339 with `Z` or an offset, or seconds since 1970.
pub(super) fn parse(text: &str) -> Result<SystemTime, String> {
    let time = match text.trim_start_matches('@').parse::<f64>() {
        Ok(seconds) => {
            Duration::try_from_secs_f64(seconds).ok().and_then(|since| SystemTime::UNIX_EPOCH.checked_add(since))
        }
        Err(_) => with_zone(text),
    };
    let time = time.ok_or("expected a time with its zone, such as 2030-01-31T02:00:00Z, or seconds since 1970")?;
    match time.duration_since(SystemTime::now()) {
        Ok(wait) if wait <= LONGEST_WAIT => Ok(time),
        Ok(_) => Err("that is more than a day from now".to_owned()),
        Err(past) => Err(format!("that was {} ago, by this host's clock", span(past.duration()))),
    }
}

fn with_zone(text: &str) -> Option<SystemTime> {
    if let Some(utc) = text.strip_suffix(['Z', 'z']) {
        return humantime::parse_rfc3339_weak(utc).ok();
    }
    let (local, zone) = text.split_at_checked(text.len().checked_sub("+00:00".len())?)?;
    let (hours, minutes) = zone.get(1..)?.split_once(':')?;
    let hours: u8 = hours.parse().ok()?;
    let minutes: u8 = minutes.parse().ok()?;
    let offset = Duration::from_secs(3600 * u64::from(hours) + 60 * u64::from(minutes));
    let local = humantime::parse_rfc3339_weak(local).ok()?;
    match zone.chars().next()? {
        '+' => local.checked_sub(offset),
        '-' => Some(local + offset),
        _ => None,
    }
}

fn span(span: Duration) -> String {
    format::micros(span.as_secs_f64() * 1e6)
}

/// Returns shortly before the time, with its instant.
pub(super) fn wait_for(time: SystemTime, is_interrupted: impl Fn() -> bool) -> Result<Instant, Error> {
    loop {
        if is_interrupted() {
            return Err(Error::Interrupted);
        }
        match time.duration_since(SystemTime::now()) {
            Ok(left) if left <= LEAD => return Ok(Instant::now() + left),
            Ok(_) => std::thread::sleep(POLL),
            Err(past) => {
                let late = span(past.duration());
                return Err(Error::Setup(format!("the set-up ended {late} after --start-at; name a later time")));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_needs_its_zone() {
        let noon = Some(SystemTime::UNIX_EPOCH + Duration::from_millis(1_893_499_200_500));
        for text in ["2030-01-01T12:00:00.5Z", "2030-01-01 13:30:00.5+01:30", "2030-01-01T07:00:00.5-05:00"] {
            assert_eq!(with_zone(text), noon, "{text}");
        }
        assert_eq!(["2030-01-01T12:00:00", "12:00", "ääää"].map(with_zone), [None; 3]);
    }
}
