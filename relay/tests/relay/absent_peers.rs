//! Listeners who have left the link, so that the kernel holds their packets while it asks for them by ARP.

use crate::*;

#[test]
#[ignore = "needs root and iproute2, for a network namespace"]
fn absent_listeners_take_nothing_from_one_who_is_there() {
    let link = [
        "link add near type veth peer name far",
        "address add 10.9.0.1/24 dev near",
        "link set near up",
        "link set far up",
    ];
    // The smallest buffer there is, and Linux's usual limit.
    for socket_buffer in [1, 212_992] {
        peers::in_own_namespace(&link, || {
            let (relay, controller) = start(|config| {
                config.interface = [10, 9, 0, 1].into();
                config.cores = vec![None];
                config.socket_buffer = socket_buffer;
            });
            for host in 100..200 {
                let absent = sdp([4000, 4001, 4002].map(|port| ([10, 9, 0, host], port).into()));
                let tag = host.to_string();
                controller.ask(&[("command", "join"), ("call-id", "g"), ("from-tag", &tag), ("sdp", &absent)]);
            }
            let talker = Ue::at("10.9.0.1");
            let listener = Ue::at("10.9.0.1");
            let ports = targets(&controller.describe("join", "g", "talker", &talker, &[]));
            controller.describe("join", "g", "listener", &listener, &[]);
            for number in 0..300 {
                talker.say(ports, &format!("packet {number}"));
                listener.hears(ports, &format!("packet {number}"));
            }
            let counters = relay.stop().unwrap();
            assert_eq!([counters.packets_forwarded, counters.dropped_send_failed], [300 * 3 * 101, 0]);
        });
    }
}
