//! A real phone as the callee. It knows nothing of MCPTT and reads no multipart INVITE, so a client of ours signs in
//! on its behalf and hands it the first INVITE with only the SDP. All that follows goes straight to the server.

use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::*;

/// Its RTP socket is bound to no address, so its packets come from this one.
const PHONE: &str = "127.0.0.1:25060";
const CONSOLE: &str = "127.0.0.1:25560";

struct Phone(Child);

impl Phone {
    fn start(folder: &Path) -> Self {
        let tone = folder.join("tone.wav");
        let mut ffmpeg = Command::new("ffmpeg");
        ffmpeg.args("-nostdin -v error -f lavfi -i sine=440:d=30 -ar 8000 -bitexact".split(' ')).arg(&tone);
        assert!(ffmpeg.status().unwrap().success());
        let config = format!(
            "sip_listen {PHONE}\nnet_interface 127.0.0.1\ncons_listen {CONSOLE}\nmodule_path /usr/lib/baresip/modules\n\
            audio_source aufile,{}\naudio_player aubridge,speaker\naudio_alert aubridge,bell\nmodule cons.so\n\
            module g711.so\nmodule aufile.so\nmodule aubridge.so\nmodule_tmp account.so\nmodule_app menu.so\n",
            tone.display()
        );
        std::fs::write(folder.join("config"), config).unwrap();
        std::fs::write(folder.join("accounts"), "<sip:me@127.0.0.1>;regint=0;answermode=auto\n").unwrap();
        let mut baresip = Command::new("baresip");
        baresip.args(["-t", "30", "-f"]).arg(folder).stdin(Stdio::null()).stdout(Stdio::null());
        Self(baresip.spawn().unwrap())
    }
}

/// Passes the INVITE that comes to `stand_in` to the phone, and the phone's final response back.
fn hand_over_invite(stand_in: &Client) {
    let invite = receive(&stand_in.sip).0;
    let (head, _) = invite.split_once("Content-Type: ").unwrap();
    let sdp = mcptt_codec::sip::Message::parse(invite.as_bytes()).unwrap().part("application/sdp").unwrap();
    let sdp = str::from_utf8(sdp).unwrap();
    let plain = format!("{head}Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{sdp}", sdp.len());
    let to_phone = socket("127.0.0.1:0");
    to_phone.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    let mut buffer = [0; 4096];
    // The INVITE is sent again until the phone has started and answered.
    for _ in 0..50 {
        to_phone.send_to(plain.as_bytes(), PHONE).unwrap();
        while let Ok(length) = to_phone.recv(&mut buffer) {
            if !buffer.starts_with(b"SIP/2.0 1") {
                stand_in.sip.send(&buffer[..length]).unwrap();
                return;
            }
        }
    }
    panic!("the phone does not answer");
}

impl Drop for Phone {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs baresip-core and ffmpeg"]
fn baresip_chooses_the_codec_talks_reports_and_holds() {
    let folder = tempfile::tempdir().unwrap();
    let _phone = Phone::start(folder.path());
    let (relay, address) = server(|_| {});
    let alice = Client::at("127.0.8.21", "ue1@mcptt.test", address).publish("x");
    let stand_in = Client::at("127.0.0.1", "ue2@mcptt.test", address).publish("y");

    let offer = alice.sdp().replace("RTP/AVP 99", "RTP/AVP 99 8");
    let parts = format!(
        "--b\r\nc: application/sdp\r\n\r\n{offer}\r\n\
        --b\r\nc: application/resource-lists+xml\r\n\r\n<entry uri='sip:ue2@mcptt.test'/>\r\n"
    );
    assert_eq!(alice.tries(&alice.text("INVITE", None, "", &parts)), "100");
    hand_over_invite(&stand_in);
    let answer = receive(&alice.sip).0;
    alice.acknowledge(&answer);
    assert!(answer.contains(" RTP/AVP 8\r\n") && answer.contains("m=application 0 "), "{answer}");

    let mut packet = [0; 1500];
    let length = alice.audio.recv(&mut packet).unwrap();
    let voice = mcptt_codec::rtp::Packet::parse(&packet[..length]).unwrap();
    assert_eq!((voice.payload_type, voice.payload.len()), (8, 160));
    assert!(answer.contains(&format!("a=ssrc:{} ", voice.ssrc)), "{answer}");
    alice.rtcp.recv(&mut packet).unwrap();
    assert_eq!(packet[1], 200, "a sender report");

    for (command, offered, answered) in
        [("/hold\n", "a=sendonly", "a=recvonly"), ("/resume\n", "a=sendrecv", "a=sendrecv")]
    {
        stand_in.audio.send_to(command.as_bytes(), CONSOLE).unwrap();
        let invite = alice.accept_with(&offer.replace("a=rtcp-mux", answered));
        assert!(invite.contains(offered), "{invite}");
        // The phone takes no command until it has the answer to the last.
        std::thread::sleep(Duration::from_millis(500));
    }
    let counters = relay.stop().unwrap();
    assert_eq!([counters.malformed, counters.sip_refused, counters.calls_live], [0, 0, 1]);
}
