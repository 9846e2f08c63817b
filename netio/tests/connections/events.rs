//! Connections of one's own, and the ways in which one ends.

use std::collections::HashSet;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use mcptt_netio::tls::Version;
use mcptt_netio::{Closing, Envelope, StreamChange};
use socket2::{Domain, SockRef, Socket, Type};

use crate::certificates::Identity;
use crate::node::{DRIVERS, Setup, TAG, accept, connect, listen, reads, rest};

#[test]
fn owners_at_one_address_have_a_connection_each() {
    for setup in DRIVERS.map(Setup::on) {
        let client = setup.plain();
        let server = setup.plain();
        let mut sources = HashSet::new();
        for owner in [None, Some(0), Some(1), Some(0), None] {
            client.send(server.address, owner, "a\n");
            let (server_owner, source) = server.hears("a\n");
            assert_eq!(server_owner, None);
            sources.insert(source);
            // A response takes the accepted connection, whoever sends it.
            server.send(source, Some(9), "b\n");
            assert_eq!(client.hears("b\n"), (owner, server.address));
        }
        assert_eq!(sources.len(), 3);
    }
}

#[test]
fn a_refusal_is_told_whether_it_comes_at_once_or_later() {
    let lab = Identity::authority("lab");
    // It is bound and does not listen, so no other test can take its port.
    let closed = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    closed.bind(&"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    let address = closed.local_addr().unwrap().as_socket().unwrap();
    for setup in DRIVERS.map(Setup::on) {
        for node in [setup.plain(), setup.client(&lab.client(Version::Any))] {
            for owner in [None, Some(3)] {
                node.send(address, owner, "a\n");
                let event = node.event();
                assert_eq!(event.change, StreamChange::Closed(Closing::NeverConnected(ErrorKind::ConnectionRefused)));
                assert_eq!((event.tag, event.local, event.peer), (TAG, node.address.ip(), address));
                assert_eq!((event.owner, event.is_ours), (owner, true));

                // An IPv6 socket cannot be bound to our IPv4 address.
                node.send("[::1]:9".parse().unwrap(), owner, "a\n");
                assert!(matches!(node.closing(), Closing::NeverConnected(_)));
            }
            assert_eq!(node.broken(), 4);
        }
    }
}

#[test]
fn an_orderly_end_and_a_reset_are_told_apart_and_the_next_send_connects_again() {
    for setup in DRIVERS.map(Setup::on) {
        let node = setup.plain();
        let (listener, address) = listen();
        for (linger, closing) in
            [(None, Closing::ByPeer), (Some(Duration::ZERO), Closing::Failed(ErrorKind::ConnectionReset))]
        {
            node.send(address, Some(1), "a\n");
            let mut peer = accept(&listener);
            reads(&mut peer, "a\n");
            SockRef::from(&peer).set_linger(linger).unwrap();
            drop(peer);
            assert_eq!(node.closing(), closing);
        }
        drop(connect(node.address));
        let event = node.event();
        assert_eq!((event.change, event.is_ours), (StreamChange::Closed(Closing::ByPeer), false));
        assert_eq!(node.broken(), 1);
    }
}

#[test]
fn a_connection_may_be_closed_while_its_message_is_delivered() {
    for setup in DRIVERS.map(Setup::on) {
        let node = setup.plain();
        let (listener, address) = listen();
        for owner in [None, Some(1), Some(1)] {
            node.send(address, owner, "a\n");
            let mut peer = accept(&listener);
            peer.write_all(b"bye\nunheard\n").unwrap();
            assert_eq!(rest(&mut peer), "a\n");
            node.hears("bye\n");
        }
        node.has_heard_nothing_more();
    }
}

#[test]
fn a_closed_connection_gives_up_its_place_at_once() {
    for mut setup in DRIVERS.map(Setup::on) {
        setup.max_connections = 1;
        let node = setup.plain();
        let (listener, address) = listen();
        node.send(address, Some(1), "a\n");
        let mut first = accept(&listener);
        node.ask(move |io, socket| {
            let envelope = Envelope::new(socket, address);
            io.send_on_own_stream(&envelope, address.port(), 1, b"b\n");
            io.close_stream(&envelope, Some(1));
            io.send_on_own_stream(&envelope, address.port(), 1, b"c\n");
        });
        assert_eq!(rest(&mut first), "a\nb\n");
        let mut second = accept(&listener);
        reads(&mut second, "c\n");
        node.send(address, Some(2), "d\n");
        assert_eq!(node.closing(), Closing::NeverConnected(ErrorKind::OutOfMemory));
    }
}
