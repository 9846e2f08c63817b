//! What must hold for any bytes at all. The property tests and the fuzz targets both check these.

use mcptt_codec as codec;

fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes);
    bytes
}

pub fn monp(bytes: &[u8]) {
    if let Ok(message) = codec::monp::Message::parse(bytes) {
        assert_eq!(codec::monp::Message::parse(&written(|out| message.write(out).unwrap())), Ok(message));
    }
}

pub fn discovery(bytes: &[u8]) {
    if let Ok(message) = codec::discovery::Message::parse(bytes) {
        assert_eq!(written(|out| message.header.write(message.targets(), out).unwrap()), bytes);
    }
}

pub fn sap(bytes: &[u8]) {
    use codec::sap::{Body, Inflater, MAX_INFLATED_LEN, Packet};
    let Ok(packet) = Packet::parse(bytes) else { return };
    assert_eq!(Packet::parse(&written(|out| packet.write(out).unwrap())), Ok(packet));
    let is_signed = |packet: Packet<'_>| packet.verify(&mut Vec::new());
    assert!(!(is_signed(packet) && is_signed(Packet { deletion: !packet.deletion, ..packet })));
    let inflated =
        packet.compressed.then(|| Inflater::default().inflate(packet.body).map(<[u8]>::to_vec).unwrap_or_default());
    assert!(inflated.iter().all(|body| body.len() <= MAX_INFLATED_LEN));
    if let Ok(body) = Body::parse(inflated.as_deref().unwrap_or(packet.body)) {
        _ = codec::sdp::Origin::find(body.payload);
        media(body.payload);
    }
}

pub fn floor(bytes: &[u8]) {
    if codec::floor::is_protected(bytes) {
        assert!(codec::floor::messages(bytes).any(|message| message.is_err()));
    }
    for message in codec::floor::messages(bytes).flatten() {
        let again = written(|out| message.header.write(message.fields(), out).unwrap());
        assert!(codec::floor::messages(&again).next().unwrap().unwrap().fields().eq(message.fields()));
    }
}

/// RTP with its payloads, RTCP and SDP.
pub fn media(bytes: &[u8]) {
    use codec::sdp::{FloorTerms, Party, Ports, Sdp, Speech};
    use codec::{amr, rtp};
    if let Ok(packet) = rtp::Packet::parse(bytes) {
        assert_eq!(rtp::Packet::parse(&written(|out| packet.write(out).unwrap())), Ok(packet));
        _ = [amr::Packing::BandwidthEfficient, amr::Packing::OctetAligned]
            .map(|packing| amr::Frame::parse(packet.payload, packing));
    }
    payloads_and_reports(bytes);
    if let Ok(speech) = Speech::parse(bytes) {
        assert_eq!(Speech::parse(&written(|out| speech.write(1, out))), Ok(speech));
    }
    if let Ok(sdp) = Sdp::parse(bytes) {
        let relay: std::net::SocketAddr = "192.0.2.9:4000".parse().unwrap();
        _ = (sdp.end_time(), FloorTerms::of(&sdp), sdp.media().filter_map(|media| media.rtcp_address()).count());
        for (payload_type, format) in sdp.media().flat_map(|media| media.rtp_formats()) {
            assert!(payload_type < 128 && format != rtp::Format::Media { clock_rate: 0 });
        }
        let ports = std::iter::repeat(Ports { media: relay.port(), rtcp: None });
        let rewritten = written(|out| sdp.rewrite(relay.ip(), true, ports, out));
        assert_eq!(Sdp::parse(&rewritten).unwrap().media().count(), sdp.media().count());
        let party = Party { session: 1, version: 1, audio: relay, ssrc: None, floor: None };
        agreement(&sdp, &party);
        #[allow(deprecated)]
        let followed = written(|out| party.follow(&sdp, out));
        assert_eq!(Sdp::parse(&followed).unwrap().media().count(), sdp.media().count());
        if let Some(source) = &codec::sdp::passing::Audio::of(&sdp) {
            let passed =
                codec::sdp::passing::Passed { source, direction: source.direction, limit: None, keeps_ssrc: true };
            Sdp::parse(&written(|out| party.pass_on(&passed, None, out))).unwrap();
        }
    }
}

fn payloads_and_reports(bytes: &[u8]) {
    use codec::amr::Packing::{BandwidthEfficient, OctetAligned};
    use codec::voice::{Encoding, Format, MAX_CARGO};
    for encoding in Encoding::ALL {
        for packing in [BandwidthEfficient, OctetAligned] {
            if let Ok(contents) = Format::of(encoding, packing).read(bytes) {
                assert!(contents.cargo.len() <= MAX_CARGO && bytes.ends_with(contents.rest));
            }
        }
    }
    let blocks: usize = codec::rtcp::reports(bytes).flatten().map(|report| report.blocks().count()).sum();
    assert!(24 * blocks <= bytes.len());
}

/// Whatever offer we take, we can send its format, and our answer says what we have taken.
fn agreement(offer: &codec::sdp::Sdp<'_>, own: &codec::sdp::Party) {
    use codec::voice::{MAX_CARGO, MAX_PAYLOAD};
    let abilities = codec::sdp::Abilities::default();
    _ = abilities.take_answer(offer);
    let Ok(agreed) = abilities.take_offer(offer) else { return };
    let format = agreed.formats.voice;
    let highest = format.encoding.mode_rates().len() as u8 - 1;
    let payload = written(|out| format.write(format.modes.nearest(highest), agreed.packet_ms, &[1; MAX_CARGO], out));
    assert!(payload.len() <= MAX_PAYLOAD && format.read(&payload).unwrap().millis == agreed.packet_ms);
    let text = written(|out| abilities.write_answer(offer, &agreed, own, out));
    let answer = codec::sdp::Sdp::parse(&text).unwrap();
    assert_eq!(answer.media().count(), offer.media().count());
    let mirrored = abilities.take_offer(&answer).unwrap();
    assert_eq!((mirrored.formats.voice, mirrored.sends, mirrored.receives), (format, agreed.receives, agreed.sends));
}

pub fn ng(bytes: &[u8]) {
    use codec::ng::{Dict, Value, split};
    fn values(value: Value<'_>) -> usize {
        match value {
            Value::List(list) => 1 + list.map(values).sum::<usize>(),
            Value::Dict(dict) => 1 + dict.entries().map(|(_, value)| values(value)).sum::<usize>(),
            _ => 1,
        }
    }
    if let Ok(dict) = split(bytes).and_then(|(_, payload)| Dict::parse(payload)) {
        assert!(values(Value::Dict(dict)) <= bytes.len() / 2);
    }
}

/// Also that a response to any request has no header of the request's making.
pub fn sip(bytes: &[u8]) {
    use codec::sip::{Message, Name, SDP, Uri, Warning, Writer, digest, frame, xml};
    if let (Ok(Some(length)), Ok(message)) = (frame(bytes), Message::parse(bytes)) {
        let is_keep_alive = bytes[..length].trim_ascii().is_empty();
        assert!(is_keep_alive || bytes[..length].ends_with(message.body));
        _ = (
            message.items(Name::Warning).find_map(Warning::parse),
            message.headers(Name::WwwAuthenticate).find_map(digest::Fields::parse),
        );
    }
    _ = (xml::Info::parse(bytes), xml::only_entry(bytes), xml::answers_automatically(bytes));
    let Some(request) = Message::salvage(bytes) else { return };
    _ = (request.part(xml::INFO).map(xml::Info::parse), request.part(SDP), request.number(Name::Expires));
    _ = (
        request.address(Name::Contact).map(|contact| contact.expires()),
        Uri::parse(request.uri()).map(|uri| uri.socket_address()),
    );
    let mut writer = Writer::default();
    let response = writer.response(&request, "127.0.0.1:5060".parse().unwrap(), 400, 1).finish();
    let names: [&[u8]; 8] =
        [b"SIP/2.0 400", b"Via: ", b"From: ", b"To: ", b"Call-ID: ", b"CSeq: ", b"Content-Length: 0", b"\r"];
    for line in response.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
        assert!(names.iter().any(|name| line.starts_with(name)), "{}", line.escape_ascii());
    }
}

/// Whatever challenge we can read, our answer is one header, and repeats what the challenger needs to check it.
pub fn digest(bytes: &[u8]) {
    use codec::sip::digest::{Account, Fields};
    use codec::sip::{Method, Writer};
    let Some(challenge) = Fields::parse_any(bytes) else { return };
    _ = challenge.prove(b"secret", Method::Register);
    let mut writer = Writer::default();
    challenge.answer(Account { user: b"alice", password: b"secret" }, Method::Register, b"sip:x", 1, &mut writer);
    let header = writer.finish().strip_suffix(b"\r\nContent-Length: 0\r\n\r\n").unwrap();
    assert!(!header.contains(&b'\r') && !header.contains(&b'\n'));
    let answer = Fields::parse_any(header).unwrap();
    assert_eq!(answer.algorithm(), challenge.algorithm());
    // The writer turns control characters into spaces.
    if !bytes.iter().any(u8::is_ascii_control) {
        for name in ["realm", "nonce", "opaque"] {
            assert_eq!(answer.get(name), challenge.get(name));
        }
        assert!(answer.prove(b"secret", Method::Register));
    }
}

/// As a nonce and as an `auts`, for test set 1 of TS 35.207. What passes the check of its MAC is what we would write.
pub fn aka(bytes: &[u8]) {
    use codec::sip::aka::{Challenge, Keys};
    const RAND: u128 = 0x23553cbe9637a89d218ae64dae47bf35;
    let keys = Keys::new(0x465b5ce8b199b49faa5f0a2ee238a6bc, 0xcd63cb71954a9f4e48a5994e37a02baf);
    if let Some(challenge) = Challenge::of_nonce(bytes) {
        assert_eq!(Challenge::of_nonce(challenge.nonce().as_bytes()), Some(challenge));
        if let Some(sequence) = keys.verify(challenge) {
            let amf = (challenge.autn >> 64) as u16;
            assert_eq!(keys.challenge(challenge.rand, sequence, amf), challenge);
        }
    }
    if let Some(sequence) = keys.read_auts(RAND, bytes) {
        assert!(keys.auts(RAND, sequence).as_bytes().starts_with(bytes));
    }
}
