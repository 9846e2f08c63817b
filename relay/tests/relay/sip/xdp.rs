//! The floor gate, when the kernel forwards the talker's voice.

use std::thread::sleep;
use std::time::Instant;

use super::*;
use crate::place::on_xdp;
use crate::xdp::until_in_kernel;

const VOICE: &[u8] = b"\x80\x63\x00\x01\x00\x00\x00\x00ssrcvoice";
const FLOOR_RELEASE: &[u8] = b"\x84\xCC\x00\x02ssrcMCPT";
const FLOOR_IDLE: u8 = 0x85;
const FLOOR_REVOKE: u8 = 0x86;

struct Call {
    relay: Relay,
    alice: Client,
    bob: Client,
    answer: String,
}

impl Call {
    /// Alice has the floor, and the kernel forwards her voice.
    fn with(keys: &[&str]) -> Self {
        let (relay, address) = server(|settings| {
            for key in keys {
                settings.assign(key);
            }
        });
        let [alice, bob] = pair(address);
        let (_, answer) = alice.calls(&bob, "", "");
        alice.acknowledge(&answer);
        let call = Self { relay, alice, bob, answer };
        until_in_kernel(&call.relay, || call.talk());
        call
    }

    fn say(&self) {
        self.alice.audio.send_to(VOICE, audio_port(&self.answer)).unwrap();
    }

    fn talk(&self) {
        self.say();
        receive(&self.bob.audio);
    }

    fn alice_has_heard(&self, message_type: u8) -> bool {
        let mut bytes = [0; 200];
        while !is_silent(&self.alice.floor) {
            self.alice.floor.recv(&mut bytes).unwrap();
            if bytes[0] == message_type {
                return true;
            }
        }
        false
    }

    fn wait_for(&self, message_type: u8, meanwhile: impl Fn()) {
        let began = Instant::now();
        while !self.alice_has_heard(message_type) {
            assert!(began.elapsed() < Duration::from_secs(20));
            meanwhile();
        }
    }

    /// The kernel forwards within the sender's own system call.
    #[track_caller]
    fn voice_no_longer_passes(&self) {
        let before = self.relay.counters().packets_forwarded;
        self.say();
        sleep(Duration::from_millis(100));
        assert_eq!(self.relay.counters().packets_forwarded, before);
    }
}

#[test]
#[ignore = "needs root, ethtool and the feature xdp"]
fn the_gate_is_shut_when_a_release_or_a_bye_is_answered() {
    on_xdp(|| {
        let call = Call::with(&[]);
        let floor_port = call.answer.split("m=application ").nth(1).unwrap().split(' ').next().unwrap();
        call.alice.floor.send_to(FLOOR_RELEASE, (place::relay_ip(), floor_port.parse().unwrap())).unwrap();
        call.wait_for(FLOOR_IDLE, || {});
        call.voice_no_longer_passes();
        assert_eq!(call.relay.counters().dropped_without_floor, 1);

        let call = Call::with(&[]);
        assert_eq!(call.alice.tries(&call.alice.text("BYE", Some(&call.answer), "", "")), "200");
        call.voice_no_longer_passes();
    });
}

#[test]
#[ignore = "needs root, ethtool and the feature xdp"]
fn voice_in_the_kernel_holds_t1_off_until_t2_revokes_the_floor() {
    on_xdp(|| {
        let call = Call::with(&["server.floor_t1=1s", "server.floor_t2=3s", "server.floor_t3=200ms"]);
        let talk_on = || {
            call.say();
            sleep(Duration::from_millis(20));
        };
        let began = Instant::now();
        call.wait_for(FLOOR_REVOKE, talk_on);
        assert!(began.elapsed() > Duration::from_secs(2) && call.relay.counters().dropped_without_floor == 0);
        call.wait_for(FLOOR_IDLE, talk_on);
        call.voice_no_longer_passes();
    });
}
