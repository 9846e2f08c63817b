//! Answers the challenges to our requests: digest (RFC 3261 section 22) and AKA (TS 24.229 clause 5.1.1.5).

use std::borrow::Cow;

use mcptt_codec::sip::aka::{Challenge, Keys, MAX_SEQUENCE, SEQUENCE_STEP};
use mcptt_codec::sip::digest::{Account, Covered, Fields};
use mcptt_codec::sip::{Message, Name, Uri, Writer};

use super::session::Session;
use super::tools::Tools;
use super::transaction::Slot;
use super::{Host, Incident};

/// A UE answers so many invalid challenges in a row (TS 24.229 clause 5.1.1.5.12).
const MAX_INVALID: u8 = 2;

/// What one of our ends proves itself with.
pub struct Credentials<'a> {
    /// The digest user name.
    pub user: Cow<'a, str>,
    /// For a digest challenge.
    pub password: Option<Cow<'a, str>>,
    /// For an AKA challenge.
    pub sim: Option<(Keys, &'a mut Sim)>,
}

/// What a SIM remembers from one challenge to the next.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sim {
    /// The highest sequence number that it has accepted.
    sequence: u64,
    is_ahead: bool,
}

impl Sim {
    /// One that turns out to be a step ahead of the first genuine challenge, and so makes the network resynchronise.
    pub fn ahead() -> Self {
        Self { sequence: 0, is_ahead: true }
    }

    fn reply(&mut self, keys: &Keys, fields: &Fields<'_>) -> Option<Reply> {
        let challenge = Challenge::of_nonce(&fields.get("nonce"))?;
        let Some(sequence) = keys.verify(challenge) else { return Some(Reply::WrongMac) };
        if std::mem::take(&mut self.is_ahead) {
            self.sequence = (sequence + SEQUENCE_STEP).min(MAX_SEQUENCE);
        }
        if sequence <= self.sequence {
            return Some(Reply::Resynchronise { auts: keys.auts(challenge.rand, self.sequence) });
        }
        self.sequence = sequence;
        Some(Reply::Password(keys.password(challenge.rand, fields.algorithm())))
    }
}

/// What a request has been through.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Challenges {
    /// A hash of the status and the realm of the last challenge, if we answered that one with our password.
    answered: Option<u32>,
    /// How many in a row we have found invalid.
    invalid: u8,
}

/// What we make of a challenge.
enum Reply {
    Password(Vec<u8>),
    /// The sequence number is not above the SIM's.
    Resynchronise {
        auts: String,
    },
    /// The network does not have our keys.
    WrongMac,
}

/// The challenge that we have chosen, and our reply to it.
struct Answer<'a> {
    challenge: Fields<'a>,
    user: Vec<u8>,
    reply: Reply,
}

impl Credentials<'_> {
    /// To the topmost challenge that we have the means for (TS 24.229 clause 5.1.1.5.4).
    fn answer<'a>(mut self, challenges: impl Iterator<Item = &'a [u8]>) -> Option<Answer<'a>> {
        for challenge in challenges.filter_map(Fields::parse_any) {
            let reply = if challenge.algorithm().is_aka() {
                self.sim.as_mut().and_then(|(keys, sim)| sim.reply(keys, &challenge))
            } else {
                self.password.as_ref().map(|password| Reply::Password(password.as_bytes().to_vec()))
            };
            if let Some(reply) = reply {
                return Some(Answer { challenge, user: self.user.into_owned().into_bytes(), reply });
            }
        }
        None
    }
}

impl Answer<'_> {
    /// Adds a header of this name to the request that `out` makes anew. Those for other realms stay.
    fn write(&self, name: Name, request: &Message<'_>, client_nonce: u64, out: &mut Writer) {
        let realm = self.challenge.get("realm");
        for value in request.headers(name) {
            let Some(earlier) = Fields::parse_any(value) else { continue };
            if earlier.get("realm") != realm && !earlier.get("response").is_empty() {
                out.header(name).add(value);
            }
        }
        out.header(name);
        let covered = Covered { method: request.method.as_str().as_bytes(), uri: request.uri(), body: request.body };
        match &self.reply {
            Reply::Password(password) => {
                self.challenge.answer_for(Account { user: &self.user, password }, covered, client_nonce, out);
            }
            Reply::Resynchronise { auts } => {
                // RFC 3310 section 3.4.
                self.challenge.answer_for(Account { user: &self.user, password: &[] }, covered, client_nonce, out);
                out.add(", auts=").quoted(auts.as_bytes());
            }
            Reply::WrongMac => self.challenge.refuse(&self.user, request.uri(), out),
        }
    }
}

impl Session {
    /// Sends the request anew with credentials, after a 401 or 407. Returns false if we have none that could succeed.
    pub(super) fn authenticate(
        &mut self,
        host: &mut impl Host,
        tools: &mut Tools,
        slot: Slot,
        response: &Message<'_>,
    ) -> bool {
        let local = self.flow.local;
        let (challenge_header, credentials_header) = match response.status() {
            Some(401) => (Name::WwwAuthenticate, Name::Authorization),
            _ => (Name::ProxyAuthenticate, Name::ProxyAuthorization),
        };
        let credentials = host.credentials(local).unwrap_or_else(|| shared_credentials(tools, response));
        let Some(answer) = credentials.answer(response.headers(challenge_header)) else {
            host.tell(local, Incident::UnanswerableChallenge);
            return false;
        };
        let Some(client) = self.clients.at(slot) else { return false };
        let challenges = &mut client.challenges;
        if let Reply::Password(_) = answer.reply {
            let challenger = tools.keyed((response.status(), answer.challenge.get("realm"))) as u32;
            let is_stale = answer.challenge.get("stale").eq_ignore_ascii_case(b"true");
            if challenges.answered == Some(challenger) && !is_stale {
                return false;
            }
            *challenges = Challenges { answered: Some(challenger), invalid: 0 };
            host.tell(local, Incident::Challenged);
        } else {
            let is_wrong_mac = matches!(answer.reply, Reply::WrongMac);
            if challenges.invalid == MAX_INVALID {
                return false;
            }
            *challenges = Challenges { answered: None, invalid: challenges.invalid + 1 };
            host.tell(local, if is_wrong_mac { Incident::WrongNetworkMac } else { Incident::OldSequenceNumber });
        }
        let client_nonce = tools.draw();
        self.retry(host, tools, slot, &[credentials_header], |request, out| {
            answer.write(credentials_header, request, client_nonce, out);
        })
    }
}

/// For an end that has none of its own: the agent's password, under the user name in From.
fn shared_credentials<'a>(tools: &'a Tools, response: &Message<'a>) -> Credentials<'a> {
    let user = Uri::parse(response.from.uri).map_or(&[][..], |uri| uri.user);
    let password = tools.config.password.as_deref().map(Cow::Borrowed);
    Credentials { user: String::from_utf8_lossy(user), password, sim: None }
}
