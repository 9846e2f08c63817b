//! Other people's decoders and transcoders on our voice.

use std::net::UdpSocket;
use std::time::Duration;

use crate::relays::rtpengine;
use crate::*;

#[test]
#[ignore = "needs ffmpeg and libavcodec-extra"]
fn ffmpeg_decodes_our_voice_by_the_description_that_we_have_answered() {
    // It reads only the octet-aligned packing. Each has the samples in a packet.
    let formats = [
        ("104\r\na=rtpmap:104 AMR-WB/16000\r\na=fmtp:104 octet-align=1; mode-set=0", 320),
        ("99\r\na=rtpmap:99 AMR-WB/16000\r\na=fmtp:99 octet-align=1\r\na=ptime:60", 960),
        ("98\r\na=rtpmap:98 AMR/8000\r\na=fmtp:98 octet-align=1", 160),
        ("8\r\na=ptime:30", 240),
        ("0", 160),
    ];
    side_by_side(formats, |(format, samples_in_packet)| {
        let bench = Bench::new();
        let [voice_port, sip_port] = [free_port(), free_port()];
        let offer = format!(
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio {voice_port} RTP/AVP {format}\r\n"
        );
        std::fs::write(bench.path("offer.sdp"), &offer).unwrap();
        // It ends at our RTCP BYE.
        // Its own decoder of AMR-WB takes only the first frame of a packet.
        let decoder = if format.contains("ptime:60") { "-c:a libopencore_amrwb" } else { "" };
        let decode = format!(
            "-nostdin -v warning {decoder} -guess_layout_max 0 -protocol_whitelist file,rtp,udp -localaddr 127.0.0.1 -i offer.sdp -f s16le heard"
        );
        let ffmpeg = bench.spawn_as(Command::new("ffmpeg"), &decode);
        await_port(voice_port, "udp");

        let keys =
            format!("--set sip.plain=true --set sip.port={sip_port} --set private_calls.rate=0 --set duration=3s");
        let mut generator = bench.spawn(&format!("run private-calls {keys} --unset thresholds {LENIENT} --json"));
        generator.await_progress();
        call(sip_port, &offer);
        let summary = generator.finish().json();
        let decoded = ffmpeg.finish();
        let mut complaints = decoded.stderr.lines().filter(|line| !line.ends_with("Multiple frames in a packet."));
        assert_eq!((decoded.code, complaints.next()), (0, None), "{format}");
        let samples = std::fs::metadata(bench.path("heard")).unwrap().len() / 2;
        let sent = counter(&summary, "rtp_sent");
        // The BYE can overtake the last packet.
        assert!(
            sent > 10 && (sent - 1..=sent).contains(&(samples / samples_in_packet)),
            "{format}: {samples} in {sent}"
        );
    });
}

/// Sets a call up, and leaves it to our UE to hang up.
fn call(sip_port: u16, offer: &str) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(("127.1.0.1", sip_port)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let own = socket.local_addr().unwrap();
    let request = |method: &str, to: &str, body: &str| {
        format!(
            "{method} sip:ue0@127.1.0.1 SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{method}\r\nCall-ID: c\r\n\
            From: <sip:bob@{own}>;tag=b\r\nTo: {to}\r\nCSeq: 1 {method}\r\nContact: <sip:bob@{own}>\r\n\
            Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
    };
    socket.send(request("INVITE", "<sip:ue0@mcptt.test>", offer).as_bytes()).unwrap();
    let mut buffer = [0; 2000];
    loop {
        let length = socket.recv(&mut buffer).unwrap();
        let text = str::from_utf8(&buffer[..length]).unwrap();
        if text.starts_with("SIP/2.0 200") {
            let to = text.lines().find_map(|line| line.strip_prefix("To: ")).unwrap();
            socket.send(request("ACK", to, "").as_bytes()).unwrap();
        } else if text.starts_with("BYE") {
            let (_, headers) = text.split_once("\r\n").unwrap();
            socket.send(format!("SIP/2.0 200 OK\r\n{headers}").as_bytes()).unwrap();
            return;
        }
    }
}

#[test]
#[ignore = "needs rtpengine, and libavcodec-extra for its AMR encoders"]
fn what_rtpengine_has_transcoded_has_arrived_and_has_a_latency() {
    let (_peer, control) = rtpengine();
    for keys in [
        "relay.flags=codec-mask-all,codec-transcode-PCMA",
        "relay.flags=codec-mask-all,codec-transcode-PCMU --set voice.octet_align=true --set ues.addressing=shared",
        "relay.flags=codec-mask-all,codec-transcode-PCMU --set voice.codecs=PCMA",
    ] {
        let streams =
            "relay-under-test --set streams=4 --set duration=2s --set voice.rtcp_interval=300ms --unset thresholds";
        let summary = Bench::new().pass(&format!("{streams} --set relay.control={control} --set {keys}"));
        let [sent, received, changed] = ["rtp_sent", "rtp_received", "rtp_changed"].map(|name| counter(&summary, name));
        // It keeps a stream's last frame.
        assert!(sent > 400 && received + 4 >= sent && changed == received, "{keys}: {summary:#}");
        assert_eq!(
            ["rtp_not_as_agreed", "rtp_ignored", "malformed"].map(|name| counter(&summary, name)),
            [0; 3],
            "{keys}"
        );
        assert!(
            samples(&summary, "media_latency") > 300 && counter(&summary, "rtcp_peer_expected") > 200,
            "{summary:#}"
        );
    }
}

#[test]
fn a_flag_that_our_relay_does_not_honour_is_named() {
    let keys = "--set relay.mode=embedded --set streams=2 --set duration=200ms --set relay.flags=codec-transcode-PCMA";
    let summary = Bench::new().pass(&format!("relay-under-test {keys} --unset thresholds"));
    assert!(counter(&summary, "rtp_changed") == 0 && summary["notes"].to_string().contains("codec-transcode-PCMA"));
}
