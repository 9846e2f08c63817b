//! Voice streams for a relay under test: so many through an ng relay, or one for each fixed pair of addresses.

use std::net::SocketAddr;

use mcptt_netio::{Nanos, SECOND};
use mcptt_settings::hosts::{Hosts, name_and_port};
use mcptt_settings::kind::Kind;
use mcptt_settings::list::{Column, List, Row};
use mcptt_settings::{Effects, Form, Settings, kind, parse};

use super::Profile;

use crate::model::UeId;

const KEY: &str = "relay.pairs";
const PAIRS: List<'_> =
    List::new(&[Column::required("relay", looks_like_address), Column::required("listener", looks_like_address)]);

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

/// The rate that places the calls for so many streams within the ramp-up, during which it rises from zero.
fn call_rate(streams: u32, ramp_up: Nanos) -> f64 {
    f64::from(streams - 1) / (ramp_up as f64 / SECOND as f64)
}

/// `streams` and `relay.pairs` stand for the keys that make their load, wherever the profile leaves those out.
/// Returns both, and `streams` is zero if there are pairs.
pub(super) fn read(settings: &mut Settings) -> (u32, Vec<Pair>) {
    let streams = settings.read("streams", "0", Kind::new(Form::Number, stream_count));
    let path = settings.read(KEY, "", kind::text());
    if !path.is_empty() {
        return (0, read_pairs(settings, &path));
    }
    if streams > 0 {
        imply_calls(settings, streams);
    }
    (streams, Vec::new())
}

fn stream_count(text: &str) -> Result<u32, String> {
    let streams = parse::integer(0..=1_000_000_u32)(text)?;
    if !streams.is_multiple_of(2) {
        return Err("each call has two streams, so the number must be even".to_owned());
    }
    Ok(streams)
}

fn read_pairs(settings: &mut Settings, path: &str) -> Vec<Pair> {
    let mut pairs = Vec::new();
    let hosts = Hosts::beside(settings, "ues.first_address");
    PAIRS.read(settings, KEY, path, |row| {
        pairs.push(Pair { relay: address_in(row, "relay", hosts)?, listener: address_in(row, "listener", hosts)? });
        Ok(())
    });
    settings.set("relay.mode", "fixed", KEY);
    set_default(settings, "ues.count", &with_spares(2 * pairs.len().max(1)).to_string());
    set_default(settings, "private_calls.rate", "0");
    pairs
}

/// Sets the keys that place and hold the calls for so many streams.
fn imply_calls(settings: &mut Settings, streams: u32) {
    // The calls are placed during the ramp-up, in which their rate rises to 1,000 a second at the most.
    let seconds = streams.div_ceil(1000);
    let rate = choose_rate(settings, streams, Nanos::from(seconds) * SECOND);
    set_default(settings, "ues.count", &with_spares(streams as usize).to_string());
    set_default(settings, "ramp_up", &format!("{seconds}s"));
    set_default(settings, "private_calls.rate", &rate.to_string());
    set_default(settings, "private_calls.stop", "1ns");
    set_default(settings, "private_calls.hold", "31d");
    set_default(settings, "private_calls.floor_control", "false");
    set_default(settings, "timers.t5", "30d");
    // It is the relay that is tested, and not whether it answers within the standard's 120 ms.
    set_default(settings, "timers.t1", "1s");
    set_default(settings, "timers.t4", "1s");
    // Otherwise a relay could pass by carrying fewer streams than were asked for.
    if settings.has("thresholds") {
        set_default(settings, "thresholds.calls_failed", "0");
    }
}

fn set_default(settings: &mut Settings, key: &str, value: &str) {
    if !settings.has(key) {
        settings.set(key, value, "the default");
    }
}

fn choose_rate(settings: &mut Settings, streams: u32, usual_ramp_up: Nanos) -> f64 {
    let values = settings.values();
    let own_ramp_up = values.get("ramp_up").and_then(|text| parse::duration(text).ok());
    let own_rate = values.get("private_calls.rate").map(|text| parse::number(text).ok());
    let rate = call_rate(streams, own_ramp_up.filter(|&ramp_up| ramp_up > 0).unwrap_or(usual_ramp_up));
    // A resolved profile has the rate written out. In a stored one it may be that of the usual ramp-up.
    if own_rate.is_some_and(|own| own != Some(rate) && own != Some(call_rate(streams, usual_ramp_up))) {
        settings.reject("streams", "private_calls.rate is set too, so it would have no effect; remove one of them");
    }
    rate
}

impl Profile {
    /// The keys that leave the run with fewer streams than `streams` says.
    pub(super) fn find_keys_against_streams(&self, effects: &mut Effects) {
        if self.streams == 0 {
            return;
        }
        let Some(calls) = self.private_calls else { return };
        let fewer = |cause: &str| format!("{cause}, so there are fewer streams than the {} asked for", self.streams);
        if calls.hold.mean() < self.ramp_up + self.duration {
            effects.misleading("private_calls.hold", &fewer("the calls end before the run does"));
        }
        if !calls.media {
            effects.misleading("private_calls.media", &fewer("the calls have no voice"));
        }
        if calls.floor_control {
            effects.doubtful("private_calls.floor_control", &fewer("only one party of a call talks at a time"));
        }
        let rate = effects.value("private_calls.rate").and_then(|text| parse::number(text).ok());
        if self.ramp_up == 0 {
            effects.misleading("ramp_up", &fewer("the calls are placed during the ramp-up"));
        } else if rate.is_some_and(|rate| rate < call_rate(self.streams, self.ramp_up)) {
            effects.doubtful("ramp_up", &fewer("it is too short to place all calls at private_calls.rate"));
        }
    }
}

fn address_in(row: &Row<'_>, column: &str, hosts: Hosts) -> Result<SocketAddr, String> {
    let cell = row.get(column).filter(|cell| looks_like_address(cell));
    let cell = cell.ok_or_else(|| format!("{column} must be an address and a port, as in 127.0.0.1:4000"))?;
    hosts.address(0)(cell)
}

/// With a port. It looks no name up.
fn looks_like_address(cell: &str) -> bool {
    match parse::address(0)(cell) {
        Ok(address) => address.port() != 0,
        Err(_) => matches!(name_and_port(cell), Some((_, Some(1..)))),
    }
}
