//! What the UEs put on the wire, as others read it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::process::Command;

use super::*;

const ALL_KINDS: &str = "duration=3s private_calls.rate=10 private_calls.talk=200ms private_calls.contend=0.7 private_calls.preempt=0.3 \
    broadcast_calls.groups=1 broadcast_calls.members=3 sap_flood.rate=5";

#[test]
fn each_call_type_keeps_its_dscp_through_the_relay() {
    for (workload, dscp) in [("private_calls.dscp=10", 10), ("broadcast_calls.dscp=20", 20), ("sap_flood.dscp=30", 30)]
    {
        let outcome = Scenario::new("duration=200ms").set(workload).capture().run();
        let traffic = || outcome.packets.iter().filter(|packet| !packet.payload[0].is_ascii_digit());
        assert!(traffic().any(is_from_relay) && traffic().all(|packet| packet.dscp == dscp));
    }
}

/// Writes a capture of raw IPv4, and returns the given fields of the packets that match.
pub(super) fn tshark(packets: &[Packet], options: &[&str], filter: &str, fields: &[&str]) -> BTreeSet<String> {
    let mut capture = [0xA1B2_C3D4_u32, 0x0004_0002, 0, 0, 65_535, 101].map(u32::to_le_bytes).concat();
    for Packet { source, destination, payload, .. } in packets {
        let (IpAddr::V4(from), IpAddr::V4(to)) = (source.ip(), destination.ip()) else { panic!("IPv4 only") };
        let length = 28 + payload.len() as u16;
        capture.extend([0, 0, length.into(), length.into()].map(u32::to_le_bytes).concat());
        capture.extend([0x4500, length, 0, 0, 0xFF11, 0].map(u16::to_be_bytes).concat());
        capture.extend([from.octets(), to.octets()].concat());
        capture.extend([source.port(), destination.port(), length - 20, 0].map(u16::to_be_bytes).concat());
        capture.extend(payload);
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, capture).unwrap();
    let mut command = Command::new("tshark");
    command.arg("-r").arg(file.path()).args(options).args(["-Y", filter, "-T", "fields"]);
    let output = command.args(fields.iter().flat_map(|field| ["-e", field])).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(|line| line.trim().replace('\t', " ")).collect()
}

pub(super) const COMPLAINT: &str = "_ws.malformed || _ws.expert.severity >= warning";

pub(super) fn set<const N: usize>(lines: [&str; N]) -> BTreeSet<String> {
    lines.map(str::to_owned).into()
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_our_floor_control_and_sap() {
    let mut packets = Scenario::new(ALL_KINDS).capture().run().packets;
    packets.extend(Scenario::new(ALL_KINDS).set("private_calls.queueing=false").capture().run().packets);
    packets.retain(|packet| packet.payload[1] == 204 && packet.payload[0] >> 6 == 2 || packet.payload[0] == 0x20);
    packets.iter_mut().filter(|packet| packet.payload[0] == 0x20).for_each(|packet| packet.destination.set_port(9875));
    assert_eq!(tshark(&packets, &[], COMPLAINT, &["_ws.expert.message"]), set([]));
    let subtypes = tshark(&packets, &[], "rtcp.app.name == \"MCPT\"", &["rtcp.app.subtype"]);
    assert!(subtypes.is_superset(&set(["0", "1", "3", "4", "9"])), "{subtypes:?}");
    let broadcast = tshark(&packets, &[], "rtcp.app_data.mcptt.floor_ind == 0x4000", &["rtcp.app_data.mcptt.user_id"]);
    assert_eq!(broadcast, set(["sip:ue0@mcptt.test"]));
    let announcement = tshark(&packets, &[], "sap", &["sap.originating_source", "sdp.media.port", "udp.length"]);
    assert_eq!(announcement, set(["127.1.0.1 20000,20002 308"]));
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_our_voice_in_every_mode_and_both_packings() {
    for (octet_align, encoding) in [(false, "RFC 3267 BW-efficient"), (true, "RFC 3267 octet aligned")] {
        let run = |rate| {
            Scenario::new(&format!(
                "duration=50ms private_calls.rate=1 voice.bitrate={rate} voice.octet_align={octet_align}"
            ))
            .capture()
            .run()
        };
        let mut packets: Vec<_> = mcptt_codec::amr::FrameType::MODE_RATES
            .into_iter()
            .flat_map(|rate| run(rate).packets)
            .filter(is_rtp)
            .collect();
        packets.iter_mut().for_each(|packet| packet.destination.set_port(5004));
        let encoding = format!("amr.encoding.version:{encoding}");
        let options =
            ["-d", "udp.port==5004,rtp", "-d", "rtp.pt==97,amr", "-o", "amr.mode:Wideband AMR", "-o", &encoding];
        assert_eq!(tshark(&packets, &options, COMPLAINT, &["_ws.expert.message"]), set([]));
        let frames = tshark(&packets, &options, "amr", &["amr.wb.cmr", "amr.wb.toc.ft", "amr.toc.q"]);
        assert_eq!(frames, (0..9).map(|mode| format!("15 {mode} 1")).collect());
    }
}
