//! A client's sign-in: its steps, their refreshes, and their undoing.

use mcptt_calls::client::{Client, News, Plan, SignIn, Step};

use super::*;
use crate::S;

const TOKEN: &str = "<mcptt-access-token type=\"Normal\"><mcpttString>a.b.c</mcpttString>";
const CLIENT_ID: &str = "<mcptt-client-id type=\"Normal\"><mcpttString>urn:uuid:a</mcpttString>";
const SIGNED_OUT: Option<News> = Some(News::SignedOut { is_confirmed: true });

struct Ue {
    ua: Ua,
    client: Client<'static>,
    sign_in: SignIn,
}

impl Ue {
    /// Has sent its first REGISTER.
    fn with(change: impl FnOnce(&mut Client<'static>)) -> Self {
        let ua = Ua::new(false);
        let mut client = Client {
            user_id: "sip:alice@mc",
            public_id: "sip:a@x",
            private_id: None,
            client_id: "urn:uuid:a",
            token: Some("a.b.c"),
            service: "sip:pf@x",
            flow: ua.flow,
            plan: Plan { is_mcptt: true, authorises: true, token_in_register: false, expires: 600, retry: 30 * S },
        };
        change(&mut client);
        let mut ue = Self { ua, client, sign_in: SignIn::default() };
        ue.sign_in.begin_at(0);
        ue.acts_at(0);
        ue
    }

    /// Its REGISTER is due again at 300 s, and its PUBLISH at 200 s.
    fn signed_in() -> Self {
        let mut ue = Self::with(|_| {});
        ue.gets("REGISTER", 200, "Expires: 600\n");
        ue.gets("PUBLISH", 200, "SIP-ETag: e1\nExpires: 400\n");
        ue
    }

    fn advance(&mut self) {
        self.sign_in.advance(&mut self.ua.agent, &mut self.ua.wire, 7, &self.client);
    }

    /// Waits for the deadline, which must be at this second, and acts on it.
    #[track_caller]
    fn acts_at(&mut self, second: u64) {
        assert_eq!(self.sign_in.deadline(), Some(second * S));
        self.ua.until(second * 1000);
        self.advance();
    }

    fn signs_out(&mut self) {
        self.sign_in.end();
        self.advance();
    }

    /// The server's response to the last request, which must have this method.
    #[track_caller]
    fn gets(&mut self, method: &str, status: u16, headers: &str) -> Option<News> {
        assert!(self.ua.last().starts_with(method), "{}", self.ua.last());
        let text = self.ua.response(method, status, headers);
        assert_eq!(self.ua.gets(&text), notice(Notice::Ended(Ending::Response)));
        let response = Message::parse(text.as_bytes()).unwrap();
        let news = self.sign_in.on_response(&self.ua.wire, &self.client, Some(&response));
        self.advance();
        news
    }

    #[track_caller]
    fn times_out(&mut self) -> Option<News> {
        let timeout = self.ua.wire.now / MS + 32_000;
        assert_eq!(self.ua.until(timeout), [(timeout, Notice::Ended(Ending::NoResponse))]);
        self.sign_in.on_response(&self.ua.wire, &self.client, None)
    }
}

fn failed(step: Step, is_deferred: bool) -> Option<News> {
    Some(News::Failed { step, is_deferred })
}

#[test]
fn the_client_is_in_after_its_register_and_a_publish_along_the_service_route() {
    let mut ue = Ue::with(|client| client.private_id = Some("001@ims"));
    ue.ua.assert_last_has("REGISTER sip:x SIP/2.0\r\n");
    ue.ua.assert_last_has(";+sip.instance=\"<urn:uuid:a>\"\r\nExpires: 600\r\n");
    ue.ua.assert_last_has("Digest username=\"001@ims\", realm=\"x\", nonce=\"\", uri=\"sip:x\", response=\"\"\r\n");
    let routes = "Service-Route: <sip:p;lr>\nService-Route: <sip:s;lr>\n";
    assert_eq!(ue.gets("REGISTER", 200, routes), Some(News::Done(Step::Register)));
    assert!(!ue.sign_in.is_in());
    ue.ua.assert_last_has("PUBLISH sip:pf@x SIP/2.0\r\n");
    ue.ua.assert_last_has("Route: <sip:p;lr>,<sip:s;lr>\r\n");
    ue.ua.assert_last_has("Event: poc-settings\r\nExpires: 4294967295\r\n");
    assert_eq!(ue.gets("PUBLISH", 200, ""), Some(News::Done(Step::Authorise)));
    assert!(ue.sign_in.is_in());
}

#[test]
fn the_token_goes_in_the_register_or_in_the_publish() {
    for in_register in [false, true] {
        let mut ue = Ue::with(|client| client.plan.token_in_register = in_register);
        assert_eq!(ue.ua.last().contains(TOKEN), in_register);
        assert_eq!(ue.ua.last().contains(CLIENT_ID), in_register);
        ue.gets("REGISTER", 200, "");
        assert_eq!(ue.ua.last().contains(TOKEN), !in_register);
        assert_eq!(ue.ua.last().contains("<mcpttURI>sip:alice@mc</mcpttURI>"), in_register);
        ue.ua.assert_last_has(CLIENT_ID);
    }
}

#[test]
fn an_invite_names_the_client() {
    let mut ue = Ue::signed_in();
    ue.client.call(&mut ue.ua.agent, &mut ue.ua.wire, 8, b"", Invitation::default());
    ue.ua.assert_last_has("INVITE sip:pf@x SIP/2.0\r\n");
    ue.ua.assert_last_has(CLIENT_ID);
}

#[test]
fn the_refresh_follows_the_time_that_is_granted_to_the_contact_most_like_ours() {
    for (headers, second) in [
        ("", 300),
        ("Expires: 1200\n", 600),
        ("Expires: 3600\n", 3000),
        ("Expires: 90\nContact: <sip:a@127.0.0.9>;expires=20, <sip:a@127.0.0.1:5060>;expires=80\n", 40),
        ("Contact: <sip:a@127.0.0.9>;expires=20, <sip:7@sbc>;+sip.instance=\"<urn:uuid:A>\";expires=60\n", 30),
        ("Contact: <sip:z@127.0.0.9>;expires=20, <sip:a@sbc>;expires=100, <sip:a@sbc:7>;expires=200\n", 50),
        ("Contact: <sip:7@sbc>;expires=120\n", 60),
        ("Expires: 30\nContact: <sip:7@sbc>;expires=120\n", 15),
    ] {
        let mut ue = Ue::with(|client| client.plan.authorises = false);
        ue.gets("REGISTER", 200, headers);
        assert!(ue.sign_in.is_in());
        ue.acts_at(second);
        assert_eq!(ue.gets("REGISTER", 200, ""), Some(News::Refreshed(Step::Register)));
    }
}

#[test]
fn registers_share_a_call_id_and_their_cseq_rises_also_past_a_challenge_and_a_timeout() {
    let mut ue = Ue::with(|client| client.plan.authorises = false);
    let call_id = ue.ua.last().lines().find(|line| line.starts_with("Call-ID")).unwrap().to_owned();
    let challenge = "WWW-Authenticate: Digest realm=\"x\", nonce=\"n\"\n";
    ue.ua.responds("REGISTER", 401, challenge);
    ue.gets("REGISTER", 200, "");
    ue.acts_at(300);
    ue.ua.assert_last_has(&format!("{call_id}\r\nCSeq: 3 "));
    ue.ua.responds("REGISTER", 401, challenge);
    assert_eq!(ue.times_out(), failed(Step::Register, false));
    ue.acts_at(362);
    ue.ua.assert_last_has(&format!("{call_id}\r\nCSeq: 12 "));
}

#[test]
fn a_refused_step_is_repeated_after_retry_after_or_else_the_sign_in_starts_again() {
    let mut ue = Ue::with(|_| {});
    assert_eq!(ue.gets("REGISTER", 503, "Retry-After: 5 (busy)\n"), failed(Step::Register, true));
    ue.acts_at(5);
    ue.gets("REGISTER", 200, "");
    assert_eq!(ue.gets("PUBLISH", 500, "Retry-After: 0\n"), failed(Step::Authorise, true));
    ue.acts_at(6);
    assert_eq!(ue.gets("PUBLISH", 404, ""), failed(Step::Authorise, false));
    ue.acts_at(36);
    ue.gets("REGISTER", 200, "");
    assert_eq!(ue.gets("PUBLISH", 200, ""), Some(News::Done(Step::Authorise)));
}

#[test]
fn settings_that_the_server_has_forgotten_are_published_as_new_once() {
    for (status, news) in [(200, Some(News::Refreshed(Step::Authorise))), (412, failed(Step::Authorise, false))] {
        let mut ue = Ue::signed_in();
        ue.acts_at(200);
        ue.ua.assert_last_has("SIP-If-Match: e1\r\n");
        assert_eq!(ue.gets("PUBLISH", 412, ""), None);
        ue.ua.assert_last_lacks("SIP-If-Match");
        assert_eq!(ue.gets("PUBLISH", status, ""), news);
        assert_eq!(ue.sign_in.is_in(), status == 200);
    }
}

#[test]
fn signing_out_removes_the_settings_and_then_the_binding_even_if_the_first_fails() {
    for status in [200, 500] {
        let mut ue = Ue::signed_in();
        ue.signs_out();
        ue.ua.assert_last_has("Expires: 0\r\nSIP-If-Match: e1\r\n");
        assert_eq!(ue.gets("PUBLISH", status, ""), None);
        ue.ua.assert_last_has("Expires: 0\r\n");
        assert_eq!(ue.gets("REGISTER", status, ""), Some(News::SignedOut { is_confirmed: status == 200 }));
        assert!(ue.sign_in.is_out());
    }
}

#[test]
fn a_binding_that_may_exist_is_removed_after_a_failure() {
    let mut unanswered = Ue::with(|_| {});
    unanswered.times_out();
    let mut unauthorised = Ue::with(|_| {});
    unauthorised.gets("REGISTER", 200, "");
    unauthorised.gets("PUBLISH", 403, "");
    let mut unrefreshed = Ue::signed_in();
    unrefreshed.sign_in.begin_at(0);
    unrefreshed.acts_at(0);
    unrefreshed.gets("REGISTER", 500, "");
    for mut ue in [unanswered, unauthorised, unrefreshed] {
        ue.signs_out();
        ue.ua.assert_last_has("Expires: 0\r\n");
        assert_eq!(ue.gets("REGISTER", 200, ""), SIGNED_OUT);
    }
}

#[test]
fn signing_out_waits_for_the_open_register_and_undoes_it_only_if_it_succeeds() {
    let mut accepted = Ue::with(|_| {});
    accepted.signs_out();
    assert_eq!(accepted.gets("REGISTER", 200, ""), None);
    accepted.ua.assert_last_has("Expires: 0\r\n");
    let mut refused = Ue::with(|_| {});
    refused.signs_out();
    assert_eq!(refused.gets("REGISTER", 403, ""), SIGNED_OUT);
    assert_eq!(refused.ua.times("REGISTER"), [0]);
}

#[test]
fn a_client_that_loses_its_connection_between_the_steps_is_not_in_until_it_has_registered_again() {
    let mut ue = Ue::with(|_| {});
    assert!(!ue.sign_in.on_connection_lost(S, 2 * S));
    ue.gets("REGISTER", 200, "Expires: 600\n");
    assert!(ue.sign_in.on_connection_lost(S, 2 * S));
    assert_eq!(ue.gets("PUBLISH", 200, "SIP-ETag: e1\nExpires: 400\n"), None);
    assert!(!ue.sign_in.is_in());
    ue.acts_at(1);
    ue.gets("REGISTER", 200, "Expires: 600\n");
    assert_eq!(ue.gets("PUBLISH", 200, ""), Some(News::Done(Step::Authorise)));
    assert!(ue.sign_in.is_in());
}

#[test]
fn a_client_that_loses_its_connection_while_it_refreshes_its_settings_registers_again() {
    let mut ue = Ue::signed_in();
    ue.acts_at(200);
    assert!(ue.sign_in.on_connection_lost(201 * S, 2 * S));
    assert_eq!(ue.gets("PUBLISH", 200, "Expires: 400\n"), Some(News::Refreshed(Step::Authorise)));
    assert_eq!(ue.gets("REGISTER", 200, "Expires: 600\n"), Some(News::Refreshed(Step::Register)));
}

#[test]
fn a_registration_lapses_when_its_time_is_up_or_its_connection_stays_away() {
    let mut ue = Ue::signed_in();
    assert_eq!([400 * S, 400 * S + 1].map(|now| ue.sign_in.has_lapsed(now)), [false, true]);
    ue.sign_in.on_connection_lost(10 * S, 2 * S);
    assert_eq!([12 * S, 13 * S].map(|now| ue.sign_in.has_lapsed(now)), [false, true]);
    ue.acts_at(10);
    ue.gets("REGISTER", 200, "Expires: 600\n");
    assert!(!ue.sign_in.has_lapsed(13 * S));
}
