use mcptt_codec::ng::*;

use crate::written;

pub const DELETE: &[u8] = b"c7 d7:command6:delete5:flagsl5:fatale12:delete-delayi0e1:xd1:yi-3eee";

#[test]
fn a_request_matches_its_bytes() {
    let bytes = written(|out| {
        Writer::message(out, b"c7", |request| {
            request.key("command").bytes("delete").key("flags").list(|flags| _ = flags.bytes("fatal"));
            request.key("delete-delay").integer(0).key("x").dict(|inner| _ = inner.key("y").integer(-3));
        })
    });
    assert_eq!(bytes, DELETE);
    let (cookie, payload) = split(DELETE).unwrap();
    let request = Dict::parse(payload).unwrap();
    assert_eq!((cookie, request.bytes("command")), (&b"c7"[..], Some(&b"delete"[..])));
    assert_eq!(request.list("flags").strings().collect::<Vec<_>>(), [b"fatal"]);
    assert_eq!(request.integer("delete-delay"), Some(0));
    assert_eq!(request.dict("x").unwrap().integer("y"), Some(-3));
    assert_eq!(request.get("y"), None);
}

#[test]
fn a_reply_of_rtpengine_is_read_despite_its_key_order() {
    let reply = Dict::parse(b"d6:result5:error12:error-reason15:Unknown call-id3:TOS3:184e").unwrap();
    assert_eq!(reply.bytes("error-reason"), Some(&b"Unknown call-id"[..]));
    assert_eq!(reply.integer("TOS"), Some(184));
}

#[test]
fn errors_say_what_is_wrong() {
    assert_eq!(split(b"nocookie"), Err(Error::NoCookie));
    assert_eq!(split(b" de"), Err(Error::NoCookie));
    for (payload, error) in [
        (&b""[..], Error::NoPayload),
        (b"le", Error::NotADictionary),
        (b"d1:a", Error::Truncated),
        (b"d1:a9:be", Error::Truncated),
        (b"d1:ae", Error::Type(b'e')),
        (b"d1:ai1xee", Error::Number),
        (b"d1:a99999999999999999999999:e", Error::Number),
        (b"di1ei1ee", Error::Key),
        (&[b'l'; 60_000], Error::TooDeep),
    ] {
        assert_eq!(Dict::parse(payload), Err(error));
    }
}
