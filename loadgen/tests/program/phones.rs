//! A real phone, baresip, as our UEs' callee and as their caller. It is on another host, as it ignores loopback.

use std::io::Write;
use std::time::Duration;

use crate::multicast::{Link, passed};
use crate::*;

const PHONE: &str = "10.2.0.1";
const OUR_UES: &str = "[ues]; count = 2; first_address = '10.1.0.1'; [voice]; rtcp_interval = '1s'; octet_align = true";
/// Ours, baresip's, and the sampling rate. It has only the octet-aligned packing.
const CODECS: [(&str, &str, u32); 4] =
    [("AMR-WB", "AMR-WB/16000/1", 16_000), ("AMR", "AMR/8000/1", 8000), ("PCMA", "PCMA", 8000), ("PCMU", "PCMU", 8000)];

struct Phone {
    program: Running,
    link: Link,
    bench: Bench,
}

impl Phone {
    /// It plays a tone, and answers at once.
    fn start(test: &str, codec: &str, rate: u32) -> Self {
        let link = Link::new(&format!("{test}-{}", &codec.replace('/', "")[..4]));
        let bench = Bench::new();
        let tone = format!("-nostdin -v error -f lavfi -i sine=440:d=30 -ar {rate} -ac 1 -bitexact tone.wav");
        assert_eq!(bench.spawn_as(Command::new("ffmpeg"), &tone).finish().code, 0);
        let modules = ["stdio", "amr", "g711", "aufile", "aubridge"].map(|name| format!("module {name}.so\n")).concat();
        let config = format!(
            "sip_listen {PHONE}:5060\nnet_interface {PHONE}\nmodule_path /usr/lib/baresip/modules\nrtp_stats yes\n\
            audio_source aufile,tone.wav\naudio_player aubridge,nil\n{modules}module_tmp account.so\nmodule_app menu.so\n"
        );
        std::fs::write(bench.path("config"), config).unwrap();
        std::fs::write(
            bench.path("accounts"),
            format!("<sip:bob@{PHONE}>;regint=0;answermode=auto;audio_codecs={codec}\n"),
        )
        .unwrap();
        let mut command = link.command(2, "sh");
        command.args(["-c", "exec stdbuf -oL baresip -f . -t 30 >log 2>&1"]).stdin(Stdio::piped());
        let phone = Self { program: bench.spawn_as(command, ""), link, bench };
        phone.await_log("baresip is ready");
        phone
    }

    fn types(&mut self, keys: &str) {
        self.program.0.stdin.as_mut().unwrap().write_all(keys.as_bytes()).unwrap();
    }

    /// Returns the log from there on.
    #[track_caller]
    fn await_log(&self, part: &str) -> String {
        for _ in 0..2000 {
            let log = String::from_utf8_lossy(&std::fs::read(self.bench.path("log")).unwrap_or_default()).into_owned();
            if let Some(at) = log.find(part) {
                return log[at..].to_owned();
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        panic!("baresip never said {part:?}: {}", self.bench.read("log"));
    }

    /// Compares its own count of packets with ours. Those that are on their way at the call's end may differ.
    #[track_caller]
    fn agrees_with(&self, summary: &Value) {
        self.await_log("errors:");
        let statistics = self.await_log("packets:");
        let counts: Vec<u64> =
            statistics.split_whitespace().skip(1).take(2).map(|count| count.parse().unwrap()).collect();
        let ours = ["rtp_from_outside", "rtp_sent"].map(|name| counter(summary, name));
        let context = format!("{statistics} {summary:#}");
        assert!(counts[0].abs_diff(ours[0]) <= 5 && counts[1].abs_diff(ours[1]) <= 5 && ours[1] > 50, "{context}");
        let faults = ["rtp_lost", "rtp_changed", "rtp_not_as_agreed", "malformed", "stray", "sdp_refused"];
        assert_eq!(faults.map(|name| counter(summary, name)), [0; 6], "{context}");
    }
}

#[test]
#[ignore = "needs baresip, ffmpeg, and root and iproute2 for network namespaces"]
fn baresip_answers_us_in_each_codec_and_reports_on_our_voice() {
    side_by_side(CODECS, |(ours, theirs, rate)| {
        let phone = Phone::start("callee", theirs, rate);
        // It reports every five seconds.
        let profile = format!(
            "duration = '7s'; {OUR_UES}; codecs = '{ours}'; [private_calls]; rate = 0.01; hold = '6500ms'; \
            [sip]; plain = true; server = '{PHONE}'; callee = 'sip:bob@{PHONE}'"
        );
        let summary = passed(phone.link.generate(&phone.bench, 1, &profile));
        phone.agrees_with(&summary);
        let covered = counter(&summary, "rtcp_peer_expected");
        assert!((150..=counter(&summary, "rtp_sent")).contains(&covered), "{summary:#}");
        assert!(counter(&summary, "rtcp_peer_lost") == 0 && samples(&summary, "rtcp_round_trip") > 0, "{summary:#}");
    });
}

#[test]
#[ignore = "needs baresip, ffmpeg, and root and iproute2 for network namespaces"]
fn baresip_calls_us_in_each_codec_sends_dtmf_and_holds_and_resumes() {
    side_by_side(CODECS, |(_, theirs, rate)| {
        let mut phone = Phone::start("caller", theirs, rate);
        let profile =
            format!("duration = '8s'; {OUR_UES}; [private_calls]; rate = 0; [sip]; plain = true; port = 5070");
        let mut generator = phone.link.generate(&phone.bench, 1, &profile);
        generator.await_progress();
        phone.types("/dial sip:ue0@10.1.0.1:5070\n");
        phone.await_log("Call established");
        for keys in ["5", "/hold\n", "/resume\n", "/hangup\n"] {
            std::thread::sleep(Duration::from_secs(1));
            phone.types(keys);
        }
        let summary = passed(generator);
        phone.agrees_with(&summary);
        assert_eq!(["incoming_calls_established", "calls_held"].map(|name| counter(&summary, name)), [1, 1]);
        assert!(counter(&summary, "rtp_dtmf") > 0, "{summary:#}");
    });
}

#[test]
#[ignore = "needs baresip, ffmpeg, and root and iproute2 for network namespaces"]
fn a_phone_that_lacks_our_packing_refuses_and_the_result_says_what_to_try() {
    let phone = Phone::start("packing", "AMR-WB/16000/1", 16_000);
    let profile = format!(
        "duration = '500ms'; [ues]; count = 2; first_address = '10.1.0.1'; [private_calls]; rate = 0.01; \
        [sip]; plain = true; server = '{PHONE}'; callee = 'sip:bob@{PHONE}'"
    );
    let summary = passed(phone.link.generate(&phone.bench, 1, &profile));
    assert!(
        summary["refusals"]["488"] == 1 && summary["notes"].to_string().contains("voice.octet_align"),
        "{summary:#}"
    );
}
