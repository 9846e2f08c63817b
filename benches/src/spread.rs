//! Whether two workers get equal parts of the work.

use std::time::Duration;

use crate::Result;
use crate::network::Network;
use crate::relay_cost::calls;
use crate::relays::Contender;
use crate::report::{Report, compare};
use crate::rig::Rig;

/// Each program's two workers share a core, as there are only two. So they are alike in everything but their work.
pub(crate) fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let title = "Two workers in each program, with 1,000 streams: the busier one's share of its program's CPU";
    let results = compare(title, rig.rounds, ["relay %", "generator %"], &[("two workers", ())], |()| {
        let relay = Contender::Ours(&["--workers=2"]).start(rig, &Network::Loopback)?;
        let common = format!(
            "ramp_up = '1s'\nduration = '5s'\nworkers = 2\nrelay = {{ mode = 'external', control = '{}' }}",
            relay.control
        );
        let generator = rig.generate(&format!("{common}\n{}", calls(1000)), true)?;
        std::thread::sleep(Duration::from_millis(1500));
        let span = Duration::from_secs(2);
        let usages = [
            relay.process.usages(["relay-0", "relay-1"], span)?,
            generator.process.usages(["worker-0", "worker-1"], span)?,
        ];
        Ok(usages.map(|[first, second]| 100.0 * first.cores.max(second.cores) / (first.cores + second.cores)))
    })?;
    report.at_most("the busier of two relay workers, %", &results[0][0], 55.0);
    report.at_most("the busier of two generator workers, %", &results[0][1], 55.0);
    Ok(())
}
