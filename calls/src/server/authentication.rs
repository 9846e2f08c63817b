//! Challenges a request, and checks its credentials: digest (RFC 3261 section 22) and AKA (RFC 3310).
//!
//! A nonce holds its own time, and is good from one address only, so none is stored.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use lru::LruCache;
use mcptt_codec::sip::aka::{Challenge, Keys, MAX_SEQUENCE, SEQUENCE_STEP};
use mcptt_codec::sip::digest::{Algorithm, Fields};
use mcptt_codec::sip::{Message, Method, Name, Piece, Uri, Writer};

use super::users::Listed;
use super::{Count, Host, Refusal, Server, System};
use crate::sip::Flow;
use crate::{Nanos, SECOND};

const NONCE_LIFETIME: Nanos = 300 * SECOND;
/// The authentication management field of our challenges, with its separation bit clear, as for IMS.
const AMF: u16 = 0;

/// What a request's credentials are worth, unless they are wrong.
#[derive(Clone, Copy, PartialEq)]
enum Proof {
    Good,
    Missing,
    Stale,
    /// The SIM has told us its sequence number.
    Resynchronised,
}

/// The sequence numbers of AKA challenges.
#[derive(Debug)]
pub(super) struct Sequences {
    /// One counter serves all users, so that a challenge takes no memory.
    common: AtomicU64,
    /// The last number of each user whose SIM has turned out to be ahead of that, by a hash of the MCPTT ID.
    own: Mutex<LruCache<u64, u64>>,
    limit: usize,
}

impl Sequences {
    pub(super) fn new(limit: usize) -> Self {
        Self { common: AtomicU64::new(SEQUENCE_STEP), own: Mutex::new(LruCache::unbounded()), limit }
    }

    fn next(&self, user: u64) -> u64 {
        let mut own = self.own.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(last) = own.get_mut(&user) else {
            return self.common.fetch_add(SEQUENCE_STEP, Ordering::Relaxed) & MAX_SEQUENCE;
        };
        *last = (*last + SEQUENCE_STEP) & MAX_SEQUENCE;
        *last
    }

    fn resynchronise(&self, user: u64, sequence: u64) {
        let mut own = self.own.lock().unwrap_or_else(PoisonError::into_inner);
        own.put(user, sequence);
        if own.len() > self.limit {
            own.pop_lru();
        }
    }
}

/// The ways in which a user may prove itself.
struct Means<'a> {
    password: Option<Cow<'a, str>>,
    keys: Option<Keys>,
}

impl<'a> Means<'a> {
    /// A user with a SIM does not get the password that the others share.
    fn of(listed: &Listed<'a>) -> Self {
        let keys = listed.subscriber.keys();
        let shared = &listed.user.password;
        let mut password = listed.subscriber.password();
        if password.is_none() && keys.is_none() && !shared.is_empty() {
            password = Some(shared.into());
        }
        Self { password, keys }
    }
}

/// The names that differ between a registrar's challenge and a proxy's.
struct Challenger {
    status: u16,
    challenge: Name,
    credentials: Name,
}

impl Challenger {
    fn of(request: &Message<'_>) -> Self {
        if request.method == Method::Register {
            Self { status: 401, challenge: Name::WwwAuthenticate, credentials: Name::Authorization }
        } else {
            Self { status: 407, challenge: Name::ProxyAuthenticate, credentials: Name::ProxyAuthorization }
        }
    }
}

/// A request whose sender has yet to prove itself.
struct Claim<'a> {
    system: &'a System,
    now: Nanos,
    flow: Flow,
    request: &'a Message<'a>,
    listed: &'a Listed<'a>,
    means: Means<'a>,
}

impl Claim<'_> {
    fn check(&self) -> Result<Proof, Refusal> {
        if self.means.password.is_none() && self.means.keys.is_none() {
            return Ok(Proof::Good);
        }
        let Some(credentials) = self.credentials() else { return Ok(Proof::Missing) };
        Refusal::WrongPassword.unless(self.is_users_name(&credentials.get("username")))?;
        if credentials.algorithm().is_aka()
            && let Some(keys) = &self.means.keys
        {
            return self.check_aka(keys, &credentials);
        }
        let password = self.means.password.as_deref().unwrap_or_default();
        Refusal::WrongPassword.unless(credentials.prove(password.as_bytes(), self.request.method))?;
        let seal = str::from_utf8(&credentials.get("nonce")).ok().and_then(|text| u128::from_str_radix(text, 16).ok());
        Ok(if seal.is_some_and(|seal| self.is_fresh(seal)) { Proof::Good } else { Proof::Stale })
    }

    /// Those that answer a challenge which we could have made to this user.
    fn credentials(&self) -> Option<Fields<'_>> {
        let realm = self.system.config.domain.as_bytes();
        for value in self.request.headers(Challenger::of(self.request).credentials) {
            let Some(fields) = Fields::parse_any(value) else { continue };
            let is_offered = self.algorithms().any(|algorithm| algorithm == fields.algorithm());
            if is_offered && *fields.get("realm") == *realm && !fields.get("nonce").is_empty() {
                return Some(fields);
            }
        }
        None
    }

    /// In the order in which we offer them.
    fn algorithms(&self) -> impl Iterator<Item = Algorithm> {
        let config = &self.system.config;
        let aka = self.means.keys.as_ref().map(|_| config.aka);
        let digests = if self.means.password.is_some() { &config.digests[..] } else { &[] };
        aka.into_iter().chain(digests.iter().copied())
    }

    /// It is the private identity, or the user part of the public one. A domain after either makes no difference.
    fn is_users_name(&self, name: &[u8]) -> bool {
        let without_domain = |name: &[u8]| name.iter().position(|&byte| byte == b'@').unwrap_or(name.len());
        let name = &name[..without_domain(name)];
        let subscriber = self.listed.subscriber;
        if let Some(private_id) = subscriber.private_id()
            && private_id.as_bytes()[..without_domain(private_id.as_bytes())] == *name
        {
            return true;
        }
        let is_user_of = |id: &str| Uri::parse(id.as_bytes()).is_some_and(|uri| uri.user == name);
        is_user_of(&self.listed.id) || is_user_of(&subscriber.public_id())
    }

    fn check_aka(&self, keys: &Keys, credentials: &Fields<'_>) -> Result<Proof, Refusal> {
        let Some(Challenge { rand, .. }) = Challenge::of_nonce(&credentials.get("nonce")) else {
            return Ok(Proof::Missing);
        };
        let auts = credentials.get("auts");
        if auts.is_empty() {
            Refusal::ChallengeRefused.unless(!credentials.get("response").is_empty())?;
            let password = keys.password(rand, credentials.algorithm());
            Refusal::WrongPassword.unless(credentials.prove(&password, self.request.method))?;
            return Ok(if self.is_fresh(rand) { Proof::Good } else { Proof::Stale });
        }
        let sequence = keys.read_auts(rand, &auts).ok_or(Refusal::WrongAuts)?;
        if !self.is_fresh(rand) {
            return Ok(Proof::Stale);
        }
        self.system.sequences.resynchronise(self.system.keyed(&self.listed.id), sequence);
        Ok(Proof::Resynchronised)
    }

    /// The time, and a proof that we made it for this address. It is a digest's nonce, and AKA's RAND.
    fn seal(&self, made: Nanos) -> u128 {
        u128::from(made) << 64 | u128::from(self.system.keyed((made, self.flow.peer.ip())))
    }

    fn is_fresh(&self, seal: u128) -> bool {
        let made = (seal >> 64) as Nanos;
        seal == self.seal(made) && self.now < made + NONCE_LIFETIME
    }

    fn write_challenges(&self, proof: Proof, out: &mut Writer) {
        let seal = self.seal(self.now);
        for algorithm in self.algorithms() {
            let mut nonce = Vec::with_capacity(44);
            if algorithm.is_aka()
                && let Some(keys) = &self.means.keys
            {
                let sequence = self.system.sequences.next(self.system.keyed(&self.listed.id));
                nonce = keys.challenge(seal, sequence, AMF).nonce().into_bytes();
            } else {
                ((seal >> 64) as u64).append_to(&mut nonce);
                (seal as u64).append_to(&mut nonce);
            }
            out.header(Challenger::of(self.request).challenge);
            out.add("Digest realm=").quoted(self.system.config.domain.as_bytes());
            out.add(", nonce=").quoted(&nonce);
            out.add(", algorithm=").add(algorithm.name()).add(", qop=\"auth\"");
            if proof == Proof::Stale {
                out.add(", stale=true");
            }
        }
    }
}

impl System {
    /// Returns whether the request is from this user. If that has yet to be shown, `agent` challenges it.
    pub(super) fn authenticate(
        &self,
        agent: &mut crate::sip::Agent,
        host: &mut impl Host,
        flow: Flow,
        request: &Message<'_>,
        listed: &Listed<'_>,
    ) -> Result<bool, Refusal> {
        let claim = Claim { system: self, now: host.now(), flow, request, listed, means: Means::of(listed) };
        let proof = claim.check()?;
        if proof == Proof::Good {
            return Ok(true);
        }
        if proof == Proof::Resynchronised {
            host.count(Count::Resynchronised);
        }
        host.count(if request.method == Method::Register { Count::Challenged } else { Count::RequestChallenged });
        agent.reply(host, flow, request, Challenger::of(request).status, |out| claim.write_challenges(proof, out));
        Ok(false)
    }
}

impl Server {
    /// Whether a message may go on to the agent. Where every request is challenged, one without credentials may not.
    pub(super) fn lets_in(&mut self, host: &mut impl Host, flow: Flow, message: &Message<'_>) -> Result<bool, Refusal> {
        let system = &*self.system;
        // ACK and CANCEL cannot be sent again (RFC 3261 section 22.1), and the registrar has its own check.
        let is_exempt = matches!(message.method, Method::Ack | Method::Cancel | Method::Register | Method::Other);
        if !system.config.challenges_all || message.status().is_some() || is_exempt || system.is_partner(flow) {
            return Ok(true);
        }
        let listed = system.config.users.behind(super::registrar::claimed_identity(message));
        system.authenticate(&mut self.agent, host, flow, message, &listed.ok_or(Refusal::UnknownCaller)?)
    }
}
