//! RTCP in many calls between the same two addresses and ports.

use mcptt_relay::PortMode;

use crate::conversations::stage::{Phone, Told, port};
use crate::*;

#[derive(Clone, Copy, Debug)]
enum Place {
    PortAbove,
    AnotherPort,
    Multiplexed,
}

impl Place {
    fn socket(self, phone: &Phone) -> &UdpSocket {
        match self {
            Self::PortAbove => &phone.rtcp,
            Self::AnotherPort => &phone.third,
            Self::Multiplexed => &phone.rtp,
        }
    }

    fn sdp(self, phone: &Phone) -> String {
        match self {
            Self::PortAbove => phone.sdp(),
            Self::AnotherPort => format!("{}a=rtcp:{}\r\n", phone.sdp(), port(&phone.third)),
            Self::Multiplexed => phone.sdp() + "a=rtcp-mux\r\n",
        }
    }
}

/// Where one party of a call sends its reports, which is also where the other party's must come from.
struct Side<'a> {
    socket: &'a UdpSocket,
    relay: SocketAddr,
}

fn connect<'a>(controller: &Controller, call: &str, place: Place, phones: [&'a Phone; 2], hint: bool) -> [Side<'a>; 2] {
    let [caller, callee] = phones;
    let callee_address = callee.rtp.local_addr().unwrap().to_string();
    let sources = if hint { list(&[&callee_address]) } else { list(&[]) };
    let describe = |command, phone, key| {
        let sdp = place.sdp(phone);
        let reply = controller.ask(&[("command", command), ("call-id", call), ("from-tag", "a"), ("sdp", &sdp), key]);
        assert_eq!(field(&reply, "warning"), None);
        let told = Told(field(&reply, "sdp").expect(&reply));
        if matches!(place, Place::Multiplexed) { told.rtp() } else { told.rtcp() }
    };
    let for_callee = describe("offer", caller, ("answer-sources", &sources));
    let for_caller = describe("answer", callee, ("to-tag", "b"));
    [Side { socket: place.socket(caller), relay: for_caller }, Side { socket: place.socket(callee), relay: for_callee }]
}

fn exchange_reports([caller, callee]: &[Side<'_>; 2]) {
    for (from, to) in [(caller, callee), (callee, caller)] {
        let report = format!("to {}", from.relay);
        from.socket.send_to(report.as_bytes(), from.relay).unwrap();
        assert_eq!(receive(to.socket), (report, to.relay));
    }
}

#[test]
fn each_report_stays_in_its_own_call() {
    for (ports, hint) in [(PortMode::Shared, true), (PortMode::Shared, false), (PortMode::PerLeg, true)] {
        for place in [Place::PortAbove, Place::AnotherPort, Place::Multiplexed] {
            let (relay, controller) = start(|config| config.ports = ports);
            let phones = [Phone::new(), Phone::new(), Phone::new()];
            let mut calls = Vec::new();
            // Every pair of phones, twice, and each phone with itself. The oldest calls end as new ones begin.
            for number in 0..18 {
                let pair = [&phones[number % 3], &phones[number / 3 % 3]];
                calls.push(connect(&controller, &number.to_string(), place, pair, hint));
                if number >= 10 {
                    controller.ask(&[("command", "delete"), ("call-id", &(number - 10).to_string())]);
                    calls.remove(0);
                }
                for call in &calls {
                    exchange_reports(call);
                }
            }
            let counters = relay.stop().unwrap();
            assert_eq!([counters.packets_received, counters.packets_forwarded], [270; 2], "{ports:?} {place:?}");
        }
    }
}
