//! What each fuzz target checks. `run.sh` runs them all.

#[path = "../../codec/tests/wire/invariants.rs"]
mod invariants;
#[path = "../../relay/tests/relay/json/invariants.rs"]
mod json_invariants;

use std::sync::LazyLock;

pub use invariants::*;
pub use json_invariants::ng_json;
use mcptt_loadgen::Profile;

pub fn capture(bytes: &[u8]) {
    static PROFILE: LazyLock<Profile> =
        LazyLock::new(|| Profile::read(Profile::settings("private-calls").unwrap()).unwrap());
    mcptt_loadgen::analyze_bytes(bytes, &PROFILE);
}
