//! What a relayed packet and a group's copy cost the whole machine, across a veth pair.

use std::time::Duration;

use crate::fan_out::{COPIES_PER_SECOND, GROUPS};
use crate::network::{Network, ON_XDP, RELAY_ON_XDP};
use crate::relay_cost::{Load, STEADY_TIME, calls};
use crate::relays::Contender;
use crate::report::{Report, compare};
use crate::rig::{Rig, version};
use crate::{Result, machine};

const FIGURES: [&str; 6] = ["machine µs/packet", "relay µs/packet", "XDP program µs", "p50 µs", "p99 µs", "loss %"];
const OURS_ON_XDP: Contender = Contender::Ours(&[RELAY_ON_XDP]);

pub(crate) fn cost(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [
        ("generator and mcptt-relay on XDP", (ON_XDP, OURS_ON_XDP)),
        ("generator on XDP, rtpengine", (ON_XDP, Contender::Rtpengine)),
        ("generator on XDP, nftables NAT", (ON_XDP, Contender::Nat)),
        ("generator on XDP, mcptt-relay on sockets", (ON_XDP, Contender::Ours(&[]))),
        // The same slack as on XDP, where it is the default.
        ("both on sockets", ("tuning.slack = '200us'", Contender::Ours(&[]))),
    ];
    let peer = version("rtpengine", "--version", "rtpengine-daemon")?;
    let title = format!("Relaying 2,000 streams of 50 packets/s across veth (rtpengine {peer}, in user space)");
    let results = compare(&title, rig.rounds, FIGURES, &contenders, |&(keys, contender)| {
        carry(rig, contender, &format!("{keys}\n{}", calls(2000)), 100_000.0)
    })?;
    let [ours, rtpengine, nat, _, sockets] = &results[..] else { unreachable!("there are five contenders") };
    report.at_least("the machine's CPU per packet with rtpengine over that on XDP", &rtpengine[0].over(&ours[0]), 3.0);
    report.at_least("the same with our sockets on both sides", &sockets[0].over(&ours[0]), 2.5);
    report.at_least("the same with nftables NAT", &nat[0].over(&ours[0]), 1.0);
    report.at_least("rtpengine's CPU per packet over the XDP program's run time", &rtpengine[1].over(&ours[2]), 20.0);
    Ok(())
}

pub(crate) fn fan_out(rig: &Rig, report: &mut Report) -> Result<()> {
    let contenders = [
        ("mcptt-relay on XDP", OURS_ON_XDP),
        ("bare loop", Contender::Bare(&["0", "100"])),
        ("mcptt-relay on sockets", Contender::Ours(&[])),
    ];
    let title = "Copying 20 talkers to 99 listeners each across veth, to a generator on XDP. A packet is one copy";
    let results = compare(title, rig.rounds, FIGURES, &contenders, |&contender| {
        carry(rig, contender, &format!("{ON_XDP}\n{GROUPS}"), COPIES_PER_SECOND)
    })?;
    report.at_least("our copies per CPU second on XDP over the bare loop's", &results[1][1].over(&results[0][1]), 2.5);
    Ok(())
}

/// Returns the [`FIGURES`]. `packets` is how many the listeners of `load` should get in a second.
fn carry(rig: &Rig, contender: Contender, load: &str, packets: f64) -> Result<[f64; 6]> {
    let network = Network::veth(1)?;
    let relay = contender.start(rig, &network)?;
    let load = Load::until_steady(rig, &network, &relay, load)?;
    let (machine_cores, usage) = std::thread::scope(|scope| {
        let machine = scope.spawn(|| machine::busy_cores(STEADY_TIME).map_err(|error| error.to_string()));
        let usage = relay.process.usage(STEADY_TIME);
        (machine.join().expect("reading /proc does not panic"), usage)
    });
    let program = machine::xdp_program_micros(Duration::from_secs(1))?;
    let steady = load.finish(packets)?;
    let for_each_packet = |cores: f64| cores * 1e6 / steady.arrived_per_s;
    Ok([
        for_each_packet(machine_cores?),
        for_each_packet(usage?.cores),
        program,
        steady.p50_us,
        steady.p99_us,
        steady.loss_percent,
    ])
}
