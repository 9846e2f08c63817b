use crate::*;

const STUN_BINDING_REQUEST: &[u8] = b"\x00\x01\x00\x00\x21\x12\xA4\x42transaction!";

#[test]
fn a_keep_alive_is_in_no_count_of_faults() {
    let (relay, controller) = start(|config| config.cores = vec![None]);
    let unanswered = Ue::new();
    let stranger = Ue::new();
    let [shared, own] = controller.connect("x", &Ue::new(), &Ue::new(), &[]);
    controller.describe("offer", "y", "a", &unanswered, &[]);
    for keep_alive in [b"", &b"\r\n\r\n"[..], STUN_BINDING_REQUEST] {
        for (ue, to) in [(&stranger, shared), (&stranger, own), (&unanswered, shared)] {
            ue.0[0].send_to(keep_alive, to[0]).unwrap();
        }
    }
    controller.catch_up();
    assert!(
        controller.ask(&[("command", "query"), ("call-id", "x")]).contains("3:RTPd7:packetsi0e5:bytesi0e6:errorsi0e")
    );
    let counters = relay.stop().unwrap();
    assert_eq!([counters.packets_received, counters.keep_alives], [9, 9]);
    let drops = [counters.dropped_unknown_source, counters.dropped_wrong_source, counters.dropped_no_destination];
    assert_eq!(drops, [0; 3]);
}

#[test]
fn a_leg_latches_to_a_keep_alive() {
    let (_relay, controller) = start(|config| config.latch_audio = true);
    let behind_nat = Ue::new();
    let callee = Ue::new();
    let [for_caller, for_callee] = controller.connect("x", &Ue::new(), &callee, &[]);
    behind_nat.0[0].send_to(b"\r\n", for_caller[0]).unwrap();
    assert_eq!(receive(&callee.0[0]).0, "\r\n");
    callee.0[0].send_to(b"voice", for_callee[0]).unwrap();
    assert_eq!(receive(&behind_nat.0[0]).0, "voice");
}
