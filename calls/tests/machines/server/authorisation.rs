//! A server that demands access tokens (TS 24.379 clause 7.3).

use mcptt_calls::token::Verifier;

use super::bench::*;
use crate::S;
use crate::token::{EXPIRY, KEY_SET, token};

const CLIENT_ID: &str = "<mcptt-client-id><mcpttString>urn:uuid:a</mcpttString></mcptt-client-id>";

/// Its clock starts as the tokens expire, so they are good for the 30 s of leeway.
fn bench() -> Bench {
    Bench::with(|config| {
        config.tokens = Some(Verifier::new(KEY_SET.as_bytes()).unwrap());
        config.wall_offset = EXPIRY * S;
    })
}

impl Bench {
    /// Sends a REGISTER or a PUBLISH with the token of this name.
    fn show_token(&mut self, ue: usize, method: &str, name: &str, client_id: &str) {
        let element = format!("<mcptt-access-token><mcpttString>{}</mcpttString></mcptt-access-token>", token(name));
        let settings = ("application/poc-settings+xml", "<answer-mode>automatic</answer-mode>".to_owned());
        self.begin(ue, method, "Event: poc-settings\r\n", &[info(&(element + client_id)), settings]);
    }

    fn register_without_token(&mut self, ue: usize) {
        self.begin(ue, "REGISTER", "", &[]);
        self.expect(ue, "200");
    }

    #[track_caller]
    fn expect_refusal(&mut self, ue: usize, explanation: &str) {
        let response = self.expect(ue, "403");
        let warnings = format!("Warning: 399 x \"101 service authorisation failed\"\r\nWarning: 399 x \"{explanation}");
        assert!(response.contains(&warnings), "{response}");
    }
}

#[test]
fn a_user_may_publish_and_call_only_after_a_token_in_either_request() {
    for method in ["REGISTER", "PUBLISH"] {
        let mut bench = bench();
        bench.register_without_token(ALICE);
        bench.publish(ALICE, "urn:uuid:a", "");
        bench.expect_refusal(ALICE, "an access token and a client ID are required");
        bench.invite(ALICE, "dave@partner", MCOP_OFFER, "", "");
        assert!(header(&bench.expect(ALICE, "404"), "Warning").contains("\"141 "));

        bench.show_token(ALICE, method, "ES256", CLIENT_ID);
        bench.expect(ALICE, "200");
        bench.register_without_token(ALICE);
        bench.publish(ALICE, "urn:uuid:a", "");
        bench.expect(ALICE, "200");
        let partner = bench.add_ue("pf", "127.0.0.9:5060");
        bench.invite(ALICE, "dave@partner", MCOP_OFFER, "", "");
        bench.expect(partner, "INVITE");
    }
}

#[test]
fn a_bad_token_is_refused_with_warning_101_and_its_cause() {
    for method in ["REGISTER", "PUBLISH"] {
        for (ue, name, client_id, seconds, explanation) in [
            (ALICE, "none", CLIENT_ID, 0, "the access token is not signed by the issuer"),
            (ALICE, "ES256", CLIENT_ID, 31, "the access token has expired"),
            (ALICE, "other-scope", CLIENT_ID, 0, "the access token lacks"),
            (ALICE, "ES256", "", 0, "an access token and a client ID are required"),
            (BOB, "ES256", CLIENT_ID, 0, "the access token is another user's"),
        ] {
            let mut bench = bench();
            bench.register_without_token(ue);
            bench.wait(seconds);
            bench.show_token(ue, method, name, client_id);
            bench.expect_refusal(ue, explanation);
        }
    }
}
