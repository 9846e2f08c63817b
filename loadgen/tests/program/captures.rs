//! `--pcap`, `analyze` and the dissector.

mod streams;

use crate::multicast::{Link, passed};
use crate::*;

/// The calls stop coming well before the load ends, so that a busy host still places them all.
const DIRECT: &str = "private-calls --set relay.mode=none --set duration=1500ms --set ramp_up=0 \
    --set private_calls.stop=1s --set private_calls.rate=40 --set private_calls.hold=400ms \
    --set private_calls.talk=100ms --set private_calls.pause=50ms --set private_calls.manual=50% --set private_calls.answer=200ms \
    --set private_calls.reject=30% --set private_calls.no_answer=0 --set tuning.segmentation=false --unset thresholds";

#[track_caller]
fn agree(run: &Value, analysis: &Value) {
    for name in ["calls_planned", "calls_established", "calls_failed_rejected"] {
        assert!(
            counter(run, name) > 0 && counter(run, name) == counter(analysis, name),
            "{name}: {}",
            counter(analysis, name)
        );
    }
    assert_eq!([counter(analysis, "rtp_received"), counter(analysis, "rtp_lost")], [counter(run, "rtp_sent"), 0]);
    assert_eq!(samples(run, "call_setup"), samples(analysis, "call_setup"));
    assert!(samples(analysis, "wire_drift_t1") > 0 && samples(analysis, "floor_access") > 0);
    assert_eq!(analysis["wire"]["examples"], serde_json::json!({}));
}

#[test]
fn a_runs_own_capture_gives_its_counts_again() {
    let bench = Bench::new();
    let run = bench.pass(&format!("{DIRECT} --pcap all.pcap"));
    agree(&run, &bench.call("analyze all.pcap --json --out analysis").json());
    assert!(bench.read("analysis/intervals.csv").lines().count() > 1);
    let ladders: String =
        (1..10).map(|number| bench.call(&format!("analyze all.pcap --ladder {number}")).stdout).collect();
    assert!(
        ["SETUP REQUEST", "<---", " ACCEPT ACK ", "Floor Granted", "RTP × "].iter().all(|rung| ladders.contains(rung)),
        "{ladders}"
    );
    bench.call("analyze all.pcap --ladder 999").is_refusal("there is no call 999");
    bench.call(&format!("run {DIRECT} --pcap all.pcap")).is_refusal("the file is there already");
    bench.call("analyze analysis/intervals.csv").is_refusal("it is not a pcap or pcapng file");

    let capped =
        bench.pass(&format!("{DIRECT} --pcap few.pcap --set pcap.max_bytes=5000 --set pcap.signalling_only=true"));
    assert!(
        capped["notes"].to_string().contains("pcap.max_bytes")
            && bench.path("few.pcap").metadata().unwrap().len() <= 5000
    );
    assert_eq!(counter(&bench.call("analyze few.pcap --json").json(), "rtp_received"), 0);
}

/// A SETUP REQUEST at 0, 55 and 110 ms, each in two fragments.
fn fragments(ipv6: bool) -> Vec<(u32, Vec<u8>)> {
    let udp = b"\x22\x69\x22\x69\x00\x20\x00\x00\x08\x00\x07\x00\x05\x00\x05sip:a\x00\x05sip:b\x00\x03v=0";
    let fragment = |id: u8, second: bool| {
        let (part, more) = (&udp[usize::from(second) * 16..][..16], u8::from(!second));
        let header = match ipv6 {
            true => [
                &[0x60, 0, 0, 0, 0, 24, 44, 64][..],
                &[1; 16],
                &[2; 16],
                &[17, 0, 0, (1 - more) * 16 + more, 0, 0, 0, id],
            ]
            .concat(),
            false => vec![0x45, 0, 0, 36, 0, id, more << 5, (1 - more) * 2, 64, 17, 0, 0, 127, 0, 0, 1, 127, 0, 0, 2],
        };
        (u32::from(id) * 55_000, [&header, part].concat())
    };
    (0..3).flat_map(|id| [fragment(id, true), fragment(id, false)]).collect()
}

#[test]
fn every_form_of_capture_is_read() {
    let bench = Bench::new();
    for (number, ipv6) in (0..20).map(|number| (number, number % 2 == 1)) {
        let protocol: &[u8] = if ipv6 { b"\x86\xDD" } else { b"\x08\x00" };
        let (link, header) = [
            (1, [&[0; 12], protocol].concat()),
            (1, [&[0; 12][..], b"\x81\x00\x00\x05", protocol].concat()),
            (113, [&[0; 14], protocol].concat()),
            (276, [protocol, &[0; 18]].concat()),
            (101, vec![]),
        ][number % 5]
            .clone();
        let (is_big, is_ng, nanos) = (number % 4 < 2, number >= 10, number % 3 == 0 && number < 10);
        let words = |words: &[u32]| {
            words
                .iter()
                .flat_map(|word| if is_big { word.to_be_bytes() } else { word.to_le_bytes() })
                .collect::<Vec<_>>()
        };
        let halves = |first: u32, second: u32| if is_big { first << 16 | second } else { second << 16 | first };
        let mut file = match is_ng {
            true => {
                words(&[0x0A0D_0D0A, 28, 0x1A2B_3C4D, halves(1, 0), !0, !0, 28, 1, 20, halves(link, 0), 65_535, 20])
            }
            false => words(&[if nanos { 0xA1B2_3C4D } else { 0xA1B2_C3D4 }, halves(2, 4), 0, 0, 65_535, link]),
        };
        for (micros, packet) in fragments(ipv6) {
            let mut frame = [&header[..], &packet].concat();
            let (length, block) = (frame.len() as u32, 32 + frame.len().next_multiple_of(4) as u32);
            if is_ng {
                frame.resize(block as usize - 32, 0);
                file.extend([words(&[6, block, 0, 0, micros, length, length]), frame, words(&[block])].concat());
            } else {
                file.extend([words(&[9, micros * if nanos { 1000 } else { 1 }, length, length]), frame].concat());
            }
        }
        file.extend(words(&[6, 64]));
        std::fs::write(bench.path("capture"), file).unwrap();
        let summary = bench.call("analyze capture --json").json();
        let timer = &summary["wire"]["ues"]["sip:a"]["timers"]["t1"];
        assert_eq!(
            (timer["drift_p50_us"].as_f64(), timer["late"].as_u64()),
            (Some(15_000.0), Some(2)),
            "{number}: {}",
            summary["error"]
        );
        assert!(summary["notes"][0].as_str().unwrap().contains("cut off"));
    }
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_back_the_fields_with_our_dissector() {
    let bench = Bench::new();
    let extra = "--set ues.count=600 --set discovery.rate=20 --set broadcast_calls.groups=1 --set private_calls.rate=10 --set private_calls.hold=200ms";
    bench.pass(&format!("group-calls --set duration=2s --set group_calls.hold=600ms --set group_calls.alert=1 --set pcap.signalling_only=true {extra} --unset thresholds --pcap run.pcap"));
    let read = |filter: &str, fields: &str| {
        let flags = format!(
            "-X lua_script:{}/../wireshark/mcptt.lua -o udp.try_heuristic_first:true -r run.pcap -T fields -Y {filter} -e {}",
            env!("CARGO_MANIFEST_DIR"),
            fields.replace(' ', " -e ")
        );
        bench.spawn_as(Command::new("tshark"), &flags).finish().stdout.replace('\t', " ")
    };
    assert!(
        read("monp.type==8", "monp.caller monp.callee monp.call_type sdp.connection_info.address")
            .starts_with("sip:ue0@mcptt.test sip:ue1@mcptt.test 5 127.0.0.1\n")
    );
    assert!(read("monp.type==2", "monp.refresh monp.call_type monp.group").starts_with("2000 1 sip:"));
    assert!(
        read("mcdisc.type==2", "mcdisc.lifetime mcdisc.user mcdisc.ipv4")
            .starts_with("30000 sip:ue0@mcptt.test 127.1.0.1\n")
    );
    assert!(read("monp.type==17", "monp.originator").starts_with("sip:ue"));
    assert_eq!(read("(monp||mcdisc)&&(_ws.malformed||_ws.lua.error||_ws.expert.severity>=error)", "frame.number"), "");
}

#[test]
#[ignore = "needs root, iproute2 and tcpdump"]
fn one_host_calls_another_and_tcpdump_sees_the_same() {
    ["address-per-ue", "socket-per-ue", "shared"].into_iter().for_each(call_another_host);
}

fn call_another_host(addressing: &str) {
    let (link, bench) = (Link::new("tested"), Bench::new());
    let mut tcpdump =
        bench.spawn_as(link.command(1, "tcpdump"), "-i any -U --immediate-mode -B 32768 -Z root -w seen.pcap udp");
    tcpdump.await_line("listening on");
    let common = "tuning.segmentation=false;private_calls.talk='100ms';private_calls.pause='50ms';private_calls.hold='400ms';ues.count=40;ues.port=8809;private_calls.manual=0.5";
    let answering = "duration='1min';ues.first_address='10.2.0.1';ues.first_number=100;private_calls.rate=0;private_calls.answer_others=true;private_calls.answer='200ms';private_calls.reject=0.7";
    let mut callee = link.generate(&bench, 2, &format!("{common};{answering}"));
    callee.await_progress();
    let list: String =
        (0..40).map(|number| format!("sip:ue{}@mcptt.test,10.2.0.{}\n", 100 + number, 1 + number)).collect();
    std::fs::write(bench.path("ues.csv"), format!("user_id,address\n{list}")).unwrap();
    let caller = passed(link.generate(
        &bench,
        1,
        &format!(
            "{common};ues.addressing='{addressing}';duration='1s';ues.first_address='10.1.0.1';private_calls.rate=40;private_calls.callees='ues.csv'"
        ),
    ));
    callee.signal("INT");
    let callee = callee.finish().json();
    assert_eq!(
        [counter(&callee, "incoming_calls"), counter(&callee, "incoming_calls_established")],
        [40, counter(&caller, "calls_established")]
    );
    assert!(
        counter(&caller, "rtp_from_outside") > 0
            && counter(&caller, "wire_findings") + counter(&callee, "wire_findings") == 0
    );
    tcpdump.signal("TERM");
    tcpdump.finish();
    let mut both = caller.clone();
    both["counters"]["rtp_sent"] = (counter(&caller, "rtp_sent") + counter(&callee, "rtp_sent")).into();
    agree(&both, &bench.call("analyze seen.pcap --json").json());
}
