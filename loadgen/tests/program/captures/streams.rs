//! What `analyze` makes of RTP streams, and of what only looks like one.

use crate::*;

/// When it is captured in microseconds, the port that it goes to at 192.0.2.2, and its payload.
type Datagram = (u64, u16, Vec<u8>);

const VOICE_PORT: u16 = 4000;

fn rtp(payload_type: u8, sequence: u64, timestamp: u64, payload: &[u8]) -> Vec<u8> {
    let numbers = [&(sequence as u16).to_be_bytes()[..], &(timestamp as u32).to_be_bytes()].concat();
    [&[0x80, payload_type], &numbers[..], &[0, 0, 0, 7], payload].concat()
}

/// Evenly paced frames of 20 ms.
fn voice(payload_type: u8, ticks: u64, numbers: impl IntoIterator<Item = u64>) -> Vec<Datagram> {
    let frame = |number: u64| (20_000 * number, VOICE_PORT, rtp(payload_type, number, ticks * number, &[0xD5; 160]));
    numbers.into_iter().map(frame).collect()
}

fn sdp(encoding: &str) -> String {
    format!(
        "v=0\r\no=- 1 1 IN IP4 192.0.2.2\r\ns=-\r\nc=IN IP4 192.0.2.2\r\nt=0 0\r\nm=audio {VOICE_PORT} RTP/AVP 96\r\n\
         a=rtpmap:96 {encoding}\r\n"
    )
}

fn invite(call_id: &str, encoding: &str) -> Vec<u8> {
    let headers = "Via: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\nFrom: <sip:a@x>;tag=1\r\nTo: <sip:b@x>\r\n\
        CSeq: 1 INVITE\r\nContent-Type: application/sdp";
    format!("INVITE sip:b@x SIP/2.0\r\nCall-ID: {call_id}\r\n{headers}\r\n\r\n{}", sdp(encoding)).into()
}

fn block(kind: u32, body: &[u8]) -> Vec<u8> {
    let length = (12 + body.len() as u32).to_le_bytes();
    [&kind.to_le_bytes(), &length, body, &length].concat()
}

/// Options of eight octets, by their codes.
fn options(counts: &[(u16, u64)]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (code, count) in counts {
        bytes.extend([&code.to_le_bytes()[..], &[8, 0], &count.to_le_bytes()].concat());
    }
    bytes.extend([0; 4]);
    bytes
}

fn packet_block((micros, port, payload): &Datagram, counts: &[(u16, u64)]) -> Vec<u8> {
    let length = 28 + payload.len() as u16;
    let mut body =
        [0, (micros >> 32) as u32, *micros as u32, length.into(), length.into()].map(u32::to_le_bytes).concat();
    body.extend([0x4500, length, 0, 0, 0x4011, 0, 0xC000, 0x0201, 0xC000, 0x0202].map(u16::to_be_bytes).concat());
    body.extend([6000, *port, length - 20, 0].map(u16::to_be_bytes).concat());
    body.extend(payload);
    body.resize(body.len().next_multiple_of(4), 0);
    body.extend(options(counts));
    block(6, &body)
}

fn statistics_block(counts: &[(u16, u64)]) -> Vec<u8> {
    block(5, &[vec![0; 12], options(counts)].concat())
}

/// A section with one interface, of raw IP.
fn pcapng(datagrams: &[Datagram]) -> Vec<u8> {
    let mut file = block(0x0A0D_0D0A, &[0x1A2B_3C4D, 1, !0, !0].map(u32::to_le_bytes).concat());
    file.extend(block(1, &[101, 65_535].map(u32::to_le_bytes).concat()));
    for datagram in datagrams {
        file.extend(packet_block(datagram, &[]));
    }
    file
}

fn analyze(file: &[u8], flags: &str) -> Value {
    let bench = Bench::new();
    std::fs::write(bench.path("capture"), file).unwrap();
    bench.call(&format!("analyze capture --json {flags}")).json()
}

fn received_and_lost(summary: &Value) -> [u64; 2] {
    [counter(summary, "rtp_received"), counter(summary, "rtp_lost")]
}

fn jitter_us(summary: &Value, figure: &str) -> Option<f64> {
    summary["histograms"]["media_jitter"][figure].as_f64()
}

#[test]
fn an_outage_is_loss_and_a_restart_is_not() {
    let mut packets = voice(8, 160, (20_000..20_100).chain(20_200..20_300).chain(24_300..24_400));
    for number in 24_400..24_500 {
        packets.push((20_000 * number, VOICE_PORT, rtp(8, number - 9_000, 160 * number + 77_777, &[0; 160])));
    }
    let summary = analyze(&pcapng(&packets), "");
    assert_eq!(received_and_lost(&summary), [400, 4_100]);
    assert_eq!((counter(&summary, "rtp_sequence_jumps"), jitter_us(&summary, "max_us")), (1, Some(0.0)));
    assert_eq!((summary["verdict"].as_str(), counter(&summary, "packets_received")), (Some("pass"), 400));
}

#[test]
fn a_new_call_excuses_a_gap_and_a_new_offer_in_the_same_call_does_not() {
    for (second_call, lost) in [("one", 100), ("two", 0)] {
        let mut packets = vec![(0, 5060, invite("one", "AMR/8000"))];
        packets.extend(voice(96, 160, 0..50));
        packets.push((2_900_000, 5060, invite(second_call, "AMR/8000")));
        packets.extend(voice(96, 160, 150..200));
        assert_eq!(received_and_lost(&analyze(&pcapng(&packets), "")), [100, lost]);
    }
}

#[test]
fn the_clock_rate_comes_from_sip_monp_or_sap_and_else_the_stream_is_named() {
    let stream = voice(96, 260, 0..100);
    let text = sdp("L16/13000");
    let monp =
        [b"\x08\x00\x07\x00\x05\x00\x05sip:a\x00\x05sip:b\x00", &[text.len() as u8][..], text.as_bytes()].concat();
    let sap = [b"\x20\x00\x00\x01\xC0\x00\x02\x01application/sdp\x00", text.as_bytes()].concat();
    for announcement in [(0, 5060, invite("one", "L16/13000")), (0, 8809, monp), (0, 9875, sap)] {
        let summary = analyze(&pcapng(&[vec![announcement], stream.clone()].concat()), "");
        assert_eq!((samples(&summary, "media_jitter"), jitter_us(&summary, "max_us")), (99, Some(0.0)));
    }

    let unknown = analyze(&pcapng(&stream), "");
    assert_eq!(received_and_lost(&unknown), [100, 0]);
    assert_eq!([samples(&unknown, "media_jitter"), counter(&unknown, "rtp_without_clock_rate")], [0, 100]);
    let name = "192.0.2.1:6000 to 192.0.2.2:4000 (SSRC 0x00000007, payload type 96)";
    assert!(unknown["notes"].to_string().contains(name), "{}", unknown["notes"]);

    let measured = analyze(&pcapng(&voice(96, 160, 0..100)), "");
    assert_eq!(jitter_us(&measured, "max_us"), Some(0.0));
    assert!(!measured["notes"].to_string().contains("clock rate"), "{}", measured["notes"]);
}

#[test]
fn dns_netbios_and_rtcp_are_not_rtp() {
    let mut others = Vec::new();
    for number in 0..200_u64 {
        let id = (0x8060 + number as u16 / 2).to_be_bytes();
        // Replies of "server failure" and "no such name" in turn, and name queries.
        let dns =
            [&id[..], &[0x81, 0x82 + number as u8 % 2], b"\0\x01\0\0\0\0\0\0\x01a\x04test\0\0\x01\0\x01"].concat();
        let netbios = [&id[..], b"\x01\x10\0\x01\0\0\0\0\0\0\x20", &[b'C'; 32], b"\0\0\x20\0\x01"].concat();
        others.push((number, 53, dns));
        others.push((number, 137, netbios));
    }
    others.push((200, VOICE_PORT, b"\x80\xC9\x00\x01\0\0\0\x07".to_vec()));
    others.push((200, 123, vec![0x23; 48]));
    let error = analyze(&pcapng(&others), "")["error"].to_string();
    assert!(error.contains("none of the capture's 402 frames"), "{error}");

    let summary = analyze(&pcapng(&[others, voice(0, 160, 1..11)].concat()), "");
    assert_eq!(received_and_lost(&summary), [10, 0]);
    let skipped = "packets that were skipped: 1 (RTCP), 384 (like RTP, but never in sequence), 17 (other UDP)";
    assert_eq!(summary["notes"][0], skipped);
}

#[test]
fn drops_that_the_file_records_are_not_the_networks() {
    const DROP_COUNT: u16 = 4;
    const IF_DROP: u16 = 5;
    const OS_DROP: u16 = 7;
    let start = pcapng(&voice(8, 160, (0..40).chain(50..99)));
    let last = |counts: &[(u16, u64)]| packet_block(&voice(8, 160, [99])[0], counts);
    let statistics = statistics_block;
    for (blocks, dropped) in [
        (vec![last(&[]), statistics(&[(IF_DROP, 0), (OS_DROP, u64::MAX)])], 0),
        (vec![last(&[(DROP_COUNT, 3)])], 3),
        (vec![last(&[]), statistics(&[(IF_DROP, 3), (OS_DROP, 4)])], 7),
        (vec![statistics(&[(OS_DROP, 2)]), last(&[(DROP_COUNT, 6)]), statistics(&[(OS_DROP, 6)])], 6),
        (vec![last(&[(DROP_COUNT, 20)]), pcapng(&[]), statistics(&[(IF_DROP, 5)])], 25),
    ] {
        let file = [start.clone(), blocks.concat()].concat();
        let summary = analyze(&file, "--set validity.own_drops=50%");
        let figures = ["own_drops", "rtp_own_drops", "rtp_lost"].map(|name| counter(&summary, name));
        assert_eq!(figures, [dropped, dropped.min(10), 10 - dropped.min(10)]);
        assert_eq!(summary["verdict"], "pass");

        let strict = analyze(&file, "");
        assert_eq!(strict["verdict"], if dropped > 0 { "invalid" } else { "pass" });
        let reason = format!("the capturing host dropped {dropped} packets");
        assert!(strict["reasons"].as_array().unwrap().iter().all(|text| text.as_str().unwrap().starts_with(&reason)));
    }
}

/// The packets, the lost packets, and the mean and largest jitter in milliseconds of the file's one stream.
fn tshark_figures(bench: &Bench, file: &str) -> [f64; 4] {
    let flags = format!("-r {file} -q -o rtp.heuristic_rtp:TRUE -z rtp,streams");
    let table = bench.spawn_as(Command::new("tshark"), &flags).finish().stdout;
    let rows: Vec<&str> = table.lines().filter(|line| line.contains(" 0x")).collect();
    assert_eq!(rows.len(), 1, "{table}");
    let cells: Vec<&str> = rows[0].split_whitespace().collect();
    [8, 9, 15, 16].map(|column| cells[column].parse().unwrap())
}

#[test]
#[ignore = "needs tshark and sip-tester"]
fn tshark_finds_the_same_loss_and_jitter() {
    let bench = Bench::new();
    let mut files = vec!["/usr/share/sip-tester/g711a.pcap".to_owned()];
    for seed in 0..3 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut packets = voice(0, 160, (65_000..65_400).chain(65_500..66_500));
        packets.retain(|_| random.f64() > 0.03 * seed as f64);
        for (micros, ..) in &mut packets {
            *micros += random.u64(..5_000 + 7_000 * seed);
        }
        files.push(format!("{seed}.pcapng"));
        std::fs::write(bench.path(&format!("{seed}.pcapng")), pcapng(&packets)).unwrap();
    }
    for file in files {
        let [packets, lost, mean, max] = tshark_figures(&bench, &file);
        let summary = bench.call(&format!("analyze {file} --json")).json();
        assert_eq!(received_and_lost(&summary), [packets as u64, lost as u64], "{file}");
        for (figure, theirs) in [("mean_us", mean), ("max_us", max)] {
            let ours = jitter_us(&summary, figure).unwrap() / 1e3;
            assert!((ours / theirs - 1.0).abs() < 0.01, "{file}: {figure} is {ours} ms, and tshark has {theirs}");
        }
    }

    // Each of these sends its last packet three times under one number, which tshark counts as negative loss.
    for key in ["0", "1", "5", "9", "star", "pound"] {
        let file = format!("/usr/share/sip-tester/dtmf_2833_{key}.pcap");
        let [packets, lost, ..] = tshark_figures(&bench, &file);
        let summary = bench.call(&format!("analyze {file} --json")).json();
        assert_eq!(received_and_lost(&summary), [(packets + lost) as u64, 0], "{file}");
        assert_eq!([counter(&summary, "rtp_duplicates"), samples(&summary, "media_jitter")], [-lost as u64, 0]);
    }
}
