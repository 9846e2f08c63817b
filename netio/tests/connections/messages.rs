//! Messages over TLS, against rustls's blocking client and server.

use std::io::{ErrorKind, Write};

use mcptt_netio::tls::{Client, Version};
use mcptt_netio::{Closing, Envelope, StreamChange};
use rustls::{HandshakeKind, ProtocolVersion};

use crate::certificates::{Identity, VERSIONS};
use crate::node::{DRIVERS, Heard, Setup, connect, reads, rest};

fn on_all(test: impl Fn(Setup, Version, &Identity, &Identity)) {
    let authority = Identity::authority("lab");
    for driver in DRIVERS {
        for version in VERSIONS {
            test(Setup::on(driver), version, &authority, &authority.issue("127.0.0.1"));
        }
    }
}

fn on_the_wire(version: Version) -> Option<ProtocolVersion> {
    Some(if version == Version::V12 { ProtocolVersion::TLSv1_2 } else { ProtocolVersion::TLSv1_3 })
}

#[test]
fn messages_come_whole_however_records_and_segments_cut_or_join_them() {
    on_all(|setup, version, authority, identity| {
        let server = setup.server(&identity.server(version));
        let mut peer = authority.blocking_client().connect(server.address);
        peer.write_all(b"echo a\necho b\nech").unwrap();
        reads(&mut peer, "echo a\necho b\n");
        peer.conn.writer().write_all(b"o c\n").unwrap();
        let mut record = Vec::new();
        peer.conn.write_tls(&mut record).unwrap();
        for byte in record {
            peer.sock.write_all(&[byte]).unwrap();
            // This waits for a turn of the worker's loop, so that the bytes come one by one.
            server.broken();
        }
        reads(&mut peer, "echo c\n");
        let many = "echo d\n".repeat(20_000);
        let large = format!("echo {}\n", "x".repeat(1 << 20));
        for text in [many, large] {
            peer.write_all(text.as_bytes()).unwrap();
            reads(&mut peer, &text);
        }
        assert_eq!(server.broken(), 0);
    });
}

#[test]
fn our_server_resumes_nothing_and_answers_close_notify() {
    on_all(|setup, version, authority, identity| {
        let server = setup.server(&identity.server(version));
        let client = authority.blocking_client();
        for _ in 0..2 {
            let mut peer = client.connect(server.address);
            peer.write_all(b"echo\n").unwrap();
            peer.conn.send_close_notify();
            assert_eq!(rest(&mut peer), "echo\n");
            assert_eq!(peer.conn.protocol_version(), on_the_wire(version));
            assert_eq!(peer.conn.handshake_kind(), Some(HandshakeKind::Full));
            assert_eq!(peer.conn.tls13_tickets_received(), 0);
            server.is_secured();
            server.hears("echo\n");
            assert_eq!(server.closing(), Closing::ByPeer);
        }
    });
}

#[test]
fn our_client_names_the_server_resumes_nothing_and_closes_after_what_waits() {
    on_all(|setup, version, authority, _| {
        let server = authority.issue("sip.example").blocking_server();
        let to = server.address;
        let names = vec![(to.ip(), "sip.example".to_owned())];
        let client = setup.client(&Client::new(Some(authority.trust()), None, version, names).unwrap());
        let large = "x".repeat(3 << 20);
        for _ in 0..2 {
            let text = large.clone();
            client.ask(move |io, socket| {
                io.send_on_own_stream(&Envelope::new(socket, to), to.port(), 1, text.as_bytes());
                io.close_stream(&Envelope::new(socket, to), Some(1));
            });
            let mut peer = server.accept();
            assert!(rest(&mut peer) == large);
            assert_eq!(peer.conn.server_name(), Some("sip.example"));
            assert_eq!(peer.conn.protocol_version(), on_the_wire(version));
            assert_eq!(peer.conn.handshake_kind(), Some(HandshakeKind::Full));
        }
        client.has_heard_nothing_more();
    });
}

#[test]
fn a_peer_may_change_its_keys() {
    let authority = Identity::authority("lab");
    let server = Setup::on(DRIVERS[0]).server(&authority.issue("127.0.0.1").server(Version::V13));
    let mut peer = authority.blocking_client().connect(server.address);
    for _ in 0..3 {
        peer.write_all(b"echo\n").unwrap();
        reads(&mut peer, "echo\n");
        peer.conn.refresh_traffic_keys().unwrap();
    }
}

#[test]
fn an_end_without_close_notify_is_orderly_only_between_messages() {
    on_all(|setup, version, authority, identity| {
        let server = setup.server(&identity.server(version));
        let cut_short = Closing::Failed(ErrorKind::UnexpectedEof);
        for (text, raw, closing) in
            [("a\n", &[][..], Closing::ByPeer), ("a\nb", &[], cut_short), ("a\n", &[23, 3, 3], cut_short)]
        {
            let mut peer = authority.blocking_client().connect(server.address);
            peer.write_all(text.as_bytes()).unwrap();
            peer.sock.write_all(raw).unwrap();
            drop(peer);
            server.is_secured();
            server.hears("a\n");
            assert_eq!(server.closing(), closing);
        }
    });
}

#[test]
fn a_peer_that_does_not_read_is_cut_off() {
    on_all(|setup, version, authority, identity| {
        let server = setup.server(&identity.server(version));
        let mut deaf = authority.blocking_client().connect(server.address);
        let request = format!("echo {}\n", "x".repeat(10_000));
        for _ in 0..5_000 {
            if deaf.write_all(request.as_bytes()).is_err() {
                break;
            }
        }
        server.is_secured();
        loop {
            if let Heard::Event(event) = server.next() {
                assert_eq!(event.change, StreamChange::Closed(Closing::Failed(ErrorKind::OutOfMemory)));
                break;
            }
        }
    });
}

#[test]
fn a_handshake_without_a_message_keeps_no_place() {
    on_all(|mut setup, version, authority, identity| {
        setup.max_connections = 1;
        let server = setup.server(&identity.server(version));
        let mut silent = authority.blocking_client().connect(server.address);
        silent.conn.complete_io(&mut silent.sock).unwrap();
        server.is_secured();
        let mut regular = authority.blocking_client().connect(server.address);
        regular.write_all(b"a\n").unwrap();
        assert_eq!(server.closing(), Closing::Failed(ErrorKind::TimedOut));
        server.is_secured();
        server.hears("a\n");
        let _too_many = connect(server.address);
        assert_eq!(server.closing(), Closing::Failed(ErrorKind::OutOfMemory));
    });
}
