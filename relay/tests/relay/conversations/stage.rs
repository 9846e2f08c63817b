//! One call at a relay, its phones, and the packets between them.

use std::cell::Cell;
use std::net::IpAddr;

use crate::*;

pub type Keys<'a> = &'a [(&'a str, &'a str)];

/// RTP on an even port, RTCP on the one above, and two more ports for other uses.
pub struct Phone {
    pub rtp: UdpSocket,
    pub rtcp: UdpSocket,
    pub second: UdpSocket,
    pub third: UdpSocket,
}

impl Phone {
    pub fn new() -> Self {
        loop {
            let rtp = socket((phones_ip(), 0));
            let address = rtp.local_addr().unwrap();
            if address.port().is_multiple_of(2)
                && let Ok(rtcp) = UdpSocket::bind((address.ip(), address.port() + 1))
            {
                rtcp.set_read_timeout(rtp.read_timeout().unwrap()).unwrap();
                return Self { rtp, rtcp, second: socket((phones_ip(), 0)), third: socket((phones_ip(), 0)) };
            }
        }
    }

    pub fn sdp(&self) -> String {
        let session = format!("v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 {}\r\nt=0 0\r\n", phones_ip());
        format!("{session}m=audio {} RTP/AVP 0\r\n", port(&self.rtp))
    }

    pub fn sockets(&self) -> [&UdpSocket; 4] {
        [&self.rtp, &self.rtcp, &self.second, &self.third]
    }
}

pub fn phones_ip() -> String {
    place::ue_ip("127.0.0.2")
}

pub fn port(socket: &UdpSocket) -> u16 {
    socket.local_addr().unwrap().port()
}

/// A description as the relay has rewritten it.
pub struct Told(pub String);

impl Told {
    pub fn line(&self, index: usize) -> SocketAddr {
        Sdp::parse(self.0.as_bytes()).unwrap().media().nth(index).unwrap().address
    }

    pub fn rtp(&self) -> SocketAddr {
        self.line(0)
    }

    pub fn rtcp(&self) -> SocketAddr {
        Sdp::parse(self.0.as_bytes()).unwrap().media().next().unwrap().rtcp_address().unwrap()
    }

    pub fn ip(&self) -> IpAddr {
        self.rtp().ip()
    }
}

/// The relay must have one thread.
pub struct Stage<'a> {
    pub controller: &'a Controller,
    pub call_id: &'a str,
    pub a: Phone,
    pub b: Phone,
    pub c: Phone,
    serial: Cell<u16>,
}

impl<'a> Stage<'a> {
    pub fn new(controller: &'a Controller, call_id: &'a str) -> Self {
        Self { controller, call_id, a: Phone::new(), b: Phone::new(), c: Phone::new(), serial: Cell::new(0) }
    }

    /// `names` has the from-tag, the to-tag and the via-branch, with `-` for one that is left out.
    pub fn ask(&self, command: &str, names: &str, more: Keys<'_>) -> String {
        let mut entries = vec![("command", command), ("call-id", self.call_id)];
        for (key, name) in ["from-tag", "to-tag", "via-branch"].into_iter().zip(names.split(' ')) {
            if name != "-" {
                entries.push((key, name));
            }
        }
        entries.extend(more);
        self.controller.ask(&entries)
    }

    #[track_caller]
    pub fn describe(&self, command: &str, names: &str, sdp: &str, more: Keys<'_>) -> Told {
        let reply = self.ask(command, names, &[&[("sdp", sdp)], more].concat());
        let Some(sdp) = field(&reply, "sdp") else { panic!("{}: {reply}", self.call_id) };
        Told(sdp)
    }

    #[track_caller]
    pub fn offer(&self, names: &str, sdp: &str) -> Told {
        self.describe("offer", names, sdp, &[])
    }

    #[track_caller]
    pub fn answer(&self, names: &str, sdp: &str) -> Told {
        self.describe("answer", names, sdp, &[])
    }

    /// Returns whether the relay found what to delete.
    pub fn delete(&self, names: &str) -> bool {
        !self.ask("delete", names, &[]).contains("not found")
    }

    pub fn is_live(&self) -> bool {
        field(&self.ask("query", "-", &[]), "result").unwrap() == "ok"
    }

    /// An RTP packet reaches the listener unchanged, and nobody else.
    #[track_caller]
    pub fn carries(&self, talker: &UdpSocket, to: SocketAddr, listener: &UdpSocket) {
        self.carries_packet(talker, to, Some(listener), &self.rtp_packet(talker));
    }

    #[track_caller]
    pub fn drops(&self, talker: &UdpSocket, to: SocketAddr) {
        self.carries_packet(talker, to, None, &self.rtp_packet(talker));
    }

    /// As `carries`, for an empty receiver report.
    #[track_caller]
    pub fn carries_report(&self, talker: &UdpSocket, to: SocketAddr, listener: &UdpSocket) {
        let report = [[0x80, 201, 0, 1], u32::from(port(talker)).to_be_bytes()].concat();
        self.carries_packet(talker, to, Some(listener), &report);
    }

    /// RTP and RTCP go both ways between two phones, each of which sends where it was told.
    #[track_caller]
    pub fn connects(&self, first: &Phone, for_first: &Told, second: &Phone, for_second: &Told) {
        self.carries(&first.rtp, for_first.rtp(), &second.rtp);
        self.carries(&second.rtp, for_second.rtp(), &first.rtp);
        self.carries_report(&first.rtcp, for_first.rtcp(), &second.rtcp);
        self.carries_report(&second.rtcp, for_second.rtcp(), &first.rtcp);
    }

    #[track_caller]
    pub fn carries_packet(&self, talker: &UdpSocket, to: SocketAddr, listener: Option<&UdpSocket>, packet: &[u8]) {
        talker.send_to(packet, to).unwrap();
        self.controller.catch_up();
        if let Some(listener) = listener {
            assert_eq!(receive(listener).0, String::from_utf8_lossy(packet), "{}", self.call_id);
        }
        for (name, phone) in [("a", &self.a), ("b", &self.b), ("c", &self.c)] {
            assert!(phone.sockets().into_iter().all(is_silent), "{}: {name} got a stray packet", self.call_id);
        }
    }

    fn rtp_packet(&self, talker: &UdpSocket) -> Vec<u8> {
        let serial = self.serial.get() + 1;
        self.serial.set(serial);
        let mut packet = vec![0x80, 0];
        packet.extend(serial.to_be_bytes());
        packet.extend((160 * u32::from(serial)).to_be_bytes());
        packet.extend(u32::from(port(talker)).to_be_bytes());
        packet.extend([0x55; 160]);
        packet
    }
}
