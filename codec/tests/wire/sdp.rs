use mcptt_codec::amr::Packing;
use mcptt_codec::sdp::*;

use crate::written;

pub const PRIVATE_CALL: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n\
    m=audio 20000 RTP/AVP 97\r\ni=speech\r\na=rtpmap:97 AMR-WB/16000\r\n\
    m=application 20002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n";

fn speech(audio: &str, floor: &str, packing: Packing) -> Speech {
    let floor = Some(Floor { address: floor.parse().unwrap(), queueing: true });
    Speech { audio: audio.parse().unwrap(), codec: Codec::AmrWb { payload_type: 97, packing }, floor }
}

#[test]
fn a_private_call_matches_its_text() {
    let speech = speech("192.0.2.1:20000", "192.0.2.1:20002", Packing::BandwidthEfficient);
    assert_eq!(Speech::parse(PRIVATE_CALL.as_bytes()), Ok(speech));
    assert_eq!(written(|out| speech.write(1, out)), PRIVATE_CALL.as_bytes());
}

#[test]
fn another_parser_reads_what_we_write() {
    for (audio, floor, address) in [
        ("239.1.2.3:4000", "239.1.2.3:4002", "239.1.2.3/255"),
        ("[2001:db8::1]:4000", "[2001:db8::2]:4002", "2001:db8::1"),
    ] {
        let speech = speech(audio, floor, Packing::OctetAligned);
        let text = written(|out| speech.write(7, out));
        let theirs = sdp_types::Session::parse(&text).unwrap();
        assert_eq!(theirs.connection.unwrap().connection_address, address);
        assert_eq!(theirs.medias.iter().map(|media| media.port).collect::<Vec<_>>(), [4000, 4002]);
        assert_eq!(Speech::parse(&text), Ok(speech));
    }
}

#[test]
fn other_spellings_are_read() {
    let text = "v=0\no=x 1 1 IN IP4 host\ns=\n\nm=audio 0 RTP/AVP 0\nm=audio 5000/2 RTP/AVP 0 97 98\nc=IN IP4 10.0.0.1\n\
        a=rtpmap:98 AMR-WB/16000\na=rtpmap:97 amr-wb/16000/1\na=fmtp:97 mode-set=2; octet-align=1\n\
        m=application 5002 udp mcptt\nc=IN IP4 10.0.0.2\na=fmtp:mcptt mc_priority=5:MC_QUEUEING";
    assert_eq!(Speech::parse(text.as_bytes()), Ok(speech("10.0.0.1:5000", "10.0.0.2:5002", Packing::OctetAligned)));
}

#[test]
fn rtcp_is_the_next_port_unless_named() {
    let text = b"v=0\nc=IN IP4 10.0.0.1\nm=audio 10 RTP/AVP 0\nm=audio 20 RTP/AVP 0\na=rtcp:29\n\
        m=audio 30 UDP/TLS/RTP/SAVP 0\na=rtcp:39 IN IP4 10.0.0.9\nm=application 40 udp MCPTT\n";
    let rtcp: Vec<_> = Sdp::parse(text).unwrap().media().map(|media| media.rtcp_address()).collect();
    assert_eq!(rtcp, ["10.0.0.1:11", "10.0.0.1:29", "10.0.0.9:39", "none"].map(|address| address.parse().ok()));
}

#[test]
fn a_rewrite_changes_only_addresses_and_ports() {
    let text = PRIVATE_CALL.replace("i=speech\r\n", "i=speech\r\na=rtcp:9\r\na=candidate:1\r\na=ice-pwd:x\r\n");
    let ports = [Ports { media: 30000, rtcp: Some(30001) }, Ports { media: 30002, rtcp: None }];
    let rewritten = |origin| {
        let sdp = Sdp::parse(text.as_bytes()).unwrap();
        String::from_utf8(written(|out| sdp.rewrite([127, 0, 0, 1].into(), origin, ports, out))).unwrap()
    };
    let expected = PRIVATE_CALL.replace(" 2000", " 3000").replace("16000\r\n", "16000\r\na=rtcp:30001\r\n");
    assert_eq!(rewritten(false), expected.replace("c=IN IP4 192.0.2.1", "c=IN IP4 127.0.0.1"));
    assert_eq!(rewritten(true), expected.replace("192.0.2.1", "127.0.0.1"));
}

#[test]
fn a_rewrite_leaves_a_refused_stream_refused() {
    let (sdp, ports) = (Sdp::parse(b"v=0\nm=audio 0 RTP/AVP 97").unwrap(), [Ports { media: 30000, rtcp: Some(30001) }]);
    assert_eq!(
        written(|out| sdp.rewrite([127, 0, 0, 1].into(), false, ports, out)),
        b"v=0\r\nm=audio 0 RTP/AVP 97\r\n"
    );
}

#[test]
fn errors_name_the_line() {
    let pcmu = Speech { codec: Codec::Pcmu, ..Speech::parse(PRIVATE_CALL.as_bytes()).unwrap() };
    for (text, error) in [
        (&b"junk"[..], Error::Version),
        (b"v=0\ns=-\njunk", Error::Line(3)),
        (b"v=0\ns=-\rc=IN IP4 192.0.2.1", Error::Line(2)),
        (b"v=0\nm=video 0 RTP/AVP \x01", Error::Media(2)),
        (b"v=0\nc=IN IP4 ::1", Error::Connection(2)),
        (b"v=0\nc=IN IP4 10.0.0.1\nm=audio 65536 RTP/AVP 0", Error::Media(3)),
        (b"v=0\nm=audio 1 RTP/AVP 0\nm=audio 2 RTP/AVP 0\nc=IN IP4 10.0.0.1", Error::NoConnection(2)),
        (b"v=0\n", Error::NoAudio),
        (&written(|out| pcmu.write(1, out)), Error::NoAmrWb),
    ] {
        assert_eq!(Speech::parse(text), Err(error));
    }
}

#[test]
fn an_announced_session_has_its_owner_name_and_end() {
    let origin = "192.0.2.9".parse().unwrap();
    let heading =
        Heading { user: b"sip:a@x", session: 7, version: 2, origin, name: b"sip:g@x", end_time: Some(1_700_000_000) };
    let text =
        written(|out| speech("239.1.2.3:4000", "239.1.2.3:4002", Packing::OctetAligned).write_under(&heading, out));
    assert!(text.starts_with(
        b"v=0\r\no=sip:a@x 7 2 IN IP4 192.0.2.9\r\ns=sip:g@x\r\nc=IN IP4 239.1.2.3/255\r\nt=0 3908988800\r\n"
    ));
    let expected = Origin { user: b"sip:a@x", session: b"7", version: b"2", address: b"192.0.2.9" };
    assert_eq!(
        [Origin::find(&text), Origin::find(&written(|out| heading.write_origin(out)))]
            .map(|origin| origin == Ok(expected)),
        [true; 2]
    );
    assert_eq!(Origin::find(b"o=a 1 1 IN IP4"), Err(Error::Origin));
    let end = |text: &[u8]| Sdp::parse(text).unwrap().end_time();
    assert_eq!(
        [end(&text), end(PRIVATE_CALL.as_bytes()), end(b"v=0\nt=1 3908988800\nt=2 0")],
        [Some(1_700_000_000), None, None]
    );
}

#[test]
fn payload_types_get_their_format_from_rtpmap_or_else_from_rfc_3551() {
    use mcptt_codec::rtp::Format::*;
    let text = "v=0\nc=IN IP4 192.0.2.1\nm=audio 4000 RTP/AVP 9 13 96 97 98 99 100 101 200\na=rtpmap:96 opus/48000/2\n\
        a=rtpmap:97 Telephone-Event/16000\na=rtpmap:98 CN/16000\na=rtpmap:99 AMR/0\na=rtpmap:100 AMR\n\
        a=rtpmap:102 AMR/8000\na=rtpmap:200 AMR/8000\nm=application 4002 udp 0\n";
    let sdp = Sdp::parse(text.as_bytes()).unwrap();
    let formats: Vec<_> = sdp.media().flat_map(|media| media.rtp_formats()).collect();
    let expected = [
        (9, Media { clock_rate: 8_000 }),
        (13, ComfortNoise),
        (96, Media { clock_rate: 48_000 }),
        (97, TelephoneEvent),
        (98, ComfortNoise),
    ];
    assert_eq!(formats, expected);
}
