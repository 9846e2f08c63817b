//! Writes down a conversation, and plays it to the watcher and to `analyze`.

use std::net::{Ipv4Addr, SocketAddrV4};

use mcptt_metrics::{Recorder, Summary, Wire};
use mcptt_netio::MILLISECOND;

use crate::Profile;
use crate::analysis::capture::analyze;
use crate::analysis::monp::{Record, Seen, Watcher};
use crate::simulated::Scenario;

pub(super) const MONP_PORT: u16 = 8809;
pub(super) const VOICE_PORT: u16 = 5000;
pub(super) const FLOOR_PORT: u16 = 5002;

// The MONP message types.
pub(super) const RINGING: u8 = 9;
pub(super) const RELEASE: u8 = 12;
pub(super) const RELEASE_ACK: u8 = 13;
pub(super) const ACCEPT_ACK: u8 = 14;
pub(super) const CANCEL: u8 = 15;
pub(super) const CANCEL_ACK: u8 = 16;

// The commencement mode and the call type.
pub(super) const AUTOMATIC: [u8; 2] = [0, 5];
pub(super) const MANUAL: [u8; 2] = [1, 5];
pub(super) const EMERGENCY: [u8; 2] = [0, 6];

#[derive(Clone, Copy)]
pub(super) struct Ue {
    pub(super) user: &'static str,
    pub(super) host: u8,
}

pub(super) const ANN: Ue = Ue { user: "sip:ann@test", host: 1 };
pub(super) const BOB: Ue = Ue { user: "sip:bob@test", host: 2 };

/// What the messages of a call name.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub(super) id: u16,
    pub(super) caller: Ue,
    pub(super) callee: Ue,
}

pub(super) const CALL: Call = Call { id: 7, caller: ANN, callee: BOB };
/// The same call once Bob has upgraded it.
pub(super) const SWAPPED: Call = Call { id: 7, caller: BOB, callee: ANN };

pub(super) fn element(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

impl Ue {
    pub(super) fn sdp(self) -> String {
        format!(
            "v=0\r\no=- 1 1 IN IP4 192.0.2.{0}\r\ns=-\r\nc=IN IP4 192.0.2.{0}\r\nt=0 0\r\n\
             m=audio {VOICE_PORT} RTP/AVP 97 101\r\na=rtpmap:97 AMR-WB/16000\r\na=rtpmap:101 telephone-event/16000\r\n\
             m=application {FLOOR_PORT} udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n",
            self.host
        )
    }
}

impl Call {
    pub(super) fn message_with(self, message_type: u8, fixed: &[u8], tail: &[u8]) -> Vec<u8> {
        let users = [element(self.caller.user), element(self.callee.user)].concat();
        [&[message_type][..], &self.id.to_be_bytes(), fixed, &users, tail].concat()
    }

    pub(super) fn message(self, message_type: u8) -> Vec<u8> {
        self.message_with(message_type, &[], &[])
    }

    pub(super) fn setup(self, kind: [u8; 2]) -> Vec<u8> {
        self.message_with(8, &kind, &element(&self.caller.sdp()))
    }

    pub(super) fn accept(self) -> Vec<u8> {
        self.message_with(10, &[], &element(&self.callee.sdp()))
    }

    pub(super) fn reject(self, reason: u8) -> Vec<u8> {
        self.message_with(11, &[reason], &[])
    }
}

#[derive(Clone)]
struct Datagram {
    millisecond: u64,
    source: SocketAddrV4,
    destination: SocketAddrV4,
    payload: Vec<u8>,
}

#[derive(Clone, Default)]
pub(super) struct Script {
    datagrams: Vec<Datagram>,
    millisecond: u64,
    /// The port that every datagram is sent from, if not the one that it goes to.
    pub(super) source_port: Option<u16>,
    /// The next RTP sequence number of each host.
    pub(super) sequences: [u16; 2],
}

impl Script {
    /// Ann has called Bob, and has the floor.
    pub(super) fn in_call(kind: [u8; 2]) -> Self {
        let mut script = Self::default();
        script.set_up(CALL, kind);
        script
    }

    pub(super) fn set_up(&mut self, call: Call, kind: [u8; 2]) {
        self.signal(call.caller, call.setup(kind));
        self.signal(call.callee, call.accept());
        self.signal(call.caller, call.message(ACCEPT_ACK));
    }

    pub(super) fn hang_up(&mut self, call: Call) {
        self.signal(call.caller, call.message(RELEASE));
        self.signal(call.callee, call.message(RELEASE_ACK));
    }

    pub(super) fn wait(&mut self, milliseconds: u64) {
        self.millisecond += milliseconds;
    }

    /// To the other host. It takes a millisecond.
    pub(super) fn send(&mut self, from: Ue, port: u16, payload: impl Into<Vec<u8>>) {
        let address = |host, port| SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, host), port);
        self.datagrams.push(Datagram {
            millisecond: self.millisecond,
            source: address(from.host, self.source_port.unwrap_or(port)),
            destination: address(3 - from.host, port),
            payload: payload.into(),
        });
        self.wait(1);
    }

    pub(super) fn signal(&mut self, from: Ue, message: Vec<u8>) {
        self.send(from, MONP_PORT, message);
    }

    /// Every 40 ms.
    pub(super) fn repeat(&mut self, from: Ue, message: &[u8], sends: usize) {
        for _ in 0..sends {
            self.signal(from, message.to_vec());
            self.wait(39);
        }
    }

    #[track_caller]
    pub(super) fn has_no_finding(&self) -> Summary {
        let summary = self.judge();
        let examples = &summary.run.wire.as_ref().unwrap().examples;
        assert!(examples.is_empty(), "{examples:#?}");
        summary
    }

    /// The conversation has this finding once, and no other.
    #[track_caller]
    pub(super) fn has_finding(&self, ue: Ue, kind: &str, clause: &str) {
        let wire = self.judge().run.wire.unwrap();
        assert_eq!(wire.total.findings, [(kind.to_owned(), 1)].into(), "{:#?}", wire.examples);
        assert_eq!(wire.examples[kind].clause, clause);
        assert_eq!(wire.examples[kind].ue, ue.user);
    }

    #[track_caller]
    fn judge(&self) -> Summary {
        let mut script = self.clone();
        // The capture goes on until every retransmission has run out.
        script.wait(2000);
        script.signal(ANN, b"\x01\x00\x05sip:g".to_vec());

        let profile = Profile::read(Scenario::new("private_calls.rate=1").settings).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let capture = folder.path().join("capture");
        std::fs::write(&capture, script.pcap()).unwrap();
        let summary = analyze(&capture, &profile, &folder.path().join("result")).unwrap();
        assert_eq!(summary.run.wire, script.watch(&profile), "a capture is judged as a live run is");
        summary
    }

    fn watch(&self, profile: &Profile) -> Option<Wire> {
        let mut watcher = Watcher::new(profile, false);
        let mut recorder = Recorder::default();
        for datagram in &self.datagrams {
            let seen = Seen {
                at: datagram.millisecond * MILLISECOND,
                source: datagram.source.into(),
                destination: datagram.destination.into(),
                payload: &datagram.payload,
                is_judged: true,
            };
            match datagram.destination.port() {
                MONP_PORT => watcher.on_monp(&mut recorder, &seen),
                port => _ = watcher.on_media(&mut recorder, &seen, port == FLOOR_PORT),
            }
        }
        Record::report(&[watcher.finish(&mut recorder, self.millisecond * MILLISECOND)])
    }

    /// With raw IP frames.
    fn pcap(&self) -> Vec<u8> {
        let mut file = [0xA1B2_C3D4, 0x0002_0004, 0, 0, 65_535, 101].map(u32::to_be_bytes).concat();
        for Datagram { millisecond, source, destination, payload } in &self.datagrams {
            let length = 28 + payload.len() as u16;
            let seconds = (millisecond / 1000) as u32;
            let micros = (millisecond % 1000 * 1000) as u32;
            file.extend([seconds, micros, length.into(), length.into()].map(u32::to_be_bytes).concat());
            file.extend([0x4500, length, 0, 0, 0xFF11, 0].map(u16::to_be_bytes).concat());
            file.extend(source.ip().octets());
            file.extend(destination.ip().octets());
            file.extend([source.port(), destination.port(), length - 20, 0].map(u16::to_be_bytes).concat());
            file.extend(payload);
        }
        file
    }
}
