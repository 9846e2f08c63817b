//! The words that explain a table's marks, and those of its counters whose names do not speak for themselves.

use mcptt_settings::printable;

use crate::Counter::{self, *};

/// Stands before a value that missed its threshold.
pub(crate) const MISS_MARK: &str = "!";
pub(crate) const MISS_LEGEND: &str = "! marks a value that missed its threshold";

/// A name from a result file, as words.
pub(crate) fn words(name: &str) -> String {
    printable(name).replace('_', " ")
}

/// A counter's name in a row or a table whose title stands for the name's first word.
pub(crate) fn label(counter: Counter) -> String {
    let name = counter.name().strip_prefix("sign_").unwrap_or(counter.name());
    let name = name.split_once('_').map_or(name, |(_, rest)| rest);
    words(name).replace("failed ", "failed: ").replace("free ue", "free UE")
}

/// The counter's label with its meaning. `None` if the label says enough.
pub(crate) fn explanation(counter: Counter) -> Option<String> {
    let meaning = match counter {
        CallsFailedNoFreeUe => "the generator had no two idle UEs, so it never placed the call",
        CallsFailedUnfinished => "the call was still being set up when the run ended",
        CallsEstablishedByMedia => "voice reached the callee before the ACCEPT ACK, and completed the set-up",
        CallsLost => "a leg of a SIP call ended for lack of an ACK, a session refresh or its dialog",
        DiscoveryNoFreeUe => "the members were busy with other lookups, so the lookup was never made",
        SignInsFailedUnfinished => "the UE was still waiting or trying again when the run ended",
        SignInsFailedNoFreeUe => "no UE was signed out, so the sign-in was never made",
        SipRegistrationsDeferred => "the server told the UE to come back later",
        SipRegistrationsLapsed => "the UE had been in, and could not renew that in time",
        FloorTakenUnanswered => "the other party never answered the request, so the UE took the floor",
        RtpIgnored => "the packet reached a UE that was not in the call, which is not packet loss",
        RtpLate => "the packet was counted as lost, and arrived afterwards",
        WireProvocations => "we withheld an answer, to make the UE retransmit",
        WireCopiesLost => "a long gap between retransmissions was taken for packet loss, and not for drift",
        SipRepeats | RelayRepeats => "retransmissions",
        _ => return None,
    };
    Some(format!("{} = {meaning}", label(counter)))
}
