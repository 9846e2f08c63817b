use mcptt_codec::discovery::*;

use crate::{hex, written};

pub const REQUEST: &str = "4d44 01 02 0007 00007530 abcdef 04 c0000201 01 61  01 62 02 6363";

#[test]
fn every_message_matches_its_bytes() {
    let address = "192.0.2.1".parse().unwrap();
    let header = Header {
        kind: Kind::UserRequest,
        transaction: 7,
        layer_2_id: 0xAB_CDEF,
        lifetime_ms: 30_000,
        address,
        user: b"a",
    };
    let over_ipv6 = Header { kind: Kind::Response, address: "::1".parse().unwrap(), ..header };
    for (bytes, header, targets) in [
        (REQUEST, header, &[&b"b"[..], b"cc"][..]),
        ("4d44 01 01 0007 00007530 abcdef 04 c0000201 01 61", Header { kind: Kind::Announcement, ..header }, &[]),
        (
            "4d44 01 03 0007 00007530 abcdef 04 c0000201 01 61 01 67",
            Header { kind: Kind::GroupRequest, ..header },
            &[b"g"],
        ),
        ("4d44 01 04 0007 00007530 abcdef 06 00000000000000000000000000000001 01 61", over_ipv6, &[]),
    ] {
        let bytes = hex(bytes);
        let message = Message::parse(&bytes).unwrap();
        assert!(message.header == header && message.targets().eq(targets.iter().copied()));
        assert_eq!(written(|out| header.write(targets, out).unwrap()), bytes);
    }
    assert!(written(|out| assert_eq!(header.write([[0; 256]], out), Err(Error::IdLength))).is_empty());
}

#[test]
fn errors_say_what_is_wrong() {
    for (bytes, text) in [
        ("4d44 02 01", "the datagram does not start with \"MD\" and version 1"),
        ("4d44 01 05", "the message type has the reserved value 5"),
        ("4d44 01 01 0007 00007530 abcdef 05", "the IP version has the reserved value 5"),
        (
            "4d44 01 02 0007 00007530 abcdef 04 c0000201 01 61",
            "the message has the wrong number of targets for its type",
        ),
        ("4d44 01 02 0007 00007530 abcdef 04 c0000201 01 61 05 62", "the datagram ends inside the ID"),
    ] {
        assert_eq!(Message::parse(&hex(bytes)).unwrap_err().to_string(), text);
    }
}
