//! What the callee is told of an emergency, and who may use its priority afterwards.

use super::bench::*;

const PRIORITY: &str = "Resource-Priority: mcpttp.15\r\n";
/// In the MCOP client's order, which is not the schema's.
const EMERGENCY: &str = "<alert-ind type=\"Normal\"><mcpttBoolean>false</mcpttBoolean></alert-ind>\
    <emergency-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></emergency-ind>";

impl Bench {
    /// Answers the call that has been placed, and ends it. Returns the callee's INVITE.
    #[track_caller]
    fn answer_and_end(&mut self, caller: usize, callee: usize) -> String {
        let invite = self.answer(callee, MCOP_ANSWER);
        self.acknowledge(caller, "200", &[]);
        self.request(caller, "BYE", "", &[]);
        self.expect(caller, "200");
        self.expect(callee, "BYE");
        invite
    }
}

#[test]
fn the_callee_gets_every_identity_that_mcop_needs_in_schema_order() {
    let mut bench = Bench::new();
    bench.invite(ALICE, "bob@x", MCOP_OFFER, PRIORITY, EMERGENCY);
    let expected = "<mcptt-Params><session-type>private</session-type>\
        <mcptt-request-uri type=\"Normal\"><mcpttURI>sip:bob@x</mcpttURI></mcptt-request-uri>\
        <mcptt-calling-user-id type=\"Normal\"><mcpttURI>sip:alice@x</mcpttURI></mcptt-calling-user-id>\
        <mcptt-called-party-id type=\"Normal\"><mcpttURI>sip:bob@x</mcpttURI></mcptt-called-party-id>\
        <emergency-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></emergency-ind>";
    let invite = bench.expect(BOB, "INVITE");
    assert!(invite.contains(expected), "{invite}");
}

#[test]
fn both_users_may_call_with_its_priority_until_an_emergency_is_cancelled() {
    let mut bench = Bench::new();
    let carol = bench.add_ue("carol", "127.0.0.4:5060");
    bench.sign_in(carol, "urn:uuid:c");
    for (callee, id) in [(BOB, "bob@x"), (carol, "carol@x")] {
        bench.invite(ALICE, id, MCOP_OFFER, PRIORITY, EMERGENCY);
        bench.answer_and_end(ALICE, callee);
    }
    for (caller, callee, id, indicators) in [
        (BOB, ALICE, "alice@x", ""),
        (BOB, ALICE, "alice@x", "<emergency-ind>false</emergency-ind>"),
        (ALICE, BOB, "bob@x", ""),
    ] {
        bench.invite(caller, id, MCOP_OFFER, PRIORITY, indicators);
        assert_eq!(header(&bench.answer_and_end(caller, callee), "Resource-Priority"), "mcpttp.15");
    }
    bench.invite(BOB, "carol@x", MCOP_OFFER, PRIORITY, "");
    bench.expect(BOB, "403");

    // The callee cancels, and leaves the alert as it is.
    bench.call(MCOP_OFFER, MCOP_ANSWER);
    let cancellation = [sdp(MCOP_ANSWER), info("<emergency-ind>false</emergency-ind><alert-ind>true</alert-ind>")];
    bench.request(BOB, "INVITE", PRIORITY, &cancellation);
    bench.acknowledge(BOB, "403", &[]);
    bench.request(BOB, "INVITE", "", &cancellation);
    assert_eq!(header(&bench.answer(ALICE, MCOP_OFFER), "Resource-Priority"), "mcpttp.0");
    bench.acknowledge(BOB, "200", &[]);
    bench.invite(BOB, "alice@x", MCOP_OFFER, PRIORITY, "");
    bench.expect(BOB, "403");
}

#[test]
fn a_partners_user_in_an_emergency_may_be_called_back() {
    let mut bench = Bench::new();
    let partner = bench.add_ue("mcptt-pf", "127.0.0.9:5060");
    bench.ues[partner].contact_parameters = ";isfocus";
    bench.invite(BOB, "dave@partner", MCOP_OFFER, PRIORITY, "");
    bench.expect(BOB, "403");
    let users = "<mcptt-request-uri>sip:bob@x</mcptt-request-uri>\
        <mcptt-calling-user-id>sip:dave@partner</mcptt-calling-user-id>";
    bench.begin(partner, "INVITE", PRIORITY, &[sdp(MCOP_OFFER), info(&format!("{users}{EMERGENCY}"))]);
    bench.answer_and_end(partner, BOB);
    bench.invite(BOB, "dave@partner", MCOP_OFFER, PRIORITY, "");
    assert_eq!(header(&bench.expect(partner, "INVITE"), "Resource-Priority"), "mcpttp.15");
}

#[test]
fn a_hold_keeps_the_priority_of_the_call_and_cannot_raise_it() {
    for (headers, indicators, expected) in [(PRIORITY, EMERGENCY, "mcpttp.15"), ("", "", "")] {
        let mut bench = Bench::new();
        bench.invite(ALICE, "bob@x", MCOP_OFFER, headers, indicators);
        bench.answer(BOB, MCOP_ANSWER);
        bench.acknowledge(ALICE, "200", &[]);
        bench.request(ALICE, "INVITE", PRIORITY, &[sdp(&MCOP_OFFER.replace("sendrecv", "sendonly"))]);
        let invite = bench.expect(BOB, "INVITE");
        assert_eq!(header(&invite, "Resource-Priority"), expected);
        assert_eq!(header(&invite, "Content-Type"), "application/sdp");
    }
}
