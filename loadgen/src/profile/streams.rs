//! Voice streams for a relay under test: so many through an ng relay, or one for each fixed pair of addresses.

use std::net::SocketAddr;

use mcptt_settings::list::{Column, List, Row};
use mcptt_settings::{Settings, parse};

use crate::model::UeId;

const KEY: &str = "relay.pairs";
const PAIRS: List<'_> = List::new(&[
    Column::required("relay", |cell| address_with_port(cell).is_some()),
    Column::required("listener", |cell| address_with_port(cell).is_some()),
]);

/// What is sent to `relay` is to come out at `listener`, which is an address of ours.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pair {
    pub(crate) relay: SocketAddr,
    pub(crate) listener: SocketAddr,
}

/// A pair, with the UEs at its ends.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FixedStream {
    pub(crate) pair: Pair,
    pub(crate) talker: UeId,
    pub(crate) listener: UeId,
}

/// Both ends of a stream are on one worker, and UEs are dealt out one by one, so each worker may need two more. Their number
/// is not known yet: this is enough for 64, and for as many as `workers = "auto"` takes.
fn with_spares(ues: usize) -> usize {
    ues + ues.min(128).max(ues / 100)
}

/// `streams` and `relay.pairs` stand for the keys that make their load, wherever the profile leaves those out.
pub(super) fn read(settings: &mut Settings) -> Vec<Pair> {
    let even = |text: &str| {
        parse::integer(0..=1_000_000_u32)(text).and_then(|streams| match streams % 2 {
            0 => Ok(streams),
            _ => Err("each call has two streams, so the number must be even".to_owned()),
        })
    };
    let streams = settings.get("streams", "0", even);
    let path = settings.get(KEY, "", |text| Ok(text.to_owned()));
    let mut pairs = Vec::new();
    let mut defaults = Vec::new();
    if !path.is_empty() {
        PAIRS.read(settings, KEY, &path, |row| {
            pairs.push(Pair { relay: address_in(row, "relay")?, listener: address_in(row, "listener")? });
            Ok(())
        });
        settings.set("relay.mode", "fixed", KEY);
        defaults = vec![
            ("ues.count", with_spares(2 * pairs.len().max(1)).to_string()),
            ("private_calls.rate", "0".to_owned()),
        ];
    } else if streams > 0 {
        // The calls are placed during the ramp-up, in which their rate rises to 1,000 a second at the most.
        let seconds = streams.div_ceil(1000);
        defaults = vec![
            ("ues.count", with_spares(streams as usize).to_string()),
            ("ramp_up", format!("{seconds}s")),
            ("private_calls.rate", (f64::from(streams - 1) / f64::from(seconds)).to_string()),
            ("private_calls.stop", "1ns".to_owned()),
            ("private_calls.hold", "31d".to_owned()),
            ("private_calls.floor_control", "false".to_owned()),
            ("timers.t5", "30d".to_owned()),
            // It is the relay that is tested, and not whether it answers within the standard's 120 ms.
            ("timers.t1", "1s".to_owned()),
            ("timers.t4", "1s".to_owned()),
        ];
        // Otherwise a relay could pass by carrying fewer streams than were asked for.
        defaults.extend(settings.has("thresholds").then(|| ("thresholds.calls_failed", "0".to_owned())));
    }
    let rate = |value: &str| parse::number(value).ok();
    let own_rate = settings.values().get("private_calls.rate").map(|value| rate(value));
    let is_overruled =
        |(key, value): &(&str, String)| *key == "private_calls.rate" && own_rate.is_some_and(|own| own != rate(value));
    if path.is_empty() && defaults.iter().any(is_overruled) {
        settings.reject("streams", "private_calls.rate is set too, so it would have no effect; remove one of them");
    }
    for (key, value) in defaults {
        if !settings.has(key) {
            settings.set(key, &value, "the default");
        }
    }
    pairs
}

fn address_in(row: &Row<'_>, column: &str) -> Result<SocketAddr, String> {
    let address = row.get(column).and_then(address_with_port);
    address.ok_or_else(|| format!("{column} must be an address and a port, as in 127.0.0.1:4000"))
}

fn address_with_port(cell: &str) -> Option<SocketAddr> {
    parse::address(0)(cell).ok().filter(|address| address.port() != 0)
}
