//! What the user is told of a step of a sign-in that has failed.

use std::fmt;

use mcptt_calls::client::Step;
use mcptt_calls::sip::Incident;
use mcptt_codec::sip::{Message, Name, Warning, digest};
use mcptt_netio::Closing;
use mcptt_netio::tls;

/// TS 24.379 clause 4.4.2.
const SERVICE_AUTHORISATION_FAILED: u16 = 101;
/// A server may quote what it refuses. No word of a sentence is as long as a token or a key.
const LONGEST_WORD: usize = 24;
const LONGEST_WARNING: usize = 160;

/// The last thing that befell a UE's request, which the final response may not show.
#[derive(Clone, Copy)]
pub(super) enum Clue {
    Challenge(Incident),
    Connection(Closing),
}

pub(super) struct Failure<'a> {
    pub(super) step: Step,
    /// `None` if the request has timed out.
    pub(super) response: Option<&'a Message<'a>>,
    pub(super) clue: Option<Clue>,
    pub(super) public_id: &'a str,
    pub(super) password: &'a str,
    pub(super) has_token: bool,
}

impl Failure<'_> {
    /// What the result counts it under, as in `authorise 403 101`.
    pub(super) fn key(&self) -> String {
        let outcome = match (self.response, self.tls_failure()) {
            (Some(response), _) => describe_failure(response),
            (None, Some(_)) => "TLS failed".to_owned(),
            (None, None) => "no response".to_owned(),
        };
        format!("{} {outcome}", self.step.name())
    }

    /// Whether another try would end the same way.
    pub(super) fn is_final(&self) -> bool {
        match self.response.and_then(Message::status) {
            Some(408 | 480 | 486 | 500 | 502 | 503 | 504 | 600) => false,
            Some(_) => true,
            None => self.tls_failure().is_some(),
        }
    }

    pub(super) fn tls_failure(&self) -> Option<tls::Failure> {
        match self.clue {
            Some(Clue::Connection(Closing::Tls(failure))) if self.response.is_none() => Some(failure),
            _ => None,
        }
    }

    fn advice(&self) -> &'static str {
        if let Some(failure) = self.tls_failure() {
            return advice_on_tls(failure);
        }
        let Some(response) = self.response else {
            return "Check sip.server and sip.transport; a server under too much load may need a lower rate";
        };
        let status = response.status().unwrap_or_default();
        let incident = if let Some(Clue::Challenge(incident)) = self.clue { Some(incident) } else { None };
        if warning_code(response) == Some(SERVICE_AUTHORISATION_FAILED) {
            return self.advice_on_token();
        }
        match (status, incident, self.step) {
            (200..=299, ..) => "The server granted no time, as it does for a user whom it does not serve",
            (300..=399, ..) => "Our UEs follow no redirection; give sip.server the address that it names",
            (420 | 421 | 494, ..) => "The server demands an extension, such as IPsec, that our UEs do not have",
            (423, ..) => "Raise sip.expires",
            (413 | 513, ..) => "The request is too large for the server; try sip.transport = \"tcp\"",
            (405 | 489 | 501, _, Step::Authorise) => {
                "The server takes no such PUBLISH; check sip.service, or leave the step out with sip.sign_in = \"register\""
            }
            (408 | 480 | 486 | 500..=600, ..) if response.header(Name::RetryAfter).is_some() => {
                "The server is overloaded or out of order. Before a run, a UE obeys Retry-After for 60 s at most"
            }
            (408 | 480 | 486 | 500..=600, ..) => "The server is overloaded or out of order; try a lower rate",
            (_, Some(Incident::UnanswerableChallenge), _) => {
                "The UE cannot answer the challenge. It knows digest with MD5 and SHA-256, and AKA needs the columns k \
                and opc in sip.users"
            }
            (_, Some(Incident::WrongNetworkMac), _) => {
                "The network's AKA challenge was made with other keys than the SIM's; check k and opc in sip.users"
            }
            (_, Some(Incident::OldSequenceNumber), _) => {
                "The network's AKA sequence number is behind the SIM's, and the network has not resynchronised it"
            }
            (401 | 407, ..) if is_stale(response) => "The server calls each of its nonces stale; check their lifetime",
            (401 | 407, ..) | (403, Some(Incident::Challenged), Step::Register) => {
                "Check the password, in sip.password or sip.users, and the user's private_id"
            }
            (403, _, Step::Authorise) => self.advice_on_token(),
            (_, _, Step::Authorise) => "Check sip.service, which must be the server's public service identity",
            _ => "Check that the server knows this user; sip.users gives the UEs the operator's identities",
        }
    }

    fn advice_on_token(&self) -> &'static str {
        if self.has_token {
            "The server refuses the access token; check its key and its claims, the user's client_id, and sip.token_in"
        } else {
            "The server may want an access token; set token.key, or give sip.users a column token"
        }
    }

    /// The text of the first Warning, without what may be a secret.
    fn warning_text(&self) -> Option<String> {
        let item = self.response?.items(Name::Warning).next()?;
        let text = match Warning::parse(item) {
            Some(warning) => warning.text,
            None => item.split(|&byte| byte == b'"').nth(1)?,
        };
        let mut text = String::from_utf8_lossy(text).into_owned();
        if !self.password.is_empty() {
            text = text.replace(self.password, "…");
        }
        let words: Vec<&str> = text.split(' ').map(|word| if word.len() > LONGEST_WORD { "…" } else { word }).collect();
        let shown: String = words.join(" ").chars().take(LONGEST_WARNING).collect();
        Some(mcptt_settings::printable(&shown).to_string())
    }
}

impl fmt::Display for Failure<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let answer = self.response.map_or("no response".to_owned(), describe_failure);
        write!(out, "{} got {answer}", self.public_id)?;
        if let Some(text) = self.warning_text() {
            write!(out, " (\"{text}\")")?;
        }
        write!(out, " to its {}, in the step {}", self.step.method().as_str(), self.step.name())?;
        if let (None, Some(Clue::Connection(closing))) = (self.response, self.clue) {
            write!(out, ": {closing}")?;
        }
        write!(out, ". {}", self.advice())
    }
}

fn is_stale(response: &Message<'_>) -> bool {
    let challenge = response.header(Name::WwwAuthenticate).or(response.header(Name::ProxyAuthenticate));
    let fields = challenge.and_then(digest::Fields::parse_any);
    fields.is_some_and(|fields| fields.get("stale").eq_ignore_ascii_case(b"true"))
}

fn advice_on_tls(failure: tls::Failure) -> &'static str {
    match failure {
        tls::Failure::UnknownAuthority => "Give that authority's certificate in tls.ca",
        tls::Failure::WrongName => "Set tls.server_name to a name that the certificate has",
        tls::Failure::Expired | tls::Failure::BadCertificate => {
            "Give the server a new certificate, or go on unchecked with tls.verify = false"
        }
        tls::Failure::OursRefused => "Set tls.certificate and tls.key to a certificate that the server trusts",
        tls::Failure::NoCommonVersion => "Check tls.version; our UEs have TLS 1.2 and 1.3, with ECDHE and AEAD ciphers",
        _ => "Check that the port in sip.server is the server's port for TLS",
    }
}

/// The MCPTT code in a response's Warning header (TS 24.379 clause 4.4).
pub(crate) fn warning_code(response: &Message<'_>) -> Option<u16> {
    response.items(Name::Warning).find_map(Warning::parse).map(|warning| warning.code)
}

/// The status and any warning code, as in `403 107`.
pub(crate) fn describe_failure(response: &Message<'_>) -> String {
    let status = response.status().unwrap_or_default();
    match warning_code(response) {
        Some(code) => format!("{status} {code}"),
        None => status.to_string(),
    }
}
