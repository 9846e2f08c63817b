//! Voice streams for a relay under test: so many through an ng relay, or one for each fixed pair of addresses.

use std::net::SocketAddr;

use mcptt_settings::{Settings, parse};

const KEY: &str = "relay.pairs";

/// What is sent to `relay` is to come out at `listener`, which is an address of ours.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pair {
    pub(crate) relay: SocketAddr,
    pub(crate) listener: SocketAddr,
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
    let (streams, path, mut pairs) =
        (settings.get("streams", "0", even), settings.get(KEY, "", |text| Ok(text.to_owned())), Vec::new());
    let mut defaults = Vec::new();
    if !path.is_empty() {
        let address = |row: &[(&str, &str)], name: &str| match row
            .iter()
            .find(|cell| cell.0 == name)
            .map(|cell| parse::address(0)(cell.1))
        {
            Some(Ok(address)) if address.port() != 0 => Ok(address),
            _ => Err(format!("{name} must be an address and a port, as in 127.0.0.1:4000")),
        };
        let read = mcptt_settings::read_table(&settings.locate(KEY, &path), &["relay", "listener"], |row| {
            pairs.push(Pair { relay: address(row, "relay")?, listener: address(row, "listener")? });
            Ok(())
        });
        read.unwrap_or_else(|cause| settings.reject(KEY, cause));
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
