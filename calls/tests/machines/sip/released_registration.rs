//! The sign-in as it was first released.
#![allow(deprecated)]

use mcptt_calls::client::{Identity, Outcome, Registration};

use super::*;

struct Client {
    ua: Ua,
    registration: Registration,
}

impl Client {
    fn new() -> Self {
        let mut client = Self { ua: Ua::new(false), registration: Registration::default() };
        client.register();
        client
    }

    fn identity(&self) -> Identity<'static> {
        Identity { user: "sip:a@x", client_id: "urn:uuid:a", service: "sip:pf.x", flow: self.ua.flow }
    }

    fn register(&mut self) {
        let identity = self.identity();
        self.registration.register(&mut self.ua.agent, &mut self.ua.wire, 7, &identity, 600);
    }

    /// Waits for the deadline, which must be at this second, and acts on it.
    #[track_caller]
    fn acts_at(&mut self, second: u64) {
        assert_eq!(self.registration.deadline(), Some(second * 1000 * MS));
        self.ua.until(second * 1000);
        self.register();
    }

    /// The server's response to the last request, which must have this method.
    #[track_caller]
    fn gets(&mut self, method: &str, status: u16, headers: &str) -> Option<Outcome> {
        assert!(self.ua.last().starts_with(method), "{}", self.ua.last());
        let text = self.ua.response(method, status, headers);
        assert_eq!(self.ua.gets(&text), notice(Notice::Ended(Ending::Response)));
        let response = Message::parse(text.as_bytes()).unwrap();
        let identity = self.identity();
        self.registration.on_response(&mut self.ua.agent, &mut self.ua.wire, 7, &identity, Some(&response))
    }
}

#[test]
fn settings_are_published_again_before_they_expire() {
    let mut client = Client::new();
    client.gets("REGISTER", 200, "Expires: 100\n");
    assert_eq!(client.gets("PUBLISH", 200, "SIP-ETag: e1\nExpires: 40\n"), Some(Outcome::Registered));
    client.acts_at(20);
    assert!(client.ua.last().contains("SIP-If-Match: e1\r\n") && client.registration.is_registered());
    assert_eq!(client.gets("PUBLISH", 200, "SIP-ETag: e2\nExpires: 40\n"), None);
    client.acts_at(40);
    assert!(client.ua.last().contains("SIP-If-Match: e2\r\n"));
    assert_eq!(client.gets("PUBLISH", 412, ""), None);
    assert!(!client.ua.last().contains("SIP-If-Match"));
    assert_eq!(client.gets("PUBLISH", 200, "SIP-ETag: e3\nExpires: 40\n"), None);
    client.acts_at(50);
    assert_eq!(client.gets("REGISTER", 200, "Expires: 100\n"), Some(Outcome::Refreshed));
    client.acts_at(60);
    client.gets("PUBLISH", 412, "");
    assert_eq!(client.gets("PUBLISH", 412, ""), Some(Outcome::Failed));
}

#[test]
fn a_failed_registration_is_tried_again_when_the_registrar_says() {
    for (header, second) in [("Retry-After: 2 (busy)\n", 2), ("Retry-After: 0\n", 1), ("", 30)] {
        let mut client = Client::new();
        assert_eq!(client.gets("REGISTER", 503, header), Some(Outcome::Failed));
        client.acts_at(second);
        assert_eq!(client.ua.times("REGISTER"), [0, second * 1000]);
    }
}
