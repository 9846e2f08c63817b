//! A worker that a test steers from its own thread.

use std::io::{self, Read};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use mcptt_netio::*;

pub const PATIENCE: Duration = Duration::from_secs(20);
pub const DRIVERS: [BackendChoice; 2] = [BackendChoice::Auto, BackendChoice::Only(Backend::Mio)];
pub const TAG: u32 = 7;

/// `None` ends the worker.
type Order = Option<Box<dyn FnOnce(&mut Io, SocketId) + Send>>;

#[derive(Debug)]
pub enum Heard {
    Message { text: String, owner: Option<u32>, source: SocketAddr },
    Event(StreamEvent),
    Timer,
}

/// Echoes a line that starts with `echo`, and closes the connection that says `bye`.
struct Puppet {
    socket: SocketId,
    orders: Receiver<Order>,
    heard: Sender<Heard>,
    is_finished: bool,
}

impl Worker for Puppet {
    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        let envelope = Envelope::new(datagram.socket, datagram.source);
        let text = String::from_utf8_lossy(datagram.payload).into_owned();
        if text.starts_with("echo") {
            io.send_on_stream(&envelope, datagram.source.port(), datagram.payload);
        } else if text == "bye\n" {
            io.close_stream(&envelope, datagram.stream_owner);
            io.flush();
        }
        _ = self.heard.send(Heard::Message { text, owner: datagram.stream_owner, source: datagram.source });
    }

    fn on_stream_event(&mut self, _: &mut Io, event: &StreamEvent) {
        _ = self.heard.send(Heard::Event(*event));
    }

    fn on_timer(&mut self, _: &mut Io, _: TimerKey, _: Nanos) {
        _ = self.heard.send(Heard::Timer);
    }

    fn on_wake(&mut self, io: &mut Io) {
        while let Ok(order) = self.orders.try_recv() {
            match order {
                Some(order) => order(io, self.socket),
                None => self.is_finished = true,
            }
        }
    }

    fn is_finished(&self) -> bool {
        self.is_finished
    }
}

fn line(stream: &[u8]) -> Frame {
    match stream.iter().position(|&byte| byte == b'\n') {
        Some(end) => Frame::Whole(end + 1),
        None => Frame::Partial,
    }
}

pub struct Setup {
    pub driver: BackendChoice,
    pub tuning: Tuning,
    pub max_connections: usize,
}

impl Setup {
    pub fn on(driver: BackendChoice) -> Self {
        Self { driver, tuning: Tuning::default(), max_connections: 1000 }
    }

    pub fn plain(&self) -> Node {
        self.start(|_, _| {})
    }

    pub fn client(&self, client: &tls::Client) -> Node {
        self.start(|io, socket| io.secure_streams(socket, Some(client.clone()), None))
    }

    pub fn server(&self, server: &tls::Server) -> Node {
        self.start(|io, socket| io.secure_streams(socket, None, Some(server.clone())))
    }

    fn start(&self, prepare: impl FnOnce(&mut Io, SocketId)) -> Node {
        let mut ios = [Io::new().unwrap()];
        let spec = SocketSpec::new("127.0.0.1:0".parse().unwrap(), TAG);
        let framing = Framing { frame: line, max_connections: self.max_connections };
        let socket = Io::bind_with_streams(&mut ios, &spec, spec.address.ip(), framing).unwrap()[0];
        let [mut io] = ios;
        prepare(&mut io, socket);
        let address = io.local_address(socket);
        let waker = io.waker();
        let (orders, their_orders) = mpsc::channel();
        let (their_heard, heard) = mpsc::channel();
        let puppet = Puppet { socket, orders: their_orders, heard: their_heard, is_finished: false };
        let driver = Drivers::new(self.driver, 1).unwrap().drivers.remove(0);
        let thread = spawn("puppet".into(), self.tuning, driver, io, puppet).unwrap();
        Node { address, waker, orders, heard, thread: Some(thread) }
    }
}

pub struct Node {
    pub address: SocketAddr,
    waker: Waker,
    orders: Sender<Order>,
    heard: Receiver<Heard>,
    thread: Option<JoinHandle<io::Result<Puppet>>>,
}

impl Node {
    /// Runs `order` on the worker's thread.
    pub fn ask<T: Send + 'static>(&self, order: impl FnOnce(&mut Io, SocketId) -> T + Send + 'static) -> T {
        let (answer, answers) = mpsc::channel();
        self.orders.send(Some(Box::new(move |io, socket| _ = answer.send(order(io, socket))))).unwrap();
        self.waker.wake();
        answers.recv_timeout(PATIENCE).unwrap()
    }

    pub fn send(&self, to: SocketAddr, owner: Option<u32>, text: &str) {
        let text = text.to_owned();
        self.ask(move |io, socket| match owner {
            Some(owner) => io.send_on_own_stream(&Envelope::new(socket, to), to.port(), owner, text.as_bytes()),
            None => io.send_on_stream(&Envelope::new(socket, to), to.port(), text.as_bytes()),
        });
    }

    pub fn broken(&self) -> u64 {
        self.ask(|io, _| io.stats().broken_streams)
    }

    #[track_caller]
    pub fn next(&self) -> Heard {
        self.heard.recv_timeout(PATIENCE).expect("the worker hears something")
    }

    #[track_caller]
    pub fn event(&self) -> StreamEvent {
        match self.next() {
            Heard::Event(event) => event,
            other => panic!("expected an event, got {other:?}"),
        }
    }

    #[track_caller]
    pub fn is_secured(&self) {
        match self.event().change {
            StreamChange::Secured { took, waited } => assert!(waited <= took),
            other => panic!("expected a handshake, got {other:?}"),
        }
    }

    /// Returns the connection's owner, and the peer.
    #[track_caller]
    pub fn hears(&self, expected: &str) -> (Option<u32>, SocketAddr) {
        match self.next() {
            Heard::Message { text, owner, source } if text == expected => (owner, source),
            other => panic!("expected a message, got {:.200}", format!("{other:?}")),
        }
    }

    /// Skips a handshake, which a TLS 1.3 client completes even if it is then refused.
    #[track_caller]
    pub fn closing(&self) -> Closing {
        loop {
            if let StreamChange::Closed(closing) = self.event().change {
                return closing;
            }
        }
    }

    #[track_caller]
    pub fn has_heard_nothing_more(&self) {
        assert_eq!(self.broken(), 0);
        let more = self.heard.try_recv();
        assert!(more.is_err(), "{more:?}");
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        _ = self.orders.send(None);
        self.waker.wake();
        let outcome = self.thread.take().unwrap().join();
        if !std::thread::panicking() {
            outcome.unwrap().unwrap();
        }
    }
}

pub fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub fn accept(listener: &TcpListener) -> TcpStream {
    patient(listener.accept().unwrap().0)
}

pub fn connect(address: SocketAddr) -> TcpStream {
    patient(TcpStream::connect(address).unwrap())
}

fn patient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

#[track_caller]
pub fn reads(stream: &mut impl Read, text: &str) {
    let mut buffer = vec![0; text.len()];
    stream.read_exact(&mut buffer).unwrap();
    assert!(buffer == text.as_bytes());
}

/// Under TLS it fails unless the stream ends with close_notify.
#[track_caller]
pub fn rest(stream: &mut impl Read) -> String {
    io::read_to_string(stream).unwrap()
}
