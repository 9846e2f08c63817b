//! TCP against the standard library's sockets, on both drivers.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use mcptt_netio::*;

/// Echoes each line. A line with a port on it is sent there instead, and `big` gets a megabyte back.
#[derive(Default)]
struct Lines {
    stats: Option<Stats>,
}

impl Worker for Lines {
    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        let port = str::from_utf8(datagram.payload).unwrap().trim().parse().unwrap_or(datagram.source.port());
        let envelope = Envelope::new(datagram.socket, (datagram.source.ip(), port).into());
        let big = (datagram.payload == b"big\n").then(|| vec![b'x'; 1 << 20]);
        io.send_on_stream(&envelope, port, big.as_deref().unwrap_or(datagram.payload));
    }

    fn on_timer(&mut self, _: &mut Io, _: TimerKey, _: Nanos) {}

    fn on_wake(&mut self, io: &mut Io) {
        self.stats = Some(io.stats());
    }

    fn is_finished(&self) -> bool {
        self.stats.is_some()
    }
}

fn line(stream: &[u8]) -> Frame {
    match stream.iter().position(|&byte| byte == b'\n') {
        Some(end) => Frame::Whole(end + 1),
        None if stream.len() > 100 => Frame::Broken,
        None => Frame::Partial,
    }
}

fn on_both_drivers(max_connections: usize, test: impl Fn(SocketAddr)) -> [Stats; 2] {
    [BackendChoice::Auto, BackendChoice::Only(Backend::Mio)].map(|choice| {
        let (mut ios, spec) = ([Io::new().unwrap()], SocketSpec::new("127.0.0.1:0".parse().unwrap(), 0));
        let ids = Io::bind_with_streams(&mut ios, &spec, spec.address.ip(), Framing { frame: line, max_connections })
            .unwrap();
        let ([io], driver) = (ios, Drivers::new(choice, 1).unwrap().drivers.remove(0));
        let (address, waker) = (io.local_address(ids[0]), io.waker());
        let thread = spawn("lines".into(), Tuning::default(), driver, io, Lines::default()).unwrap();
        test(address);
        waker.wake();
        thread.join().unwrap().unwrap().stats.unwrap()
    })
}

fn say(address: SocketAddr, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

#[track_caller]
fn hears(stream: &mut TcpStream, text: &str) {
    let mut buffer = vec![0; text.len()];
    stream.read_exact(&mut buffer).unwrap();
    assert!(buffer == text.as_bytes());
}

fn rest(mut stream: TcpStream) -> usize {
    stream.read_to_end(&mut Vec::new()).unwrap()
}

#[test]
fn messages_come_whole_however_they_are_cut_or_joined() {
    let stats = on_both_drivers(10, |address| {
        let mut stream = say(address, "a\nb\nc");
        hears(&mut stream, "a\nb\n");
        let many = "d\n".repeat(50_000);
        stream.write_all(many.as_bytes()).unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        hears(&mut stream, &format!("c{many}"));
        assert_eq!(rest(stream), 0);
        let mut stream = say(address, "big\nbig\n");
        hears(&mut stream, &"x".repeat(2 << 20));
    });
    assert_eq!(stats.map(|stats| (stats.stream_received, stats.received, stats.broken_streams)), [(50_004, 0, 0); 2]);
}

#[test]
fn a_connection_is_opened_where_there_is_none_and_a_refusal_is_counted() {
    let stats = on_both_drivers(10, |address| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let request = format!("{}\n", listener.local_addr().unwrap().port());
        let _asker = say(address, &request.repeat(2));
        hears(&mut listener.accept().unwrap().0, &request.repeat(2));
        let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut asker = say(address, &format!("{closed}\na\n"));
        hears(&mut asker, "a\n");
        asker.write_all(b"b\n").unwrap();
        hears(&mut asker, "b\n");
    });
    assert_eq!(stats.map(|stats| stats.last_stream_error), [Some(std::io::ErrorKind::ConnectionRefused); 2]);
}

#[test]
fn stalled_deaf_and_broken_peers_block_nobody() {
    let stats = on_both_drivers(3, |address| {
        let mut regular = say(address, "a\n");
        hears(&mut regular, "a\n");
        let [oldest, _younger] = [say(address, "never ends"), say(address, "")];
        assert_eq!(rest(say(address, &"y".repeat(101))), 101, "a broken stream gets its answer, and is closed");
        assert_eq!(oldest.take(1).read_to_end(&mut Vec::new()).unwrap_or(0), 0, "it has made room");
        let _deaf = say(address, &"big\n".repeat(5));
        for _ in 0..3 {
            regular.write_all(b"b\n").unwrap();
            hears(&mut regular, "b\n");
        }
    });
    assert_eq!(stats.map(|stats| stats.broken_streams), [3; 2]);
}
