//! Who is trusted, and what each side says when TLS fails.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use mcptt_netio::Closing;
use mcptt_netio::tls::{Authorities, Client, Credentials, Failure, Server, Version};

use crate::certificates::{Identity, VERSIONS};
use crate::node::{DRIVERS, Setup, accept, connect, listen};

#[track_caller]
pub fn succeeds(client: &Client, server: &Server) {
    for setup in DRIVERS.map(Setup::on) {
        let client = setup.client(client);
        let server = setup.server(server);
        client.send(server.address, None, "a\n");
        client.is_secured();
        server.is_secured();
        let (_, source) = server.hears("a\n");
        server.send(source, None, "b\n");
        client.hears("b\n");
    }
}

#[track_caller]
pub fn fails(client: &Client, server: &Server, at_client: Failure, at_server: Failure) {
    for setup in DRIVERS.map(Setup::on) {
        let client = setup.client(client);
        let server = setup.server(server);
        client.send(server.address, None, "a\n");
        assert_eq!(client.closing(), Closing::Tls(at_client));
        assert_eq!(server.closing(), Closing::Tls(at_server));
        for node in [client, server] {
            assert_eq!(node.broken(), 1);
            assert_eq!(node.ask(|io, _| io.stats().last_stream_error), Some(ErrorKind::InvalidData));
        }
    }
}

pub fn showing(credentials: Option<Credentials>, version: Version) -> Client {
    Client::new(None, credentials, version, Vec::new()).unwrap()
}

#[test]
fn a_client_names_the_fault_of_a_servers_certificate_unless_it_checks_nothing() {
    let lab = Identity::authority("lab");
    let expired = lab.issue_with("127.0.0.1", |params| params.not_after = rcgen::date_time_ymd(2001, 1, 1));
    let for_clients = lab.issue_with("127.0.0.1", |params| {
        params.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ClientAuth];
    });
    let cases = [
        (Identity::authority("other").issue("127.0.0.1"), Failure::UnknownAuthority),
        (Identity::authority("self-signed"), Failure::UnknownAuthority),
        (lab.issue("127.0.0.2"), Failure::WrongName),
        (expired, Failure::Expired),
        (for_clients, Failure::BadCertificate),
    ];
    for version in VERSIONS {
        for (identity, failure) in &cases {
            fails(&lab.client(version), &identity.server(version), *failure, Failure::OursRefused);
            succeeds(&showing(None, version), &identity.server(version));
        }
    }
}

#[test]
fn mutual_tls_needs_a_trusted_client() {
    let lab = Identity::authority("lab");
    let stranger = Identity::authority("other").issue("ue.example").credentials();
    for version in VERSIONS {
        let server = Server::new(lab.issue("127.0.0.1").credentials(), Some(lab.trust()), version).unwrap();
        succeeds(&showing(Some(lab.issue("ue.example").credentials()), version), &server);
        fails(&showing(None, version), &server, Failure::OursRefused, Failure::NoCertificate);
        fails(&showing(Some(stranger.clone()), version), &server, Failure::OursRefused, Failure::UnknownAuthority);
    }
}

#[test]
fn a_certificate_that_is_its_own_authority_is_accepted_as_it_is() {
    let lab = Identity::authority("lab");
    let made = Credentials::self_signed(&["127.0.0.1".into(), "sip.example".into()]).unwrap();
    let other = Credentials::self_signed(&["127.0.0.1".into()]).unwrap();
    for version in VERSIONS {
        for (credentials, trust) in [(lab.credentials(), lab.trust()), (made.clone(), Authorities::of(&made))] {
            let client = Client::new(Some(trust.clone()), Some(credentials.clone()), version, Vec::new()).unwrap();
            let server = Server::new(credentials, Some(trust), version).unwrap();
            succeeds(&client, &server);
            let other_server = Server::new(other.clone(), None, version).unwrap();
            fails(&client, &other_server, Failure::UnknownAuthority, Failure::OursRefused);
            fails(&showing(Some(other.clone()), version), &server, Failure::OursRefused, Failure::UnknownAuthority);
        }
    }
}

#[test]
fn the_sides_need_a_version_in_common() {
    let lab = Identity::authority("lab");
    for (one, other) in [(Version::V12, Version::V13), (Version::V13, Version::V12)] {
        fails(&lab.client(one), &lab.server(other), Failure::NoCommonVersion, Failure::NoCommonVersion);
        succeeds(&lab.client(Version::Any), &lab.server(one));
        succeeds(&lab.client(one), &lab.server(Version::Any));
    }
}

#[test]
fn plain_text_is_neither_taken_nor_sent() {
    let lab = Identity::authority("lab");
    for setup in DRIVERS.map(Setup::on) {
        let server = setup.server(&lab.server(Version::Any));
        connect(server.address).write_all(b"REGISTER sip:example SIP/2.0\r\n").unwrap();
        assert_eq!(server.closing(), Closing::Tls(Failure::NotTls));

        let (listener, address) = listen();
        server.send(address, None, "secret\n");
        assert_eq!(server.closing(), Closing::NeverConnected(ErrorKind::Unsupported));
        assert_eq!(server.broken(), 2);

        let client = setup.client(&lab.client(Version::Any));
        assert_eq!(TcpStream::connect(client.address).unwrap_err().kind(), ErrorKind::ConnectionRefused);
        client.send(address, None, "secret\n");
        let mut peer = accept(&listener);
        peer.write_all(b"SIP/2.0 400 Bad Request\r\n").unwrap();
        assert_eq!(client.closing(), Closing::Tls(Failure::NotTls));
        let mut wire = Vec::new();
        peer.read_to_end(&mut wire).unwrap();
        assert!(!String::from_utf8_lossy(&wire).contains("secret"));
    }
}

#[test]
fn a_forged_record_and_an_endless_handshake_message_end_the_connection() {
    let lab = Identity::authority("lab");
    for setup in DRIVERS.map(Setup::on) {
        let server = setup.server(&lab.issue("127.0.0.1").server(Version::Any));
        let mut peer = lab.blocking_client().connect(server.address);
        peer.conn.complete_io(&mut peer.sock).unwrap();
        peer.sock.write_all(&[&[23, 3, 3, 0, 32][..], &[0; 32]].concat()).unwrap();
        assert_eq!(server.closing(), Closing::Tls(Failure::Other));

        let mut peer = connect(server.address);
        let start_of_long_hello = [22, 3, 3, 0, 4, 1, 0, 0xff, 0];
        peer.write_all(&start_of_long_hello).unwrap();
        _ = peer.write_all(&[22, 3, 3, 0, 1, 0].repeat(30_000));
        assert_eq!(server.closing(), Closing::Tls(Failure::Other));
    }
}
