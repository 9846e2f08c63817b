use mcptt_codec::sap::*;

use crate::{hex, written};

#[test]
fn an_ipv4_announcement_matches_its_bytes() {
    let bytes = [hex("20 00 beef c0000201"), b"application/sdp\0v=0\r\n".to_vec()].concat();
    let packet = Packet::parse(&bytes).unwrap();
    assert_eq!((packet.deletion, packet.encrypted, packet.compressed), (false, false, false));
    assert_eq!((packet.hash, packet.origin), (0xbeef, "192.0.2.1".parse().unwrap()));
    let body = Body { payload_type: Some(SDP_TYPE), payload: b"v=0\r\n" };
    assert_eq!(Body::parse(packet.body), Ok(body));
    assert_eq!(written(|out| body.write(out)), packet.body);
    assert_eq!(written(|out| packet.write(out).unwrap()), bytes);
}

#[test]
fn every_flag_and_the_authentication_data_match_their_bytes() {
    let origin = "2001:db8::1".parse().unwrap();
    let authentication = &[0x20, 1, 2, 3];
    let plain =
        Packet { deletion: false, encrypted: false, compressed: false, hash: 1, origin, authentication, body: b"x" };
    for (flags, packet) in [
        ("34", Packet { deletion: true, ..plain }),
        ("32", Packet { encrypted: true, ..plain }),
        ("31", Packet { compressed: true, ..plain }),
    ] {
        let bytes = hex(&format!("{flags} 01 0001 20010db8000000000000000000000001 20010203 78"));
        assert_eq!(Packet::parse(&bytes), Ok(packet));
        assert_eq!(written(|out| packet.write(out).unwrap()), bytes);
    }
    assert_eq!(Packet { authentication: &[1], ..plain }.write(&mut Vec::new()), Err(Error::AuthenticationLength(1)));
}

#[test]
fn the_payload_type_may_be_absent() {
    for payload in [&b"v=0\r\n"[..], b"o=- 1 1 IN IP4 192.0.2.1\r\n"] {
        assert_eq!(Body::parse(payload), Ok(Body { payload_type: None, payload }));
    }
}

#[test]
fn errors_say_what_is_wrong() {
    assert_eq!(Packet::parse(&hex("40 00 0001 c0000201")), Err(Error::Version(2)));
    let error = Packet::parse(&hex("20 02 0001 c0000201 00000000")).unwrap_err();
    assert_eq!(error.to_string(), "the datagram ends inside the authentication data");
    assert_eq!(Body::parse(b"application/sdp"), Err(Error::UnterminatedType));
}
