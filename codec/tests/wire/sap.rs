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

#[test]
fn a_body_that_another_zlib_compressed_is_inflated_up_to_the_limit() {
    let (theirs, mut inflater) =
        (hex("789c4b2c28c8c94c4e2cc9cccfd32f4e296028b335e0e50200592c0705"), Inflater::default());
    assert_eq!(inflater.inflate(&theirs[..theirs.len() - 1]), Err(Error::Compression));
    assert_eq!(inflater.inflate(&theirs), Ok(&b"application/sdp\0v=0\r\n"[..]));
    assert_eq!(inflater.inflate(b"v=0"), Err(Error::Compression));
    let zeros = |length| written(|out| deflate(&vec![0; length], out));
    assert_eq!(inflater.inflate(&zeros(MAX_INFLATED_LEN)).map(<[u8]>::len), Ok(MAX_INFLATED_LEN));
    assert_eq!(inflater.inflate(&zeros(MAX_INFLATED_LEN + 1)), Err(Error::InflatedTooLong));
    assert_eq!(inflater.inflate(&zeros(1_000_000)), Err(Error::InflatedTooLong));
}

#[test]
fn other_peoples_authentication_headers_are_read() {
    for (header, expected) in [
        ("20 aabbcc", Ok(Authentication::Pgp(&[0xaa, 0xbb, 0xcc]))),
        ("31 aa0002", Ok(Authentication::Cms(&[0xaa]))),
        ("27 aabbcc", Ok(Authentication::Unknown(7))),
        ("40 aabbcc", Err(Error::AuthenticationHeader)),
        ("30 aabb04", Err(Error::AuthenticationHeader)),
        ("2e aabbcc", Err(Error::AuthenticationHeader)),
    ] {
        let bytes = hex(&format!("20 01 0001 c0000201 {header}"));
        assert_eq!(Packet::parse(&bytes).unwrap().read_authentication(), expected);
    }
}

/// The key is that of RFC 8032 section 7.1, test 1. OpenSSL made the signature, over the unsigned packet.
#[test]
fn a_signature_matches_openssls_and_covers_every_field() {
    let unsigned = hex("20 00 beef c0000201 763d30");
    let key =
        SigningKey::new(&hex("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60").try_into().unwrap());
    let signed = hex("20 19 beef c0000201 3e d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a \
        690124982090f6335dc92c4bbe526405279ddc84220ce3b63584207eab8157fa \
        c9c67ef78af32bbe6c1b3d173087307de349c127ea2e2cff99d7745a1d346303 000003 763d30");
    assert_eq!(written(|out| Packet::parse(&unsigned).unwrap().write_signed(&key, out)), signed);
    let verifies = |bytes: &[u8]| Packet::parse(bytes).unwrap().verify(&mut Vec::new());
    assert!(verifies(&signed) && !verifies(&unsigned));
    for at in [0, 2, 7, 20, 60, signed.len() - 1] {
        let mut forged = signed.clone();
        forged[at] ^= 0x04;
        assert!(!verifies(&forged), "octet {at}");
    }
}
