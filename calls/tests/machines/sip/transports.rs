//! Requests that are too large for UDP (RFC 3261 section 18.1.1), connections that break, and extra headers.

use super::*;

const TIMED_OUT: Notice = Notice::Ended(Ending::NoResponse);

/// One for which every request is too large.
fn with_small_datagrams() -> Ua {
    Ua::with(false, |config| config.max_udp = 100)
}

fn broken(peer: &str) -> BrokenConnection {
    BrokenConnection { peer: peer.parse().unwrap(), local: Some(0), is_final: false }
}

impl Ua {
    fn loses_connection(&mut self, is_final: bool) {
        self.agent.on_broken_connection(&mut self.wire, BrokenConnection { is_final, ..broken("127.0.0.2:5060") });
    }

    /// When each message was sent, and by which transport. Its Via must name the same.
    fn transports(&self) -> Vec<(u64, &str)> {
        let mut transports = Vec::new();
        for (time, flow, message) in &self.wire.sent {
            let name = if flow.transport == Transport::Udp { "UDP" } else { "TCP" };
            assert!(message.contains(&format!("\r\nVia: SIP/2.0/{name} ")), "{message}");
            transports.push((*time, name));
        }
        transports
    }
}

#[test]
fn only_a_request_above_the_limit_takes_tcp() {
    let mut unlimited = Ua::new(false);
    unlimited.request(Method::Register);
    let length = unlimited.last().len();
    for (limit, transport) in [(length, "UDP"), (length - 1, "TCP")] {
        let mut ua = Ua::with(false, |config| config.max_udp = limit);
        ua.request(Method::Register);
        assert_eq!(ua.transports(), [(0, transport)]);
    }
}

#[test]
fn a_large_invite_that_rings_stays_on_tcp_with_its_cancel_and_its_ack() {
    let mut ua = with_small_datagrams();
    let session = ua.request(Method::Invite);
    ua.responds("INVITE", 180, "");
    ua.until(9000);
    ua.agent.hang_up(&mut ua.wire, session);
    ua.responds("INVITE", 487, "");
    assert_eq!(ua.transports(), [(0, "TCP"), (9000, "TCP"), (9000, "TCP")]);
    assert_eq!(ua.wire.incidents, [Incident::TooLargeForUdp]);
}

#[test]
fn silence_on_tcp_sends_a_large_request_by_udp_within_its_first_timeout() {
    let mut ua = with_small_datagrams();
    ua.request(Method::Register);
    assert_eq!(ua.until(99_000), [(32_000, TIMED_OUT)]);
    assert_eq!(ua.transports()[..4], [(0, "TCP"), (2000, "UDP"), (2500, "UDP"), (3500, "UDP")]);
    assert_eq!(ua.wire.incidents, [Incident::TooLargeForUdp, Incident::BackToUdp]);
}

#[test]
fn a_peer_that_refuses_the_connection_gets_udp_at_once_and_for_a_while() {
    for is_final in [false, true] {
        let mut ua = with_small_datagrams();
        ua.request(Method::Register);
        ua.loses_connection(is_final);
        for time in [0, 31_999] {
            ua.until(time);
            ua.responds("REGISTER", 200, "");
            ua.request(Method::Register);
            ua.responds("REGISTER", 200, "");
        }
        ua.until(32_000);
        ua.request(Method::Register);
        assert_eq!(ua.transports(), [(0, "TCP"), (0, "UDP"), (0, "UDP"), (31_999, "UDP"), (32_000, "TCP")]);
    }
}

#[test]
fn a_request_is_sent_again_when_its_connection_breaks_at_first_at_once() {
    let mut ua = Ua::new(true);
    ua.request(Method::Register);
    for time in [100, 1000, 3000] {
        ua.until(time);
        ua.loses_connection(false);
    }
    ua.until(20_000);
    assert_eq!(ua.transports(), [(0, "TCP"), (100, "TCP"), (1500, "TCP"), (4000, "TCP")]);
    assert_eq!(ua.last(), ua.wire.sent[0].2);
    assert_eq!(ua.responds("REGISTER", 200, ""), notice(Notice::Ended(Ending::Response)));
    ua.loses_connection(false);
    assert!(ua.wire.timers.is_empty());
}

#[test]
fn a_connection_that_can_never_be_made_ends_the_request_at_once() {
    let mut ua = Ua::new(true);
    ua.request(Method::Invite);
    ua.loses_connection(true);
    assert_eq!(ua.until(99_000), [(0, TIMED_OUT)]);
    assert_eq!(ua.times("INVITE"), [0]);
}

#[test]
fn an_invite_is_sent_again_only_for_its_own_connection_and_until_it_rings() {
    let ours = broken("127.0.0.2:5060");
    for (connection, rings, times) in [
        (BrokenConnection { local: None, ..ours }, false, &[0, 0][..]),
        (BrokenConnection { local: Some(1), ..ours }, false, &[0]),
        (broken("127.0.0.2:5070"), false, &[0]),
        (broken("127.0.0.3:5060"), false, &[0]),
        (ours, true, &[0]),
    ] {
        let mut ua = Ua::new(true);
        ua.request(Method::Invite);
        if rings {
            ua.responds("INVITE", 180, "");
        }
        ua.agent.on_broken_connection(&mut ua.wire, connection);
        ua.until(9000);
        assert_eq!(ua.times("INVITE"), times, "{connection:?}");
    }
}

#[test]
fn extra_headers_go_once_into_every_request_but_ack_and_cancel() {
    let mut ua = Ua::with(false, |config| config.headers = vec!["X-Cell: 1\r\nX-Other: 2".to_owned()]);
    let session = ua.request(Method::Invite);
    ua.responds("INVITE", 401, "WWW-Authenticate: Digest realm=\"x\", nonce=\"n\"\n");
    ua.responds("INVITE", 180, "Require: 100rel\nRSeq: 1\n");
    ua.agent.hang_up(&mut ua.wire, session);
    ua.responds("INVITE", 200, "");
    let mut counts = Vec::new();
    for (_, _, message) in &ua.wire.sent {
        let method = message.split(' ').next().unwrap();
        counts.push((method, message.matches("\r\nX-Cell: 1  X-Other: 2\r\n").count()));
    }
    assert_eq!(counts, [("INVITE", 1), ("ACK", 0), ("INVITE", 1), ("PRACK", 1), ("CANCEL", 0), ("ACK", 0), ("BYE", 1)]);
}
