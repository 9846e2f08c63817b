//! Microbenchmarks of each codec, the timer queue and a state machine: `cargo bench -p mcptt-benches`.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use mcptt_calls::User;
use mcptt_calls::private::{CallKey, Config, PrivateCall, Signal};
use mcptt_codec::sdp::Speech;
use mcptt_codec::{amr, discovery, floor, monp, ng, rtp, sap, sip};
use mcptt_netio::{MILLISECOND, TimerKey, Timers};

const SDP: &[u8] =
    b"v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP 97\r\n\
    i=speech\r\na=rtpmap:97 AMR-WB/16000\r\nm=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n";
const INVITE: &[u8] =
    b"INVITE sip:b@192.0.2.2:5060 SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.1:5060;branch=z9hG4bK0123456789abcdef\r\n\
    Max-Forwards: 70\r\nFrom: <sip:a@mcptt.test>;tag=0123456789abcdef\r\nTo: <sip:b@mcptt.test>\r\n\
    Call-ID: fedcba9876543210\r\nCSeq: 1 INVITE\r\nContact: <sip:a@192.0.2.1:5060>\r\nContent-Length: 0\r\n\r\n";

/// Times writing a message, and reading what that wrote.
fn codec(criterion: &mut Criterion, name: &str, mut write: impl FnMut(&mut Vec<u8>), read: impl Fn(&[u8]) -> bool) {
    let (mut group, mut bytes) = (criterion.benchmark_group(name), Vec::new());
    let mut rewrite = |bytes: &mut Vec<u8>| {
        bytes.clear();
        write(black_box(bytes));
    };
    group.bench_function("write", |bencher| bencher.iter(|| rewrite(&mut bytes)));
    rewrite(&mut bytes);
    assert!(read(&bytes), "{name} does not read its own message");
    group.bench_function("read", |bencher| bencher.iter(|| read(black_box(&bytes))));
}

fn media(criterion: &mut Criterion) {
    let packet =
        rtp::Packet { marker: false, payload_type: 97, sequence: 1, timestamp: 320, ssrc: 7, payload: &[0; 33] };
    codec(
        criterion,
        "rtp",
        |out| black_box(&packet).write(out).unwrap(),
        |bytes| black_box(rtp::Packet::parse(bytes)).is_ok(),
    );

    let (frame_type, packing) = (amr::FrameType::new(2).unwrap(), amr::Packing::BandwidthEfficient);
    let frame = amr::Frame { frame_type, cargo: &[1; 60][..frame_type.cargo_len(packing)] };
    codec(
        criterion,
        "amr",
        |out| black_box(&frame).write(packing, out).unwrap(),
        |bytes| black_box(amr::Frame::parse(bytes, packing)).is_ok(),
    );

    let request = b"\x80\xcc\x00\x07\x11\x11\x11\x11MCPT\x00\x02\x05\x00\x06\x0dsip:a@mc.test\x00";
    let message = floor::messages(request).next().unwrap().unwrap();
    let fields: Vec<floor::Field<'_>> = message.fields().collect();
    let read = |bytes: &[u8]| {
        floor::messages(bytes).all(|message| message.is_ok_and(|message| message.fields().map(black_box).count() == 2))
    };
    codec(criterion, "floor", |out| black_box(message.header).write(fields.iter().copied(), out).unwrap(), read);
}

fn signalling(criterion: &mut Criterion) {
    let call = monp::PrivateCall { id: 1, caller: b"sip:ue1@mcptt.test", callee: b"sip:ue2@mcptt.test" };
    let setup = monp::Message::Setup {
        call,
        commencement: monp::Commencement::Automatic,
        call_type: monp::CallType::Private,
        sdp: SDP,
    };
    codec(
        criterion,
        "monp",
        |out| black_box(&setup).write(out).unwrap(),
        |bytes| black_box(monp::Message::parse(bytes)).is_ok(),
    );

    let speech = Speech::parse(SDP).unwrap();
    codec(criterion, "sdp", |out| black_box(&speech).write(1, out), |bytes| black_box(Speech::parse(bytes)).is_ok());

    let announcement = [b"\x20\x00\x12\x34\xc0\x00\x02\x01application/sdp\x00", SDP].concat();
    let packet = sap::Packet::parse(&announcement).unwrap();
    let read =
        |bytes: &[u8]| black_box(sap::Packet::parse(bytes).and_then(|packet| sap::Body::parse(packet.body))).is_ok();
    codec(criterion, "sap", |out| black_box(&packet).write(out).unwrap(), read);

    let address = [192, 0, 2, 1].into();
    let header = discovery::Header {
        kind: discovery::Kind::UserRequest,
        transaction: 7,
        layer_2_id: 1,
        lifetime_ms: 1,
        address,
        user: call.caller,
    };
    codec(
        criterion,
        "discovery",
        |out| black_box(&header).write([call.callee], out).unwrap(),
        |bytes| black_box(discovery::Message::parse(bytes)).is_ok(),
    );

    let write = |out: &mut Vec<u8>| {
        ng::Writer::message(out, b"1_2", |offer| {
            _ = offer.key("command").bytes("offer").key("call-id").bytes("1").key("sdp").bytes(SDP)
        });
    };
    let read = |bytes: &[u8]| {
        ng::split(bytes)
            .and_then(|(_, body)| ng::Dict::parse(body))
            .is_ok_and(|body| black_box(body.bytes("sdp")).is_some())
    };
    codec(criterion, "ng", write, read);

    let (invite, mut writer) = (sip::Message::parse(INVITE).unwrap(), sip::Writer::default());
    let write = |out: &mut Vec<u8>| {
        out.extend_from_slice(writer.response(black_box(&invite), (address, 5060).into(), 180, 1).finish())
    };
    codec(criterion, "sip", write, |bytes| black_box(sip::Message::parse(bytes)).is_ok());
}

/// As talkers do: the earliest timer fires, and is set again one frame later.
fn timers(criterion: &mut Criterion) {
    for count in [1_000, 100_000] {
        let mut timers = Timers::default();
        (0..count)
            .for_each(|index| timers.set(TimerKey { kind: 0, index }, u64::from(index) * 7919 % (20 * MILLISECOND)));
        criterion.bench_function(&format!("timers/fire and set, among {count}"), |bencher| {
            bencher.iter(|| timers.pop_due(u64::MAX).map(|(key, due)| timers.set(key, due + 20 * MILLISECOND)));
        });
    }
}

fn machines(criterion: &mut Criterion) {
    let (config, key) = (Config::default(), CallKey { peer: User(1), id: 1 });
    let mut calling = PrivateCall::default();
    _ = calling.call(&config, 0, key, monp::Commencement::Automatic);
    assert!(!calling.clone().receive(&config, 1, key, Signal::Accept).is_empty());
    criterion.bench_function("private call/ACCEPT reaches the caller", |bencher| {
        bencher.iter(|| black_box(calling.clone()).receive(&config, 1, black_box(key), Signal::Accept));
    });
}

criterion_group!(benches, media, signalling, timers, machines);
criterion_main!(benches);
