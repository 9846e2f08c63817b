use mcptt_codec::sdp::passing::{Audio, Passed};
use mcptt_codec::sdp::{FloorTerms, Party, Sdp};
use mcptt_codec::sip::digest::{Account, Fields};
use mcptt_codec::sip::xml::{self, Info};
use mcptt_codec::sip::*;

use crate::written;

const OFFER: &str = "v=0\r\no=- 7 1 IN IP4 192.0.2.10\r\ns=-\r\nc=IN IP4 192.0.2.10\r\nt=0 0\r\n\
    m=video 5000 RTP/AVP 31\r\nm=audio 40000 RTP/AVP 0 104\r\ni=speech\r\nb=AS:41\r\na=rtpmap:0 PCMU/8000\r\n\
    a=rtpmap:104 AMR-WB/16000/1\r\na=fmtp:104 max-red=0\r\na=ptime:20\r\na=rtcp:9\r\na=ssrc:77 cname:x\r\n\
    m=application 40002 udp mcptt\r\na=fmtp:mcptt MC_queueing:mc_priority=255;mc_granted; mc_implicit_request;mc_floor_ssrc=9\r\n";

/// With compact names, odd letter case, folded lines, and commas and semicolons inside quotes.
pub fn invite() -> Vec<u8> {
    let body = format!(
        "preamble\r\n--b 7\r\nc: APPLICATION/sdp\r\n\r\n{OFFER}\r\n--b 7\r\ncontent-type:\r\n {}; charset=utf-8\r\n\r\n\
        <m:mcpttinfo xmlns:m='x'><m:mcptt-Params><m:alert-ind>false</m:alert-ind><session-type>private</session-type>\n\
        <emergency-ind type='Normal'>\n <mcpttBoolean>true</mcpttBoolean>\n</emergency-ind><anyExt><x>--b 7</x></anyExt>\
        <mcptt-calling-user-id><mcpttURI>sip:a&amp;b&#64;x</mcpttURI></mcptt-calling-user-id></m:mcptt-Params></m:mcpttinfo>\r\n\
        --b 7\r\nContent-Type: {}\r\n\r\n<resource-lists><list><entry uri='sip:b&amp;b@x'/></list></resource-lists>\r\n--b 7--\r\n",
        xml::INFO,
        xml::RESOURCE_LISTS
    );
    format!(
        "INVITE sip:pf@example.org SIP/2.0\r\nv: SIP / 2.0\r\n /UDP\r\n [2001:db8::1] : 5062 ;BRANCH= z9hG4bK1;rport ,\r\n\
        \tSIP/2.0/TCP b.example.org;branch=z9hG4bK2\r\nf: \"A, \\\"B\\\" <x>; tag=no\" <sip:a@example.org;tag=no>\r\n ; TAG = 98a\r\n\
        tO :sip:pf@example.org\r\ni: 5c0f@x\r\ncseq: 0009\r\n  INVITE\r\nrecord-route: <sip:127.0.0.2;lr>, \"x,y\" <sip:p,q@h>\r\n\
        Record-Route: <sip:[::1]:5070;lr>\r\nk: 100rel,Timer\r\nx: 99999999999999999999999;refresher=uac\r\nX-Other: 1\r\n\
        c: Multipart/Mixed; boundary=\"b 7\"\r\nL:\r\n {}\r\n\r\n{body}",
        body.len()
    )
    .into_bytes()
}

const BYE: &str = "BYE sip:b@x SIP/2.0\nVia: SIP/2.0/UDP 127.0.0.1\nFrom: <sip:a@x>;tag=1\nTo: <sip:b@x>;tag=2\nCall-ID: c\nCSeq: 2 BYE\n\n";

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

#[test]
fn a_request_is_read_in_every_form_that_the_grammar_allows() {
    let bytes = invite();
    let message = Message::parse(&bytes).unwrap();
    assert_eq!(
        (message.method, message.sequence, text(message.uri()), text(message.call_id)),
        (Method::Invite, 9, "sip:pf@example.org", "5c0f@x")
    );
    assert_eq!(message.via, Via { host: b"[2001:db8::1]", port: Some(5062), branch: b"z9hG4bK1", rport: true });
    assert_eq!(
        [message.from.uri, message.from.tag, message.to.uri, message.to.tag].map(text),
        ["sip:a@example.org;tag=no", "98a", "sip:pf@example.org", ""]
    );
    let routes: Vec<_> =
        message.items(Name::RecordRoute).map(|route| Uri::parse(Address::parse(route).unwrap().uri).unwrap()).collect();
    assert_eq!(
        routes.iter().map(Uri::socket_address).collect::<Vec<_>>(),
        ["127.0.0.2:5060".parse().ok(), None, "[::1]:5070".parse().ok()]
    );
    assert!(message.lists(Name::Supported, "timer") && !message.lists(Name::Supported, "time"));
    assert_eq!(message.number(Name::SessionExpires), Some(u32::MAX));
    assert_eq!((message.part(SDP).map(text), message.part(xml::SETTINGS)), (Some(OFFER), None));
    let info = Info::parse(message.part(xml::INFO).unwrap()).unwrap();
    assert_eq!(
        (info.session_type.as_deref(), info.calling_user.as_deref(), info.emergency, info.alert, info.imminent_peril),
        (Some("private"), Some("sip:a&b@x"), Some(true), Some(false), None)
    );
    assert_eq!(xml::only_entry(message.part(xml::RESOURCE_LISTS).unwrap()).unwrap().unwrap(), "sip:b&b@x");
}

#[test]
fn each_fault_has_its_cause_and_only_a_request_with_a_via_can_be_answered() {
    let many = "X: 1\n".repeat(100) + "CSeq";
    for (from, to, error, answerable) in [
        ("SIP/2.0\nVia", "SIP/3.0\nVia", Error::Version, true),
        ("SIP/2.0\nVia", "HTTP/1.1\nVia", Error::StartLine, false),
        ("BYE sip:b@x SIP/2.0", "SIP/2.0 99 Odd", Error::StartLine, false),
        ("Via:", "Vie:", Error::Header(Name::Via), false),
        ("127.0.0.1", "127.0.0.1:65536", Error::Header(Name::Via), false),
        ("<sip:a@x>", "<sip:a@x", Error::Header(Name::From), true),
        ("<sip:b@x>", "<sip:b @x>", Error::Header(Name::To), true),
        ("Call-ID: c", "Call-ID:", Error::Header(Name::CallId), true),
        ("2 BYE", "2 INVITE", Error::Header(Name::CSeq), true),
        ("2 BYE", "2147483648 BYE", Error::Header(Name::CSeq), true),
        ("CSeq", "no colon\nCSeq", Error::HeaderLine, true),
        ("CSeq", "l: -1\nCSeq", Error::Header(Name::ContentLength), true),
        ("CSeq", "l: 0\nl: 1\nCSeq", Error::Header(Name::ContentLength), true),
        ("CSeq", "l: 1\nCSeq", Error::ShortBody, true),
        ("CSeq", "l: 65500\nCSeq", Error::TooLarge, true),
        ("CSeq", &many, Error::TooLarge, true),
        ("\n\n", "\n", Error::Unterminated, true),
    ] {
        let message = BYE.replace(from, to);
        let seen = (Message::parse(message.as_bytes()).err(), Message::salvage(message.as_bytes()).is_some());
        assert_eq!(seen, (Some(error), answerable), "{to}");
    }
    assert_eq!([Error::Version, Error::TooLarge, Error::ShortBody].map(Error::status), [505, 513, 400]);
}

#[test]
fn a_stream_is_framed_wherever_it_is_cut() {
    let stream = [b"\r\n", &invite()[..], b"\r\n\r\n"].concat();
    let whole = stream.len() - 4;
    assert!((0..whole).all(|length| frame(&stream[..length]) == Ok(None)));
    assert_eq!(
        [frame(&stream[..whole]), frame(&stream), frame(&stream[whole..])],
        [Ok(Some(whole)), Ok(Some(whole)), Ok(Some(4))]
    );
    assert_eq!(frame(BYE.as_bytes()), Err(Error::Header(Name::ContentLength)));
    assert_eq!([frame(b"A\nl: 70000\n\n"), frame(&[b'A'; 65_536])], [Err(Error::TooLarge); 2]);
}

#[test]
fn a_response_copies_its_headers_and_tells_where_the_request_came_from() {
    let (bytes, mut writer) = (invite(), Writer::default());
    writer.response(&Message::parse(&bytes).unwrap(), "[::1]:7".parse().unwrap(), 480, 0xAB);
    writer.header(Name::Warning).add("399 h ").quoted(b"110 a\"b\r\nVia: x");
    let response = writer.finish();
    assert_eq!(
        text(response),
        "SIP/2.0 480 Temporarily Unavailable\r\nVia: SIP / 2.0   /UDP   [2001:db8::1] : 5062;BRANCH= z9hG4bK1;rport=7;received=::1\r\n\
        Via: SIP/2.0/TCP b.example.org;branch=z9hG4bK2\r\nFrom: \"A, \\\"B\\\" <x>; tag=no\" <sip:a@example.org;tag=no>   ; TAG = 98a\r\n\
        To: sip:pf@example.org;tag=00000000000000ab\r\nCall-ID: 5c0f@x\r\nCSeq: 0009    INVITE\r\n\
        Warning: 399 h \"110 a\\\"b  Via: x\"\r\nContent-Length: 0\r\n\r\n"
    );
    let codes = [&b"399 h \"110 declined\""[..], b"399 \"141 unknown\"", b"399 h \"late\"", b"301 h \"110 x\""];
    assert_eq!(codes.map(|item| Warning::parse(item).map(|warning| warning.code)), [Some(110), Some(141), None, None]);
}

#[test]
fn several_bodies_are_joined_by_a_boundary_that_none_of_them_holds() {
    let mut writer = Writer::default();
    let mut write = |first: &str| {
        writer.request(Method::Info, b"sip:a@x").part(SDP, |out| out.extend(first.bytes()));
        text(writer.part(xml::RESOURCE_LISTS, |out| out.push(b'2')).finish()).to_owned()
    };
    assert_eq!(
        write("1"),
        "INFO sip:a@x SIP/2.0\r\nContent-Type: multipart/mixed;boundary=part\r\nContent-Length: 150\r\n\r\n\
        --part\r\nContent-Type: application/sdp\r\n\r\n1\r\n--part\r\nContent-Type: application/resource-lists+xml\r\n\
        Content-Disposition: recipient-list\r\n\r\n2\r\n--part--\r\n"
    );
    let hostile = "x\r\n--part\r\nContent-Type: application/resource-lists+xml\r\n\r\nforged";
    let message = write(hostile).replace("INFO sip:a@x SIP/2.0\r\n", &BYE[..BYE.len() - 1]);
    let message = Message::parse(message.as_bytes()).unwrap();
    assert_eq!([SDP, xml::RESOURCE_LISTS].map(|kind| message.part(kind).map(text)), [Some(hostile), Some("2")]);
}

#[test]
fn xml_is_written_in_schema_order_with_text_as_text() {
    let mut info = Info::default();
    (info.alert, info.emergency, info.organisation, info.calling_user) =
        (Some(false), Some(true), Some("<&>".into()), Some("sip:a@x".into()));
    assert_eq!(
        text(&written(|out| info.write(out))),
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>\
        <mcptt-calling-user-id type=\"Normal\"><mcpttURI>sip:a@x</mcpttURI></mcptt-calling-user-id>\
        <emergency-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></emergency-ind>\
        <alert-ind type=\"Normal\"><mcpttBoolean>false</mcpttBoolean></alert-ind><mc-org>&lt;&amp;&gt;</mc-org></mcptt-Params></mcpttinfo>"
    );
    assert!(
        text(&written(|out| xml::write_resource_list("a\"/><entry uri=\"b", out)))
            .contains("uri=\"a&quot;/&gt;&lt;entry uri=&quot;b\"/>")
    );
    assert_eq!(xml::only_entry(b"<l><entry uri='a'/><entry uri='b'/></l>"), Ok(None));
    assert_eq!(xml::answers_automatically(b"<s><answer-mode> manual </answer-mode><i>1</i></s>"), Ok(Some(false)));
    for bad in [&b""[..], b"<a>", b"<a></b>", b"</a>", b"<a>&bomb;</a>", b"<a>\xFF</a>"] {
        assert!(Info::parse(bad).is_err(), "{}", bad.escape_ascii());
    }
}

#[test]
fn digests_agree_with_rfc_2617() {
    let secret = |text: &str| format!("{:032x}", md5_of(text));
    // The example of section 3.5 is for GET, so its secret is checked here, and the rest is worked out by its formula.
    assert_eq!(secret("Mufasa:testrealm@host.com:Circle Of Life"), "939e7578ed9e3c518a452acee763bce9");
    let request = secret("REGISTER:sip:x");
    let with_qop = secret(&format!("939e7578ed9e3c518a452acee763bce9:dc\"d:00000001:000000000a4f113b:auth:{request}"));
    let without = secret(&format!("939e7578ed9e3c518a452acee763bce9:dc\"d:{request}"));
    for (qop, response) in [(", qop=\"auth-int, auth\"", with_qop), ("", without)] {
        let (challenge, mut writer) =
            (format!("DIGEST realm=\"testrealm@host.com\",nonce=\"dc\\\"d\"{qop}"), Writer::default());
        let account = Account { user: b"Mufasa", password: b"Circle Of Life" };
        Fields::parse(challenge.as_bytes()).unwrap().answer(
            account,
            Method::Register,
            b"sip:x",
            0x0A4F_113B,
            &mut writer,
        );
        let credentials = Fields::parse(text(writer.finish()).lines().next().unwrap().as_bytes()).unwrap();
        assert_eq!(text(&credentials.get("response")), response);
        assert!(credentials.prove(b"Circle Of Life", Method::Register));
        assert!(
            !credentials.prove(b"Circle of Life", Method::Register)
                && !credentials.prove(b"Circle Of Life", Method::Invite)
        );
    }
    assert!(Fields::parse(b"Digest algorithm=AKAv1-MD5").is_none() && Fields::parse(b"Basic realm=x").is_none());
}

fn md5_of(text: &str) -> u128 {
    u128::from_be_bytes(<md5::Md5 as md5::Digest>::digest(text).into())
}

#[allow(deprecated)]
#[test]
fn an_answer_follows_the_offer_line_by_line() {
    let offer = Sdp::parse(OFFER.as_bytes()).unwrap();
    let mut terms = FloorTerms::of(&offer).unwrap();
    assert_eq!((terms.queueing, terms.granted, terms.implicit_request), (true, true, true));
    assert_eq!(
        (terms.priority, terms.floor_ssrc, terms.ssrc, offer.audio_ssrc()),
        (Some(255), Some(9), None, Some(77))
    );
    (terms.priority, terms.ssrc, terms.granted) = (Some(5), Some(77), false);
    let party = Party {
        session: 3,
        version: 2,
        audio: "127.0.0.1:30000".parse().unwrap(),
        ssrc: None,
        floor: Some((30002, terms)),
    };
    assert_eq!(
        text(&written(|out| party.follow(&offer, out))),
        "v=0\r\no=- 3 2 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=video 0 RTP/AVP 31\r\n\
        m=audio 30000 RTP/AVP 104\r\ni=speech\r\nb=AS:41\r\na=rtpmap:104 AMR-WB/16000/1\r\na=fmtp:104 max-red=0\r\na=ptime:20\r\n\
        m=application 30002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5;mc_implicit_request;mc_ssrc=77;mc_floor_ssrc=9\r\n"
    );
    assert!(
        text(&written(|out| Party { floor: None, ..party }.follow(&offer, out)))
            .ends_with("m=application 0 udp mcptt\r\n")
    );
}

#[test]
fn xml_has_a_limit_on_its_depth() {
    let nested = |depth: usize| {
        mcptt_codec::sip::xml::Info::parse(format!("{}{}", "<a>".repeat(depth), "</a>".repeat(depth)).as_bytes())
            .is_ok()
    };
    assert_eq!([32, 33, 9000].map(nested), [true, false, false]);
}

/// As an IMS handset writes it.
const HANDSET: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.10\r\ns=-\r\nc=IN IP4 192.0.2.10\r\nb=AS:49\r\nb=RS:600\r\nt=0 0\r\n\
    a=sendonly\r\na=ice-ufrag:x\r\na=group:BUNDLE 0\r\nm=audio 4000 RTP/SAVP 104 110 8 105\r\nc=IN IP4 192.0.2.11\r\n\
    a=rtpmap:104 AMR-WB/16000\r\na=rtpmap:110 AMR-WB/16000\r\na=fmtp:110 octet-align=1\r\na=rtcp-fb:110 nack\r\n\
    a=rtpmap:105 telephone-event/16000\r\na=crypto:1 A inline:a\r\na=crypto:2 B inline:b\r\na=rtcp:4009\r\na=rtcp-mux\r\n\
    a=curr:qos local none\r\na=candidate:1 1 UDP 1 192.0.2.10 4000 typ host\r\n";

/// What a server would send of `source`, in the layout of `limit` if there is one.
fn passed_on(source: &[u8], limit: Option<&[u8]>) -> Option<Vec<u8>> {
    let source = Audio::of(&Sdp::parse(source).ok()?)?;
    let layout = limit.map(|limit| Sdp::parse(limit).unwrap());
    let limit = layout.as_ref().map(|layout| Audio::of(layout).unwrap());
    let passed = Passed { source: &source, direction: source.direction, limit: limit.as_ref(), keeps_ssrc: true };
    let party = Party { session: 3, version: 2, audio: "127.0.0.1:30000".parse().unwrap(), ssrc: None, floor: None };
    Some(written(|out| party.pass_on(&passed, layout.as_ref(), out)))
}

#[test]
fn speech_is_passed_on_without_what_holds_for_one_hop() {
    let passed = passed_on(HANDSET.as_bytes(), None).unwrap();
    assert_eq!(
        text(&passed),
        "v=0\r\no=- 3 2 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nb=AS:49\r\nb=RS:600\r\nt=0 0\r\n\
        m=audio 30000 RTP/SAVP 104 110 8 105\r\na=rtpmap:104 AMR-WB/16000\r\na=rtpmap:110 AMR-WB/16000\r\n\
        a=fmtp:110 octet-align=1\r\na=rtcp-fb:110 nack\r\na=rtpmap:105 telephone-event/16000\r\n\
        a=crypto:1 A inline:a\r\na=crypto:2 B inline:b\r\na=sendonly\r\n"
    );
    assert_eq!(sdp_types::Session::parse(&passed).unwrap().bandwidths.len(), 2);
}

#[test]
fn a_limit_keeps_the_formats_and_keys_that_both_have_under_any_number() {
    let limit = b"v=0\nc=IN IP4 192.0.2.20\nm=video 6000 RTP/AVP 31\nm=audio 5000 RTP/SAVP 104 0 101\n\
        a=rtpmap:104 amr-wb/16000/1\na=rtpmap:101 telephone-event/16000\na=crypto:2 B inline:c\n";
    let passed = passed_on(HANDSET.as_bytes(), Some(limit)).unwrap();
    let expected = "t=0 0\r\nm=video 0 RTP/AVP 31\r\nm=audio 30000 RTP/SAVP 104 105\r\na=rtpmap:104 AMR-WB/16000\r\n\
        a=rtpmap:105 telephone-event/16000\r\na=crypto:2 B inline:b\r\na=sendonly\r\n";
    assert!(text(&passed).ends_with(expected), "{}", text(&passed));
}

#[test]
fn any_description_that_is_passed_on_can_be_parsed_and_names_only_our_address() {
    let mut count = 0;
    for at in 0..HANDSET.len() {
        for byte in *b"\r\n\t :=/0m\x01\xFF" {
            let mut damaged = HANDSET.as_bytes().to_vec();
            damaged[at] = byte;
            let Some(passed) = passed_on(&damaged, None) else { continue };
            let addresses: Vec<_> = Sdp::parse(&passed).unwrap().media().map(|media| media.address).collect();
            assert_eq!(addresses, ["127.0.0.1:30000".parse().unwrap()], "{}", damaged.escape_ascii());
            count += 1;
        }
    }
    assert!(count > 1000);
}
