//! The XDP backend, on a link of its own making and on a named interface.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use super::*;

const ON_WIRE: &str = "--backend xdp --set ues.interface=wire";
const RELAY_ON_XDP: &str = "--interface 192.168.9.2 --listen-ng 192.168.9.2:2223 --allow-control 0.0.0.0/0 --xdp wire";

impl Lab {
    /// Both ends have two queues, and the generator's takes what XDP forwards.
    fn for_xdp(name: &str) -> Self {
        let lab = Self::with_queues(name, 2);
        lab.on(GENERATOR, "ethtool -K wire gro on");
        lab
    }

    /// Received and sent, by the interface's own count.
    fn packets_on_wire(&self) -> [u64; 2] {
        let links: Value = serde_json::from_str(&self.on(GENERATOR, "ip -s -j link show wire")).unwrap();
        ["rx", "tx"].map(|way| links[0]["stats64"][way]["packets"].as_u64().unwrap())
    }

    fn socket_at_target(&self, address: &str) -> UdpSocket {
        let namespace = std::fs::File::open(format!("/run/netns/{}", self.hosts[TARGET])).unwrap();
        let bind = || {
            nix::sched::setns(namespace, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
            UdpSocket::bind(address).unwrap()
        };
        std::thread::scope(|scope| scope.spawn(bind).join().unwrap())
    }
}

#[track_caller]
fn all_voice_came_by_xdp(summary: &Value) {
    let voice = counter(summary, "rtp_received");
    assert!(voice > 2000 && voice == counter(summary, "rtp_expected"), "{summary:#}");
    assert!(counter(summary, "packets_received_by_xdp") >= voice, "{summary:#}");
    assert!(counter(summary, "packets_sent_by_xdp") >= counter(summary, "rtp_sent") * 9 / 10, "{summary:#}");
}

#[test]
#[ignore = "needs root and the feature xdp"]
fn one_command_puts_generator_and_relay_on_a_private_link() {
    for keys in [
        "",
        "--set ues.first_address=fd00:1::1",
        "--set ues.addressing=shared",
        "--set ues.addressing=socket-per-ue --set relay.ports=per-leg",
    ] {
        let streams = "relay-under-test --set streams=100 --set duration=1s --unset thresholds";
        let summary = Bench::new().pass(&format!("{streams} --backend xdp --set relay.mode=embedded {keys}"));
        all_voice_came_by_xdp(&summary);
        assert_eq!([&summary["backend"], &summary["xdp"]["mode"]], ["xdp", "copy"]);
        assert!(!summary["notes"].to_string().contains("through sockets"), "{keys}: {summary:#}");
        let in_kernel = summary["relay_counters"]["packets_forwarded_in_kernel"].as_u64().unwrap();
        assert!(in_kernel >= counter(&summary, "rtp_received") * 9 / 10, "{keys}: {summary:#}");
    }
}

#[test]
#[ignore = "needs root and the feature xdp"]
fn every_built_in_profile_runs_on_a_private_link() {
    side_by_side(mcptt_loadgen::BUILT_IN, |&(name, _)| {
        let own_target = match name {
            // Its target cannot be embedded.
            "ue-under-test" => return,
            "relay-under-test" => "--set relay.mode=embedded",
            "server-under-test" => "--set sip.server=embedded",
            _ => "",
        };
        let bench = Bench::new();
        let mut running = bench.spawn(&format!("run {name} --backend xdp {own_target} {LENIENT} --out result"));
        running.await_second(1);
        running.signal("INT");
        running.finish();
        let summary: Value = serde_json::from_str(&bench.read("result/summary.json")).unwrap();
        assert_eq!(summary["backend"], "xdp");
        assert_eq!(["malformed", "rtp_changed"].map(|figure| counter(&summary, figure)), [0, 0], "{name}");
        assert_eq!(counter(&summary, "sip_large_by_tcp"), 0, "{name}");
        let has_relay = summary["relay_mode"] == "embedded";
        assert_eq!(counter(&summary, "packets_received_by_xdp") > 0, has_relay, "{name}: {summary:#}");
    });
}

#[test]
#[ignore = "needs root and the feature xdp"]
fn calls_groups_and_the_servers_floor_work_on_xdp() {
    did_everything(&Bench::new().pass(&format!("{SMALL_MIX} --backend xdp")));

    let keys = "--set duration=2s --set ramp_up=0 --set private_calls.rate=20 --set private_calls.hold=1s \
        --set private_calls.talk=300ms --set private_calls.pause=50ms --set ues.count=200 --unset thresholds";
    let summary = Bench::new().pass(&format!("on-network --backend xdp {keys}"));
    let relay = |name: &str| summary["relay_counters"][name].as_u64().unwrap();
    assert!(relay("floor_grants") > 40 && relay("packets_forwarded_in_kernel") > 400, "{summary:#}");
    assert!(counter(&summary, "rtp_lost") * 50 < counter(&summary, "rtp_received"), "{summary:#}");
}

#[test]
#[ignore = "needs root, iproute2, ethtool and the feature xdp"]
fn two_workers_on_two_queues_agree_with_the_interfaces_own_counts() {
    // With a single worker in user space, the relay's packets take a queue whoever they are for.
    for (relay, is_mixed_up) in [(RELAY_ON_XDP, false), (RELAY_ON_XDP.trim_end_matches("--xdp wire"), true)] {
        let lab = Lab::for_xdp("xdp-queues");
        let _relay = lab.relay_with(&format!("{relay} --set ports=per-leg"));
        let before = lab.packets_on_wire();
        let summary = lab.run(&format!("{STREAMS} {ROUTED} {ON_WIRE} --workers 2"));
        let after = lab.packets_on_wire();
        all_voice_came_by_xdp(&summary);
        assert_eq!([&summary["workers"], &summary["xdp"]["queues"]], [2, 2]);
        assert!(!is_mixed_up || counter(&summary, "packets_handed_over") > 1000, "{summary:#}");
        // The set-up's pings, ARP and IPv6's own packets are not in our counts.
        for (way, name) in ["packets_received_by_xdp", "packets_sent_by_xdp"].into_iter().enumerate() {
            let more = after[way] - before[way] - counter(&summary, name);
            assert!(more <= 30, "{name}: {more}");
        }
    }
}

#[test]
#[ignore = "needs root, iproute2, ethtool, tcpdump, tshark and the feature xdp"]
fn tshark_finds_every_checksum_right() {
    let ipv6_relay = "--interface fd00:9::2 --listen-ng [fd00:9::2]:2223 --allow-control ::/0 --xdp wire";
    let ipv6 = "--set ues.first_address=fd00:1::1 --set relay.control=[fd00:9::2]:2223";
    // tcpdump sees XDP's frames only at an end that has no program. First they are the generator's, and then the relay's.
    for (relay, keys, seen_at) in [
        (RELAY_ON_XDP.trim_end_matches("--xdp wire"), format!("{ROUTED} {ON_WIRE}"), TARGET),
        (ipv6_relay.trim_end_matches("--xdp wire"), format!("{ipv6} {ON_WIRE}"), TARGET),
        (RELAY_ON_XDP, ROUTED.to_owned(), GENERATOR),
        (ipv6_relay, ipv6.to_owned(), GENERATOR),
    ] {
        let lab = Lab::for_xdp("xdp-checksums");
        let _relay = lab.relay_with(relay);
        let mut run = lab.spawn(GENERATOR, &format!("{PROGRAM} run {STREAMS} {keys} {PATIENT} --set duration=20s"));
        run.await_second(2);
        lab.on(seen_at, "timeout 15 tcpdump -Z root -i wire -Q in -c 500 -w wire.pcap udp");
        let judge = "tshark -r wire.pcap -o udp.check_checksum:TRUE -o ip.check_checksum:TRUE -T fields \
            -e udp.checksum.status -e ip.checksum.status";
        let statuses = lab.on(seen_at, judge);
        assert_eq!(statuses.lines().count(), 500);
        assert!(statuses.split_whitespace().all(|status| status == "1"), "{keys}: {statuses}");
        run.signal("INT");
        run.finish();
    }
}

#[test]
#[ignore = "needs root, iproute2, ethtool and the feature xdp"]
fn planted_loss_and_delay_are_reported_at_their_true_size() {
    let lab = Lab::for_xdp("xdp-planted");
    let relay = lab.socket_at_target("192.168.9.2:7000");
    std::fs::write(lab.bench.path("pairs.csv"), "relay,listener\n192.168.9.2:7000,10.1.200.1:7002\n").unwrap();
    let keys =
        format!("--set relay.pairs=pairs.csv --set duration=3s --unset thresholds {ROUTED} {ON_WIRE} --pcap run.pcap");
    let run = lab.spawn(GENERATOR, &format!("{PROGRAM} run relay-under-test {keys} {PATIENT} --json"));
    let mut packet = [0; 2000];
    relay.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    relay.peek(&mut packet).unwrap();
    relay.set_read_timeout(Some(Duration::from_secs(2))).unwrap();

    // It drops every tenth packet, and holds each of the others for about 5 ms.
    let mut delays = Vec::new();
    let mut dropped = 0;
    while let Ok(length) = relay.recv(&mut packet) {
        if (delays.len() + dropped) % 10 == 9 {
            dropped += 1;
            continue;
        }
        let received = Instant::now();
        std::thread::sleep(Duration::from_millis(5));
        relay.send_to(&packet[..length], "10.1.200.1:7002").unwrap();
        delays.push(received.elapsed().as_micros() as f64);
    }
    let summary = run.finish().json();
    assert_eq!(["rtp_lost", "rtp_received"].map(|name| counter(&summary, name) as usize), [dropped, delays.len()]);
    assert!(dropped > 10 && counter(&summary, "packets_received_by_xdp") == delays.len() as u64);
    delays.sort_by(f64::total_cmp);
    let reported = summary["histograms"]["media_latency"]["p50_us"].as_f64().unwrap();
    assert!(reported >= 5000.0 && reported < delays[delays.len() / 2] + 3000.0, "{reported}");

    let analysis = lab.call("analyze run.pcap --json").json();
    assert!(counter(&analysis, "rtp_received") >= delays.len() as u64, "{analysis:#}");
}

#[test]
#[ignore = "needs root, iproute2, ethtool and the feature xdp"]
fn what_a_full_ring_drops_is_not_charged_to_the_relay() {
    let lab = Lab::for_xdp("xdp-ring");
    let _relay = lab.relay_with(RELAY_ON_XDP);
    // The relay's 399 copies of each packet come while the worker sleeps, and its ring has 64 frames.
    let group = "broadcast --set relay.mode=external --set relay.control=192.168.9.2:2223 --set duration=2s \
        --set broadcast_calls.groups=1 --set broadcast_calls.members=400 --set broadcast_calls.hold=1h --workers 1";
    let summary = lab.run(&format!("{group} {ROUTED} {ON_WIRE} --set tuning.socket_buffer=64k --set tuning.tick=10ms"));
    assert!(counter(&summary, "own_drops") > 1000, "{summary:#}");
    assert!(counter(&summary, "rtp_own_drops") > 0 && counter(&summary, "rtp_lost") == 0, "{summary:#}");
    assert_eq!(summary["verdict"], "invalid");
    says(&summary, "notes", "AF_XDP receive rings");
}

#[test]
#[ignore = "needs root, iproute2, ethtool, setpriv and the feature xdp"]
fn check_and_run_name_a_missing_capability_feature_or_queue_and_its_fix() {
    let lab = Lab::for_xdp("xdp-check");
    lab.on(GENERATOR, "ip link add bridge0 up type bridge");
    let unprivileged = "setpriv --bounding-set=-bpf,-sys_admin,-net_raw";
    for (prefix, keys, found, fix) in [
        (
            unprivileged,
            "",
            "lacks: cap_net_raw,cap_bpf",
            "setcap cap_net_admin,cap_net_raw,cap_ipc_lock,cap_perfmon,cap_bpf+ep",
        ),
        ("", "--set ues.interface=bridge0", "the driver of bridge0 runs no XDP programs", "name a card that does"),
        ("", "--workers 3", "each of the 3 workers needs a queue of its own, and wire has 2", "ethtool -L wire"),
    ] {
        let call = |command: &str| {
            lab.spawn(GENERATOR, &format!("{prefix} {PROGRAM} {command} {STREAMS} {ROUTED} {ON_WIRE} {keys}")).finish()
        };
        let checked = call("check").stdout;
        assert!(checked.contains(found) && checked.contains(fix), "{checked}");
        call("run").is_refusal(found);
    }
}

#[test]
#[ignore = "needs root, iproute2, nsenter and the feature xdp"]
fn what_the_relays_end_of_the_private_link_drops_is_an_own_drop() {
    let group = "broadcast --set duration=3s --set broadcast_calls.groups=1 --set broadcast_calls.members=50 \
        --set broadcast_calls.hold=1h --backend xdp";
    let bench = Bench::new();
    let mut run = bench.spawn(&format!("run {group} {LENIENT} --json"));
    run.await_second(1);
    // A veth drops what is too long for its other end. The main thread is in the generator's namespace.
    let namespace = format!("--net=/proc/{}/ns/net", run.0.id());
    let shrunk = Command::new("nsenter").arg(namespace).args("ip link set ues0 mtu 68".split(' ')).status();
    assert!(shrunk.unwrap().success());
    let summary = run.finish().json();
    assert!(counter(&summary, "rtp_own_drops") > 1000 && counter(&summary, "rtp_lost") == 0, "{summary:#}");
    says(&summary, "notes", "the driver of relay0");
}

#[test]
#[ignore = "needs root, iproute2, ethtool and the feature xdp"]
fn an_interface_that_the_packets_do_not_take_is_named() {
    let lab = Lab::for_xdp("xdp-astray");
    for host in [GENERATOR, TARGET] {
        lab.on(host, "ip link add spare up type veth peer name stub");
        lab.on(host, "ip link set stub up");
        lab.on(host, "ethtool -K stub gro on");
    }
    let program = PathBuf::from(PROGRAM).with_file_name("mcptt-relay");
    let astray = RELAY_ON_XDP.replace("wire", "spare");
    let mut relay = lab.spawn(TARGET, &format!("{} --workers 1 {astray}", program.display()));
    relay.await_line("192.168.9.2 is on wire");

    let keys = format!("{STREAMS} {ROUTED} --backend xdp --set ues.interface=spare --workers 1");
    let checked = lab.spawn(GENERATOR, &format!("{PROGRAM} check {keys}")).finish().stdout;
    assert!(checked.contains("leads through wire and not spare"), "{checked}");
    let summary = lab.run(&keys);
    says(&summary, "warnings", "leads through wire and not spare");
    says(&summary, "notes", "this run measured sockets");
}

#[test]
fn keys_that_xdp_cannot_honour_are_refused() {
    for (arguments, cause) in [
        ("relay-under-test --backend xdp", "name the interface that leads to the relay, or set relay.mode"),
        ("server-under-test --backend xdp", "name the interface that leads to the server"),
        ("ue-under-test --backend xdp", "name the interface that leads to the other equipment"),
        ("mixed --backend xdp --set ues.interface=eth1", "XDP cannot send from a loopback address"),
        ("mixed --backend xdp --set ues.first_address=198.51.100.1", "the private link itself has 198.51.100.1"),
        ("mixed --set ues.interface=eth1", "backend is not \"xdp\""),
    ] {
        Bench::new().call(&format!("check {arguments}")).is_refusal(cause);
    }
}
