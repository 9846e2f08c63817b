//! Random streams that depend only on the seed and on what they are for, not on timing or on the number of workers.

use fastrand::Rng;

#[derive(Clone, Copy)]
pub(crate) enum Stream {
    CallArrivals,
    CallScripts,
    GroupSchedules,
    Answers,
    FloodArrivals,
    Impairments,
    Talkers,
    Departures,
    Latecomers,
    Emergencies,
    GroupMachines,
    SapMachines,
    Keys,
    LookupArrivals,
    Lookups,
    DiscoveryMachines,
    SipScripts,
    Withholding,
    Sims,
    SignInArrivals,
    Stays,
}

pub(crate) fn stream(seed: u64, stream: Stream, index: u64) -> Rng {
    Rng::with_seed(mix(mix(mix(seed) ^ stream as u64) ^ index))
}

/// The finaliser of SplitMix64, so that neighbouring inputs give unrelated streams.
pub(crate) fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let value = (value ^ value >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let value = (value ^ value >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    value ^ value >> 31
}

pub(crate) fn chance(random: &mut Rng, share: f64) -> bool {
    random.f64() < share
}

/// With a mean of one.
pub(crate) fn exponential(random: &mut Rng) -> f64 {
    -(1.0 - random.f64()).ln()
}

/// Picks by shares that add up to at most one. `None` is the rest.
pub(crate) fn pick<T: Copy>(random: &mut Rng, shares: &[(f64, T)]) -> Option<T> {
    let mut left = random.f64();
    shares.iter().find_map(|&(share, value)| {
        left -= share;
        (left < 0.0).then_some(value)
    })
}
