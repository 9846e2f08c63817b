use mcptt_codec::amr::Packing::OctetAligned;
use mcptt_codec::sdp::{Abilities, Party, Refusal, Rtcp, Sdp};
use mcptt_codec::voice::{Encoding, Format};

use crate::written;

pub const PHONE: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\na=sendonly\r\n\
    m=audio 4000 RTP/AVP 9 104 8 101\r\na=rtpmap:104 AMR-WB/16000\r\n\
    a=fmtp:104 mode-set=0,1; octet-align=1; mode-change-period=2\r\na=rtpmap:101 telephone-event/8000\r\n\
    a=ptime:40\r\na=rtcp-mux\r\n";

fn own() -> Party {
    Party { session: 5, version: 2, audio: "192.0.2.9:6000".parse().unwrap(), ssrc: Some(42), floor: None }
}

fn from_audio_on(text: Vec<u8>) -> String {
    let text = String::from_utf8(text).unwrap();
    text[text.find("m=").unwrap()..].replace("\r\n", "|")
}

#[test]
fn an_answer_mirrors_what_it_takes_of_the_offer() {
    let abilities = Abilities::default();
    let offer = Sdp::parse(PHONE.as_bytes()).unwrap();
    let agreed = abilities.take_offer(&offer).unwrap();
    assert_eq!((agreed.packet_ms, agreed.sends, agreed.rtcp), (40, false, Some(agreed.audio)));
    let answer = written(|out| abilities.write_answer(&offer, &agreed, &own(), out));
    assert_eq!(
        from_audio_on(answer.clone()),
        "m=audio 6000 RTP/AVP 104 101|i=speech|a=rtpmap:104 AMR-WB/16000|\
        a=fmtp:104 octet-align=1; mode-set=0,1; mode-change-capability=2|a=rtpmap:101 telephone-event/8000|\
        a=rtcp-mux|a=recvonly|a=ssrc:42 cname:ue-0000002a|"
    );
    let again = written(|out| abilities.write_offer_again(&Sdp::parse(&answer).unwrap(), &agreed, &own(), out));
    assert_eq!(from_audio_on(again), from_audio_on(answer).replace("a=recvonly|", ""));
}

#[test]
fn an_offer_has_the_profiles_formats_in_their_order() {
    let offered = [Some(Encoding::Pcmu), Some(Encoding::Amr), None, None];
    let abilities = Abilities {
        offered: offered.map(|encoding| Some(Format::of(encoding?, OctetAligned))),
        offers_events: true,
        packet_ms: 40,
        rtcp: Rtcp::Off,
        ..Abilities::default()
    };
    assert_eq!(
        from_audio_on(written(|out| abilities.write_offer(&Party { ssrc: None, ..own() }, true, out))),
        "m=audio 6000 RTP/AVP 0 96 101|i=speech|b=RS:0|b=RR:0|a=rtpmap:0 PCMU/8000|a=rtpmap:96 AMR/8000|\
        a=fmtp:96 octet-align=1|a=rtpmap:101 telephone-event/8000|a=ptime:40|"
    );
}

#[test]
fn an_answer_may_keep_several_formats_but_cannot_multiplex_unasked() {
    let offered = [Some(Encoding::Pcma), Some(Encoding::AmrWb), None, None];
    let abilities = Abilities {
        offered: offered.map(|encoding| Some(Format::of(encoding?, OctetAligned))),
        ..Abilities::default()
    };
    let agreed = abilities.take_answer(&Sdp::parse(PHONE.as_bytes()).unwrap()).unwrap();
    let under = |payload_type: u8| agreed.formats.voice_under(payload_type).map(|format| format.encoding);
    assert_eq!([104, 97, 8, 9].map(under), [Some(Encoding::AmrWb), Some(Encoding::AmrWb), Some(Encoding::Pcma), None]);
    assert_eq!(agreed.rtcp, "192.0.2.1:4001".parse().ok());
}

#[test]
fn each_refusal_has_its_cause() {
    for (from, to, refusal) in [
        ("audio 4000", "audio 0", Refusal::NoAudio),
        ("RTP/AVP", "UDP/TLS/RTP/SAVPF", Refusal::Encrypted),
        ("a=sendonly", "a=key-mgmt:mikey AQAF", Refusal::Encrypted),
        ("RTP/AVP", "udp", Refusal::Protocol),
        ("9 104 8 101", "9 101", Refusal::NoCodec),
        ("a=ptime:40", "a=maxptime:19", Refusal::PacketTime),
    ] {
        let offer = PHONE.replace(from, to);
        assert_eq!(Abilities::default().take_offer(&Sdp::parse(offer.as_bytes()).unwrap()), Err(refusal), "{to}");
    }
    for (from, to) in
        [("0,1;", "0,9;"), ("0,1;", ";"), ("octet-align", "robust-sorting"), ("16000", "16000/2"), ("16000", "8000")]
    {
        let offer = PHONE.replace(from, to);
        let agreed = Abilities::default().take_offer(&Sdp::parse(offer.as_bytes()).unwrap()).unwrap();
        assert_eq!(agreed.formats.voice.encoding, Encoding::Pcma, "{to}");
    }
}
