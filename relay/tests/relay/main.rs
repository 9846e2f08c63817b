//! The relay as a controller and UEs see it, over real sockets.

mod absent_peers;
mod control;
mod conversations;
mod dscp;
mod forks;
mod forwarding;
mod groups;
mod json;
mod kamailio;
mod keep_alives;
mod nat;
mod options;
mod peers;
mod place;
mod program;
mod rewriting;
mod rtcp;
mod sip;
mod trust;
mod user_lists;
mod virtual_time;
mod xdp;

use std::cell::Cell;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use mcptt_codec::ng::{self, Dict};
use mcptt_codec::sdp::Sdp;
use mcptt_netio::host::PrivateLink;
use mcptt_relay::{Config, Relay};

fn start(change: impl FnOnce(&mut Config)) -> (Relay, Controller) {
    let mut config = Config::default();
    config.listen_ng.set_port(0);
    config.cores = vec![None; 2];
    change(&mut config);
    let relay = place::start_relay(config);
    let controller = Controller::new(relay.control_address());
    (relay, controller)
}

fn socket(address: impl std::net::ToSocketAddrs) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> (String, SocketAddr) {
    let mut buffer = [0; 65_536];
    let (length, source) = loop {
        match socket.recv_from(&mut buffer) {
            // The kernel interrupts the thread that made a ring when that ring is closed.
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            result => break result.unwrap(),
        }
    };
    (String::from_utf8_lossy(&buffer[..length]).into_owned(), source)
}

/// A dictionary of strings, bencoded by hand. A value that starts with `!` is bencoded already.
fn bencode(entries: &[(&str, &str)]) -> String {
    let string = |text: &str| text.strip_prefix('!').map_or(format!("{}:{text}", text.len()), str::to_owned);
    format!("d{}e", entries.iter().map(|(key, value)| string(key) + &string(value)).collect::<String>())
}

struct Controller {
    socket: UdpSocket,
    cookies: Cell<u32>,
}

impl Controller {
    fn new(relay: SocketAddr) -> Self {
        let own = if place::is_on_xdp() { PrivateLink::addresses(relay.is_ipv4())[0] } else { relay.ip() };
        let socket = socket((own, 0));
        socket.connect(relay).unwrap();
        Self { socket, cookies: Cell::new(0) }
    }

    fn exchange(&self, datagram: &str) -> String {
        self.socket.send(datagram.as_bytes()).unwrap();
        receive(&self.socket).0
    }

    /// Returns the reply without its cookie.
    fn send(&self, payload: &str) -> String {
        let cookie = format!("c{} ", self.cookies.replace(self.cookies.get() + 1));
        self.exchange(&format!("{cookie}{payload}")).strip_prefix(&cookie).unwrap().to_owned()
    }

    fn ask(&self, entries: &[(&str, &str)]) -> String {
        self.send(&bencode(entries))
    }

    /// Once this returns, a relay with one thread has dealt with every packet that was sent to it before.
    fn catch_up(&self) {
        for _ in 0..2 {
            assert_eq!(self.ask(&[("command", "ping")]), "d6:result4:ponge");
        }
    }

    fn describe(&self, command: &str, call: &str, from: &str, ue: &Ue, more: &[(&str, &str)]) -> String {
        self.ask(&[&[("command", command), ("call-id", call), ("from-tag", from), ("sdp", &ue.sdp())], more].concat())
    }

    /// Returns where the caller sends, and where the callee does.
    fn connect(&self, call: &str, caller: &Ue, callee: &Ue, more: &[(&str, &str)]) -> [Targets; 2] {
        let for_callee = targets(&self.describe("offer", call, "a", caller, more));
        [targets(&self.describe("answer", call, "a", callee, &[("to-tag", "b")])), for_callee]
    }
}

/// RTP, RTCP and floor control.
type Targets = [SocketAddr; 3];

fn targets(reply: &str) -> Targets {
    let reply =
        ng::split(reply.as_bytes()).ok().filter(|_| !reply.starts_with('d')).map_or(reply.as_bytes(), |split| split.1);
    let sdp = Dict::parse(reply).unwrap().bytes("sdp").unwrap_or_else(|| panic!("{}", reply.escape_ascii()));
    let media: Vec<_> = Sdp::parse(sdp).unwrap().media().collect();
    [media[0].address, media[0].rtcp_address().unwrap(), media[1].address]
}

/// Its sockets are in the order of [`Targets`].
struct Ue([UdpSocket; 3]);

impl Ue {
    fn new() -> Self {
        Self::at("127.0.0.2")
    }

    fn at(ip: &str) -> Self {
        Self([(); 3].map(|()| socket((place::ue_ip(ip), 0))))
    }

    fn addresses(&self) -> Targets {
        self.0.each_ref().map(|socket| socket.local_addr().unwrap())
    }

    fn sdp(&self) -> String {
        sdp(self.addresses())
    }

    fn as_hint(&self) -> String {
        let [audio, _, floor] = self.addresses().map(|address| address.to_string());
        format!("!l{}:{audio}{}:{floor}e", audio.len(), floor.len())
    }

    fn say(&self, to: Targets, text: &str) {
        self.0.iter().zip(to).for_each(|(socket, to)| _ = socket.send_to(text.as_bytes(), to).unwrap());
    }

    /// The relay keeps order, so hearing this next also shows that nothing came before it.
    #[track_caller]
    fn hears(&self, from: Targets, text: &str) {
        assert_eq!(self.0.each_ref().map(receive), from.map(|from| (text.to_owned(), from)));
    }
}

fn sdp([audio, rtcp, floor]: Targets) -> String {
    let address = format!("IN IP{} {}", if audio.is_ipv4() { 4 } else { 6 }, audio.ip());
    format!(
        "v=0\r\no=- 1 1 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\nm=audio {} RTP/AVP 97\r\n\
        a=rtpmap:97 AMR-WB/16000\r\na=rtcp:{}\r\nm=application {} udp MCPTT\r\n",
        audio.port(),
        rtcp.port(),
        floor.port()
    )
}

/// The string under this key of a reply.
fn field(reply: &str, key: &str) -> Option<String> {
    let value = Dict::parse(reply.as_bytes()).unwrap().bytes(key)?;
    Some(String::from_utf8(value.to_vec()).unwrap())
}

/// A list of strings, as a value for [`bencode`].
fn list(items: &[&str]) -> String {
    let items: String = items.iter().map(|item| format!("{}:{item}", item.len())).collect();
    format!("!l{items}e")
}

fn is_silent(socket: &UdpSocket) -> bool {
    socket.set_nonblocking(true).unwrap();
    let is_silent = socket.peek(&mut [0; 1]).is_err();
    socket.set_nonblocking(false).unwrap();
    is_silent
}

fn error(reason: &str) -> String {
    bencode(&[("result", "error"), ("error-reason", reason)])
}
