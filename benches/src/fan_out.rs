//! What one copy costs a relay that serves groups of 100.

use crate::Result;
use crate::relay_cost::{FIGURES, carry};
use crate::relays::Contender;
use crate::report::{Report, compare};
use crate::rig::Rig;

pub(crate) const GROUPS: &str = "broadcast_calls = { groups = 20, members = 100, hold = '1h', dscp = 0 }";
pub(crate) const COPIES_PER_SECOND: f64 = 20.0 * 99.0 * 50.0;
const SHARED: &str = "ues.addressing = 'shared'";

pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [
        ("mcptt-relay, an address each", (Contender::Ours(&[]), "")),
        ("bare loop, an address each", (Contender::Bare(&["0", "100"]), "")),
        ("mcptt-relay, one address, with offload", (Contender::Ours(&[]), SHARED)),
        ("bare loop, one address", (Contender::Bare(&["0", "100", "shared"]), SHARED)),
    ];
    let title = "Copying 20 talkers to 99 listeners each on one core. A packet is one copy";
    let results = compare(title, rig.rounds, FIGURES, &contenders, |&(contender, addressing)| {
        carry(rig, contender, &format!("{addressing}\n{GROUPS}"), COPIES_PER_SECOND)
    })?;
    report.at_least("our copies per CPU second over the bare loop's", &results[1][0].over(&results[0][0]), 0.9);
    report.at_least("the same behind one address, with offload", &results[3][0].over(&results[2][0]), 5.0);
    Ok(())
}
