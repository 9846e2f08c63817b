//! Real IP multicast, between two hosts that are network namespaces of the test's own making.

use crate::*;

/// Two hosts on one link. Each has an address there, and a range for its UEs that a local route makes its own.
pub struct Link([String; 2]);

impl Link {
    pub fn new(name: &str) -> Self {
        let link = Self([1, 2].map(|side| format!("mcptt-{name}-{}-{side}", std::process::id())));
        link.0.iter().for_each(|host| ip(&format!("netns add {host}")));
        ip(&format!("link add wire netns {} type veth peer name wire netns {}", link.0[0], link.0[1]));
        for (side, host) in (1..).zip(&link.0) {
            let other = 3 - side;
            for command in [
                "link set lo up".to_owned(),
                "link set wire up".to_owned(),
                format!("address add 10.{side}.0.1/8 dev wire"),
                format!("address add fd00:{side}::1/16 dev wire nodad"),
                format!("route add local 10.{side}.0.0/16 dev lo"),
                format!("-6 route add local fd00:{side}::/64 dev lo"),
                format!("-6 route add fd00:{other}::/64 via fd00:{other}::1 dev wire onlink"),
                "route add 224.0.0.0/4 dev wire".to_owned(),
            ] {
                ip(&format!("-n {host} {command}"));
            }
        }
        link
    }

    /// `side` is 1 or 2.
    pub fn command(&self, side: usize, program: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.0[side - 1], program]);
        command
    }

    /// Starts a generator on a profile's text, whose lines are separated by `;`.
    pub fn generate(&self, bench: &Bench, side: usize, profile: &str) -> Running {
        std::fs::write(bench.path(&format!("{side}.toml")), profile.replace(';', "\n")).unwrap();
        bench.spawn_as(self.command(side, PROGRAM), &format!("run {side}.toml {LENIENT} --json"))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.0.iter().for_each(|host| _ = Command::new("ip").args(["netns", "delete", host]).status());
    }
}

pub fn ip(arguments: &str) {
    assert!(Command::new("ip").args(arguments.split(' ')).status().unwrap().success(), "ip {arguments}");
}

#[track_caller]
pub fn passed(running: Running) -> Value {
    let finished = running.finish();
    assert_eq!(finished.code, 0, "{}{}", finished.stdout, finished.stderr);
    finished.json()
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn two_generators_hold_every_kind_of_group_call_over_ipv4_and_ipv6() {
    for (address, addressing) in
        [("10.SIDE.0.1", "address-per-ue"), ("fd00:SIDE::1", "address-per-ue"), ("10.SIDE.0.1", "shared")]
    {
        let (link, bench) = (Link::new("calls"), Bench::new());
        // 25 groups of each kind, where one socket could join only 20.
        let profile = |side: usize, originates: bool, seconds: u32| {
            let cycle = format!("groups = 25; members = 2; hold = '1s'; gap = '1h'; originate = {originates}");
            format!(
                "duration = '{seconds}s'; relay.mode = 'none'; groups.interface = 'wire'; voice.same_clock = true; \
                [ues]; first_address = '{}'; first_number = {side}0000; addressing = '{addressing}'; \
                [broadcast_calls]; {cycle}; [group_calls]; {cycle}; talk = '1h'; [sap_calls]; {cycle}; talk = '1h'; \
                [discovery]; groups = 1; members = 2; targets = 'group'; rate = {}; stop = '1s'",
                address.replace("SIDE", &side.to_string()),
                10 * u8::from(originates),
            )
        };
        let mut listening = link.generate(&bench, 2, &profile(2, false, 6));
        listening.await_progress();
        let (calling, listening) = (passed(link.generate(&bench, 1, &profile(1, true, 2))), passed(listening));
        for (name, at_caller, at_listener) in
            [("broadcast_joins", 25, 50), ("group_joins", 100, 100), ("discovery_responses", 10, 20)]
        {
            assert_eq!(
                [counter(&calling, name), counter(&listening, name)],
                [at_caller, at_listener],
                "{name} at {address}, {addressing}"
            );
        }
        let heard = counter(&listening, "rtp_from_outside") + counter(&listening, "rtp_ignored");
        assert!(
            heard >= 2 * counter(&calling, "rtp_sent") * 9 / 10 && samples(&listening, "media_latency") > 2000,
            "{listening:#}"
        );
        for summary in [&calling, &listening] {
            assert_eq!(
                ["rtp_duplicates", "rtp_lost", "malformed", "stray"].map(|name| counter(summary, name)),
                [0; 4],
                "{summary:#}"
            );
        }
    }
}

#[test]
#[ignore = "needs root and iproute2, for network namespaces"]
fn multicast_reaches_each_member_once_and_ipv6_calls_go_through_the_relay() {
    for address in ["10.1.0.1", "fd00:1::1"] {
        let profile = format!(
            "duration = '1500ms'; workers = 2; ues.first_address = '{address}'; groups.interface = 'wire'; private_calls.hold = '300ms'; \
            group_calls.groups = 30; group_calls.members = 4; broadcast_calls.groups = 30; broadcast_calls.members = 4"
        );
        let summary = passed(Link::new("once").generate(&Bench::new(), 1, &profile));
        assert_eq!(
            [counter(&summary, "deliveries"), counter(&summary, "calls_established")],
            [counter(&summary, "deliveries_offered"), 150]
        );
        assert!(
            summary["relay_counters"]["packets_forwarded"].as_u64().unwrap() > 1000
                && counter(&summary, "rtp_from_outside") == 0
        );
    }
}

#[test]
#[ignore = "needs root, iproute2 and ffmpeg"]
fn ffprobe_reads_our_announcement() {
    let (link, bench) = (Link::new("ffprobe"), Bench::new());
    let profile = "duration = '30s'; ues.first_address = '10.1.0.1'; groups.interface = 'wire'; voice.octet_align = true; \
        sap.interval = '200ms'; sap.bandwidth = '1M'; [sap_calls]; groups = 1; members = 2; hold = '1h'; talk = '1h'";
    let _announcing = link.generate(&bench, 1, profile);
    let probe = "20 ffprobe -v error -analyzeduration 500000 -select_streams a:0  \
        -show_entries stream=codec_name,sample_rate:format=format_name \
        -of csv=p=0 sap://239.255.255.255";
    let finished = bench.spawn_as(link.command(2, "timeout"), probe).finish();
    assert_eq!(finished.stdout, "amr_wb,16000\nsap\n", "{}", finished.stderr);
}

#[test]
#[ignore = "needs root, iproute2 and ffmpeg"]
fn ffmpegs_announcement_is_cached_and_its_unsigned_deletion_is_ignored() {
    let (link, bench) = (Link::new("ffmpeg"), Bench::new());
    let profile = "duration = '1min'; ues.first_address = '10.1.0.1'; groups.interface = 'wire'; groups.sap_address = '224.2.127.254'; \
        [sap_calls]; groups = 1; members = 1; originate = false";
    let mut listening = link.generate(&bench, 1, profile);
    listening.await_progress();
    let announce =
        "-nostdin -v error -re -f lavfi -i sine=duration=0.5 -c:a pcm_mulaw -ar 8000 -f sap sap://224.2.128.9";
    assert_eq!(bench.spawn_as(link.command(2, "ffmpeg"), announce).finish().code, 0);
    listening.signal("INT");
    let summary = listening.finish().json();
    let names = ["sap_sessions_cached", "sap_deletions_ignored", "sap_sessions_deleted", "malformed", "sap_sent"];
    assert_eq!(names.map(|name| counter(&summary, name)), [1, 1, 0, 0, 0]);
}
