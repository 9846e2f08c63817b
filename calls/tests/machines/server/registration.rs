//! UEs that restart, and the forms of the service identity.

use super::bench::*;

const PROXY: &str = "127.0.0.8:5060";

impl Bench {
    /// The Request-URI of the INVITE that a call to Bob brings to this UE's address, or to its proxy.
    #[track_caller]
    fn calls_bob_at(&mut self, ue: usize) -> String {
        self.invite(ALICE, "bob@x", MCOP_OFFER, "", "");
        self.expect(ue, "INVITE").split(' ').nth(1).unwrap().to_owned()
    }

    fn add_bob(&mut self, address: &str, is_behind_proxy: bool) -> usize {
        let ue = self.add_ue("bob", address);
        if is_behind_proxy {
            self.ues[ue].source = PROXY.parse().unwrap();
        }
        ue
    }

    /// How many Contacts the 200 to a REGISTER lists.
    #[track_caller]
    fn register(&mut self, ue: usize, seconds: u32) -> usize {
        self.begin(ue, "REGISTER", &format!("Expires: {seconds}\r\n"), &[]);
        self.expect(ue, "200").matches("\nContact: ").count()
    }
}

#[test]
fn a_ue_that_restarts_elsewhere_is_called_there_however_often() {
    for is_behind_proxy in [false, true] {
        let mut bench = Bench::new();
        for restart in 1..10 {
            let address = format!("127.0.0.{}:{}", 3 + restart / 5, 6000 + restart);
            let ue = bench.add_bob(&address, is_behind_proxy);
            bench.sign_in(ue, if restart % 2 == 0 { "urn:uuid:b" } else { "urn:uuid:B" });
            assert_eq!(bench.calls_bob_at(ue), format!("sip:bob@{address};transport=udp"));
            assert_eq!(bench.register(ue, 600), 1, "the old Contact is gone");
        }
    }
}

#[test]
fn a_publish_is_not_taken_for_that_of_another_ue_behind_the_same_proxy() {
    let mut bench = Bench::with(|_| {});
    bench.sign_in(ALICE, "urn:uuid:a");
    let first = bench.add_bob("127.0.0.3:6001", true);
    let second = bench.add_bob("127.0.0.3:6002", true);
    bench.sign_in(first, "urn:uuid:b");
    bench.register(second, 600);
    bench.publish(first, "urn:uuid:b", "");
    bench.expect(first, "200");
    assert_eq!(bench.calls_bob_at(first), "sip:bob@127.0.0.3:6001;transport=udp");
    assert_eq!(bench.register(first, 600), 2);
}

#[test]
fn restarts_that_never_got_to_publish_do_not_lock_the_user_out() {
    let mut bench = Bench::new();
    for port in 6001..6010 {
        let ue = bench.add_bob(&format!("127.0.0.3:{port}"), false);
        assert!(bench.register(ue, 600_000) <= 4);
    }
    bench.calls_bob_at(BOB);
}

#[test]
fn an_instance_id_moves_the_binding_and_the_old_contact_can_then_be_removed_safely() {
    let mut bench = Bench::new();
    let restarted = bench.add_bob("127.0.0.3:6001", false);
    for ue in [BOB, restarted] {
        bench.ues[ue].contact_parameters = ";+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\"";
        assert_eq!(bench.register(ue, 600), 1);
    }
    assert_eq!(bench.register(BOB, 0), 1);
    bench.calls_bob_at(restarted);
}

#[test]
fn settings_last_as_long_as_was_granted() {
    let mut bench = Bench::new();
    let refresh = "Event: poc-settings\r\nSIP-If-Match: 1\r\nExpires: 60\r\n";
    bench.publish(BOB, "urn:uuid:b", "Expires: 60\r\n");
    assert_eq!(header(&bench.expect(BOB, "200"), "Expires"), "60");
    for (seconds, status) in [(59, "200"), (59, "200"), (60, "412")] {
        bench.wait(seconds);
        bench.begin(BOB, "PUBLISH", refresh, &[]);
        bench.expect(BOB, status);
    }
    bench.invite(ALICE, "bob@x", MCOP_OFFER, "", "");
    assert!(header(&bench.expect(ALICE, "480"), "Warning").contains("\"146 "));
}

#[test]
fn the_service_identity_may_be_a_whole_uri_and_may_lack_a_user_part() {
    for (setting, identity, at_partner, other) in [
        ("sip:pf.example.org", "sip:pf.example.org", "sip:partner", "sip:other.example.org"),
        ("sip:pf@as.example.org:5070", "sip:pf@as.example.org:5070", "sip:pf@partner", "sip:as.example.org"),
        ("", "sip:x", "sip:partner", "sip:pf@x"),
        ("pf", "sip:pf@x", "sip:pf@partner", "sip:x"),
    ] {
        let mut bench = Bench::with(|config| config.service = setting.to_owned());
        let partner = bench.add_ue("pf", "127.0.0.9:5060");
        bench.service = identity;
        bench.sign_in(ALICE, "urn:uuid:a");
        bench.sign_in(BOB, "urn:uuid:b");
        for message in bench.call(MCOP_OFFER, MCOP_ANSWER) {
            assert_eq!(header(&message, "P-Asserted-Identity"), format!("<{identity}>"));
        }
        bench.invite(ALICE, "dave@partner", MCOP_OFFER, "", "");
        assert!(bench.expect(partner, "INVITE").starts_with(&format!("INVITE {at_partner} ")));
        bench.service = other;
        bench.invite(ALICE, "bob@x", MCOP_OFFER, "", "");
        bench.expect(ALICE, "404");
    }
}
