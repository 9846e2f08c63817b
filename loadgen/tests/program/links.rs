//! A target on another host, across a real link: what the generator's own host drops, and what keeps the two apart.

mod xdp;

use crate::multicast::ip;
use crate::*;

const GENERATOR: usize = 0;
const TARGET: usize = 1;
const STREAMS: &str = "relay-under-test --set streams=100 --set duration=2s --set relay.control=192.168.9.2:2223";
const ROUTED: &str = "--set ues.first_address=10.1.0.1";
/// The machine may be busy, so lag is not judged. Drops are.
const PATIENT: &str = "--set validity.lag_p99=10s --set validity.lag_max=10s --set tuning.pin=false";
/// 100 streams are 3.5 Mbit/s.
const SLOW_QUEUE: &str = "tc qdisc add dev wire root tbf rate 2mbit burst 8k limit 8k";

/// Two network namespaces on a veth pair, set up as `docs/links.md` says.
struct Lab {
    hosts: [String; 2],
    bench: Bench,
}

impl Lab {
    fn new(name: &str) -> Self {
        Self::with_queues(name, 1)
    }

    fn with_queues(name: &str, queues: usize) -> Self {
        let hosts = ["generator", "target"].map(|host| format!("mcptt-{name}-{}-{host}", std::process::id()));
        let lab = Self { hosts, bench: Bench::new() };
        for host in &lab.hosts {
            ip(&format!("netns add {host}"));
        }
        let [near, far] =
            lab.hosts.each_ref().map(|host| format!("wire netns {host} numrxqueues {queues} numtxqueues {queues}"));
        ip(&format!("link add {near} type veth peer name {far}"));
        for host in [GENERATOR, TARGET] {
            lab.on(host, "ip link set lo up");
            lab.on(host, "sysctl -qw net.ipv6.conf.wire.accept_dad=0");
            lab.on(host, "ip link set wire up");
            lab.on(host, &format!("ip address add 192.168.9.{}/24 dev wire", host + 1));
            lab.on(host, &format!("ip address add fd00:9::{}/64 dev wire nodad", host + 1));
        }
        lab.on(GENERATOR, "ip route add local 10.1.0.0/16 dev lo");
        lab.on(GENERATOR, "ip route add local fd00:1::/64 dev lo");
        lab.on(TARGET, "ip route add 10.1.0.0/16 via 192.168.9.1");
        lab.on(TARGET, "ip route add fd00:1::/64 via fd00:9::1");
        lab
    }

    fn spawn(&self, host: usize, command: &str) -> Running {
        let mut inside = Command::new("ip");
        inside.args(["netns", "exec", &self.hosts[host]]);
        self.bench.spawn_as(inside, command)
    }

    #[track_caller]
    fn on(&self, host: usize, command: &str) -> String {
        let finished = self.spawn(host, command).finish();
        assert_eq!(finished.code, 0, "{command}: {}", finished.stderr);
        finished.stdout
    }

    /// `arguments` come after those that make it reachable.
    fn relay_with(&self, arguments: &str) -> Running {
        let program = PathBuf::from(PROGRAM).with_file_name("mcptt-relay");
        let mut relay = self.spawn(TARGET, &format!("{} --workers 1 --set pin=false {arguments}", program.display()));
        relay.await_line("listening for ng");
        relay
    }

    fn relay(&self) -> Running {
        self.relay_with(
            "--interface 192.168.9.2 --listen-ng 192.168.9.2:2223 --listen-sip 192.168.9.2 --allow-control 0.0.0.0/0",
        )
    }

    fn rtpengine(&self, arguments: &str) -> Running {
        let command = "rtpengine -f -E --config-file=none --table=-1 --num-threads=1 --interface=192.168.9.2";
        let mut rtpengine = self.spawn(TARGET, &format!("{command} --listen-ng=192.168.9.2:2223 {arguments}"));
        rtpengine.await_line("Startup complete");
        let mut log = rtpengine.0.stderr.take().unwrap();
        std::thread::spawn(move || std::io::copy(&mut log, &mut std::io::sink()));
        rtpengine
    }

    fn call(&self, arguments: &str) -> Finished {
        self.spawn(GENERATOR, &format!("{PROGRAM} {arguments}")).finish()
    }

    fn run(&self, profile: &str) -> Value {
        self.call(&format!("run {profile} {PATIENT} --json")).json()
    }

    /// By tc's own count.
    fn queue_drops(&self, host: usize) -> u64 {
        let queues: Value = serde_json::from_str(&self.on(host, "tc -s -j qdisc show dev wire")).unwrap();
        queues.as_array().unwrap().iter().map(|queue| queue["drops"].as_u64().unwrap()).sum()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        for host in &self.hosts {
            _ = Command::new("ip").args(["netns", "delete", host]).status();
        }
    }
}

#[track_caller]
fn says(summary: &Value, field: &str, text: &str) {
    assert!(summary[field].to_string().contains(text), "{field} lacks {text:?}: {:#}", summary[field]);
}

/// The kernel's own packets, such as router solicitations, meet the same queue outside the run.
#[track_caller]
fn is_about(ours: u64, kernels: u64) {
    assert!(kernels > 500 && ours.abs_diff(kernels) <= 10, "{ours}, where tc has {kernels}");
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn what_our_own_queue_drops_is_not_charged_to_the_relay() {
    let lab = Lab::new("own-queue");
    let _relay = lab.relay();
    lab.on(GENERATOR, SLOW_QUEUE);
    let summary = lab.run(&format!("{STREAMS} {ROUTED}"));
    is_about(counter(&summary, "own_drops"), lab.queue_drops(GENERATOR));
    assert!(counter(&summary, "rtp_lost") == 0 && counter(&summary, "rtp_own_drops") > 500, "{summary:#}");
    assert_eq!(summary["verdict"], "invalid");
    says(&summary, "notes", "the transmit queue of wire");
    assert!(!summary["notes"].to_string().contains("buffers"), "no socket overflowed: {:#}", summary["notes"]);
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn the_queue_below_a_bridge_is_ours_too() {
    let lab = Lab::new("bridge");
    for command in [
        "ip address flush dev wire",
        "ip link add bridge0 type bridge",
        "ip link set wire master bridge0",
        "ip link set bridge0 up",
        "ip address add 192.168.9.1/24 dev bridge0",
        SLOW_QUEUE,
    ] {
        lab.on(GENERATOR, command);
    }
    let _relay = lab.relay();
    let summary = lab.run(&format!("{STREAMS} {ROUTED}"));
    is_about(counter(&summary, "own_drops"), lab.queue_drops(GENERATOR));
    assert_eq!(counter(&summary, "rtp_lost"), 0);
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn a_long_wait_in_our_own_queue_is_not_the_relays_latency() {
    let lab = Lab::new("long-queue");
    let _relay = lab.relay();
    lab.on(GENERATOR, "tc qdisc add dev wire root tbf rate 2mbit burst 8k limit 10m");
    let run = format!("run {STREAMS} {ROUTED} --set voice.loss_timeout=5s --set relay.timeout=10s");
    let summary = lab.call(&format!("{run} --set validity.lag_p99=150ms --set validity.lag_max=10s --json")).json();
    assert_eq!(lab.queue_drops(GENERATOR), 0);
    says(&summary, "reasons", "in this host's transmit queue on wire");
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn the_relay_counts_what_its_own_queue_drops_and_the_run_charges_it_with_that() {
    let lab = Lab::new("relay-queue");
    let relay = lab.relay();
    lab.on(TARGET, SLOW_QUEUE);
    let summary = lab.run(&format!("{STREAMS} {ROUTED}"));
    assert!(summary["verdict"] == "fail" && counter(&summary, "own_drops") == 0, "{summary:#}");
    assert!(counter(&summary, "rtp_lost") > 500);
    relay.signal("INT");
    let counters = relay.finish().stdout;
    let dropped = counters.lines().find_map(|line| line.strip_prefix("dropped_by_host_sending ")).unwrap();
    is_about(dropped.parse().unwrap(), lab.queue_drops(TARGET));
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn our_own_firewall_is_named_when_it_drops_voice() {
    let lab = Lab::new("firewall");
    let _relay = lab.relay();
    let rule = "udp sport 30000-40000 numgen inc mod 10 == 0 drop";
    lab.on(GENERATOR, &format!("nft table ip t {{ chain c {{ type filter hook input priority 0; {rule}; }}; }}"));
    let summary = lab.run(&format!("{STREAMS} {ROUTED}"));
    let notes = summary["notes"].to_string();
    let (before, _) = notes.split_once(" incoming packets in its IP layer").expect(&notes);
    let dropped: u64 = before.rsplit(' ').next().unwrap().replace(',', "").parse().unwrap();
    // The count is of the whole IP layer, so it can hold more than the voice.
    let lost = counter(&summary, "rtp_lost");
    assert!(lost > 500 && (lost..lost * 5 / 4).contains(&dropped), "{lost} lost, {dropped} dropped");
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn voice_that_our_own_egress_rule_drops_makes_the_run_invalid() {
    let lab = Lab::new("egress");
    let _relay = lab.relay();
    let rule = "type filter hook egress device wire priority 0; udp dport 30000-40000 numgen inc mod 10 == 0 drop;";
    std::fs::write(lab.bench.path("rules"), format!("table netdev t {{ chain c {{ {rule} }}; }}\n")).unwrap();
    lab.on(GENERATOR, "nft -f rules");
    let summary = lab.run(&format!("{STREAMS} {ROUTED}"));
    assert_eq!(summary["verdict"], "invalid");
    says(&summary, "notes", "outgoing UDP packets that are not in own_drops");
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn a_dropped_send_with_offload_is_not_taken_for_one_datagram() {
    let lab = Lab::new("offload");
    lab.on(GENERATOR, "tc qdisc add dev wire root tbf rate 2mbit burst 30k limit 30k");
    let flood = "duration = '1s'\n[sap_flood]\ntarget = '192.168.9.2'\nrate = 3000\narrivals = 'burst'\n";
    std::fs::write(lab.bench.path("flood.toml"), flood).unwrap();
    let summary = lab.run(&format!("flood.toml {ROUTED} --set validity.own_drops=20%"));
    assert!(counter(&summary, "own_drops") < 600, "the kernel counts sends: {summary:#}");
    says(&summary, "reasons", "may have dropped up to");
    says(&summary, "notes", "set tuning.segmentation = false");
}

#[test]
#[ignore = "needs root, iproute2 and rtpengine"]
fn rtpengine_on_another_host_passes_and_its_process_is_known() {
    let lab = Lab::new("rtpengine");
    let rtpengine = lab.rtpengine("--log-level=6");
    let pid = format!("--set relay.pid={}", rtpengine.0.id());
    let streams = lab.run(&format!("{STREAMS} {ROUTED} {pid} --unset thresholds.media_latency.p99"));
    assert!(streams["verdict"] == "pass" && streams["relay_process"]["pid"] == rtpengine.0.id(), "{streams:#}");
    assert_eq!(streams["warnings"], serde_json::json!([]));
    let external = "--set relay.mode=external --set relay.control=192.168.9.2:2223 --set groups.via=unicast";
    let mixed = lab.run(&format!("{SMALL_MIX} {ROUTED} {external} --set thresholds.rtp_loss=1%"));
    assert_eq!(mixed["verdict"], "pass", "{mixed:#}");
    did_everything(&mixed);
    assert_eq!(counter(&streams, "relay_sessions_forgotten") + counter(&mixed, "relay_sessions_forgotten"), 0);

    let local = std::process::id();
    lab.call(&format!("run {STREAMS} {ROUTED} --set relay.pid={local}")).is_refusal("is on another host");
    let stored = format!("streams = 2\nduration = '200ms'\n[relay]\nmode = 'external'\npid = {local}\n");
    std::fs::write(lab.bench.path("stored.toml"), stored).unwrap();
    let summary = lab.run(&format!("stored.toml {ROUTED} --set relay.control=192.168.9.2:2223"));
    says(&summary, "warnings", "is on another host");
    assert!(summary["relay_process"].is_null());
}

#[test]
#[ignore = "needs root, iproute2 and rtpengine"]
fn a_call_that_rtpengine_has_timed_out_is_explained() {
    let lab = Lab::new("timeout");
    let _rtpengine = lab.rtpengine("--log-level=6 --timeout=1");
    let profile =
        "duration = '5s'\n[private_calls]\nrate = 2\nstop = '1s'\nhold = '1h'\ntalk = '200ms'\npause = '1h'\n";
    std::fs::write(lab.bench.path("silent.toml"), profile).unwrap();
    let summary = lab.run(&format!("silent.toml {ROUTED} --set relay.mode=external --set relay.control=192.168.9.2"));
    assert_eq!(counter(&summary, "relay_sessions_forgotten"), 2);
    says(&summary, "notes", "had timed them out");
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn fragments_that_a_firewall_drops_are_named() {
    let lab = Lab::new("fragments");
    let _server = lab.relay();
    let calls = format!(
        "on-network {ROUTED} --set sip.server=192.168.9.2 --set ues.count=20 --set private_calls.rate=4 \
        --set duration=500ms --set drain=1s --set private_calls.manual=0 --unset thresholds"
    );
    assert!(!lab.run(&calls)["notes"].to_string().contains("fragments"));
    let rule = "type filter hook prerouting priority -450; ip frag-off & 0x3fff != 0 drop;";
    std::fs::write(lab.bench.path("rules"), format!("table ip t {{ chain c {{ {rule} }}; }}\n")).unwrap();
    lab.on(TARGET, "nft -f rules");
    let on_udp = lab.run(&format!("{calls} --set sip.max_udp=none"));
    says(&on_udp, "notes", "were sent as IP fragments, since the MTU is 1500");
    assert_eq!(counter(&lab.run(&format!("{calls} --set sip.transport=tcp")), "calls_established"), 2);
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn a_routed_prefix_takes_one_neighbour_entry_and_addresses_on_the_link_are_warned_of() {
    let lab = Lab::new("neighbours");
    let _server = lab.relay();
    let registering =
        "on-network --set sip.server=192.168.9.2 --set ues.count=1200 --set duration=100ms --unset thresholds";
    let routed = lab.run(&format!("{registering} {ROUTED}"));
    assert_eq!(counter(&routed, "sip_registrations"), 1200);
    // The host's own ARP request may bear the address of the UE whose packet caused it.
    assert!(lab.on(TARGET, "ip -4 neigh").lines().count() <= 2);
    assert!(!routed["notes"].to_string().contains("neighbour"));

    lab.on(GENERATOR, "ip address add 10.1.255.1/16 dev wire");
    let advice = "ip route add 10.1.0.0/21 via 192.168.9.1";
    assert!(lab.call(&format!("check {registering} {ROUTED}")).stdout.contains(advice));
    says(&lab.run(&format!("{registering} {ROUTED}")), "notes", "1,200 neighbour entries");
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn ipv6_works_with_a_routed_prefix_and_the_missing_route_is_named() {
    let lab = Lab::new("ipv6");
    let _relay = lab.relay_with("--interface fd00:9::2 --listen-ng [fd00:9::2]:2223 --allow-control fd00::/16");
    let streams = "relay-under-test --set streams=10 --set duration=300ms --set relay.control=[fd00:9::2]:2223";
    let routed = lab.run(&format!("{streams} --set ues.first_address=fd00:1::1"));
    assert!(counter(&routed, "rtp_received") > 100 && counter(&routed, "rtp_lost") == 0, "{routed:#}");

    let hasty = format!("run {streams} --set relay.timeout=500ms");
    lab.on(GENERATOR, "ip route add local fd00:9::1:0/112 dev lo");
    let on_link = lab.call(&format!("{hasty} --set ues.first_address=fd00:9::1:1"));
    on_link.is_refusal("answers no IPv6 neighbour discovery");
    on_link.is_refusal("ip route add fd00:9::1:0/123 via fd00:9::1");
    lab.on(TARGET, "ip route delete fd00:1::/64");
    lab.call(&format!("{hasty} --set ues.first_address=fd00:1::1"))
        .is_refusal("ip route add fd00:1::/123 via fd00:9::1");
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn a_target_that_cannot_be_reached_is_told_from_one_that_is_not_running() {
    let lab = Lab::new("absent");
    let streams = format!("relay-under-test {ROUTED} --set relay.timeout=500ms");
    lab.call(&format!("run {streams} --set relay.control=192.168.9.3")).is_refusal("answers ARP");
    lab.call(&format!("run {streams} --set relay.control=192.168.8.2")).is_refusal("no route to 192.168.8.2");
    let foreign = lab.call("check relay-under-test --set ues.first_address=10.2.0.1 --set relay.control=192.168.9.2");
    assert!(foreign.stdout.contains("fix: ip route add local 10.2.0.0/23 dev lo"), "{}", foreign.stdout);
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn a_relay_with_its_media_on_loopback_is_refused_or_warned_of_on_both_hosts() {
    let lab = Lab::new("loopback-media");
    let settings = "listen_ng = '192.168.9.2:2223'\nallow_control = '10.1.0.0/16'\n";
    std::fs::write(lab.bench.path("relay.toml"), settings).unwrap();
    let program = PathBuf::from(PROGRAM).with_file_name("mcptt-relay");
    let flags = "--listen-ng 192.168.9.2:2223 --allow-control 10.1.0.0/16";
    lab.spawn(TARGET, &format!("{} {flags}", program.display())).finish().is_refusal("set interface");
    let mut relay = lab.spawn(TARGET, &format!("{} --config relay.toml --workers 1", program.display()));
    assert!(relay.await_line("warning").contains("set interface"));
    relay.await_line("listening for ng");
    let summary = lab.run(&format!("{STREAMS} {ROUTED} --set streams=2 --set duration=300ms"));
    says(&summary, "warnings", "gives the loopback address 127.0.0.1");
}
