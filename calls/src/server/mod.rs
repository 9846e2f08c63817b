//! An MCPTT server for private calls (3GPP TS 24.379 clauses 7.3 and 11.1.1.3 to 11.1.1.4).
//!
//! For its own callers it is the participating and the controlling function, and runs the floor. For a partner's it is
//! the terminating participating function, and passes voice and floor control on. A host may run several [`Server`]s
//! on one [`System`], if each gets all the messages of a Call-ID.

mod admission;
mod authentication;
mod authorisation;
mod bindings;
mod call;
mod changes;
mod description;
mod emergency;
mod media;
mod own_offers;
mod refusal;
mod registrar;
mod registry;
mod service;
mod setup;
mod users;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use authentication::Sequences;
use call::Call;
use mcptt_codec::sdp::Sdp;
use mcptt_codec::sip::digest::Algorithm;
use mcptt_codec::sip::{Message, Method};
#[doc(hidden)]
pub use media::Verdict;
pub use refusal::Refusal;
use registry::Registry;
use slab::Slab;
pub use users::{Rights, User, Users};

use crate::network_floor::{self, Side};
use crate::sip::{self, Agent, BrokenConnection, Event, Flow, Notice, Priorities, SessionId};
use crate::token::Verifier;
use crate::{Nanos, SECOND};

/// The settings of an MCPTT system.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The SIP transaction and session timers.
    pub sip: sip::Config,
    /// The floor control timers and counters.
    pub floor: network_floor::Config,
    /// Who may register, and what each user may do.
    pub users: Arc<Users>,
    /// The SIP domain of our users, in lower case. It is the digest realm too.
    pub domain: String,
    /// Our public service identity, as a whole SIP URI or as its user part in `domain`. That may be empty. A partner's
    /// is taken to have the same user part, in the partner's domain.
    pub service: String,
    /// The values of Resource-Priority for normal and emergency calls.
    pub priorities: Priorities,
    /// Whether the caller gets a 183.
    pub progress: bool,
    /// How long the callee has to answer before the caller gets 480.
    pub ring_timeout: Nanos,
    /// How long a call may last, counted from its INVITE.
    pub max_duration: Nanos,
    /// How many calls there may be at once. Emergency calls are admitted up to twice this number.
    pub max_calls: usize,
    /// The Retry-After of a refusal for overload, in seconds.
    pub retry_after: u32,
    /// The longest registration that we grant, in seconds.
    pub max_expires: u32,
    /// How many users may be registered at once.
    pub max_registered: usize,
    /// The DSCP of a normal call's media.
    pub dscp: u8,
    /// The DSCP of an emergency call's media.
    pub emergency_dscp: u8,
    /// Whether we open connections to partners over TCP.
    pub partners_by_tcp: bool,
    /// What a user with a password is challenged with, in this order.
    #[doc(hidden)]
    pub digests: Vec<Algorithm>,
    /// What a user with SIM keys is challenged with.
    #[doc(hidden)]
    pub aka: Algorithm,
    /// Whether every request of a user is challenged, and not only REGISTER.
    #[doc(hidden)]
    pub challenges_all: bool,
    /// With it, a user needs an access token.
    #[doc(hidden)]
    pub tokens: Option<Verifier>,
    /// Added to the host's clock, it gives the time since 1970, by which tokens expire.
    #[doc(hidden)]
    pub wall_offset: Nanos,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            sip: sip::Config { refreshes: false, ..sip::Config::default() },
            floor: network_floor::Config::default(),
            users: Arc::default(),
            domain: "mcptt.test".to_owned(),
            service: "mcptt-pf".to_owned(),
            priorities: Priorities::default(),
            progress: false,
            ring_timeout: 20 * SECOND,
            max_duration: 3600 * SECOND,
            max_calls: 100_000,
            retry_after: 5,
            max_expires: 600_000,
            max_registered: 1_000_000,
            dscp: 34,
            emergency_dscp: 48,
            partners_by_tcp: false,
            digests: vec![Algorithm::MD5],
            aka: Algorithm::AKA_V1_MD5,
            challenges_all: false,
            tokens: None,
            wall_offset: 0,
        }
    }
}

/// What the servers of one MCPTT system share. Its locks are taken for signalling only, never for voice.
#[derive(Debug)]
pub struct System {
    config: Config,
    registry: Registry,
    sequences: Sequences,
    /// By domain.
    partners: RwLock<Vec<(String, SocketAddr)>>,
    calls: AtomicUsize,
    secret: u64,
}

impl System {
    /// A system with no registrations, calls or partners. Nonces and tags follow from `secret`.
    pub fn new(config: Config, secret: u64) -> Self {
        let registry = Registry::new(config.max_registered);
        let sequences = Sequences::new(config.max_registered);
        Self { config, registry, sequences, partners: RwLock::default(), calls: AtomicUsize::new(0), secret }
    }

    /// Calls to users of this domain go to this address, and only that address may bring us calls from them.
    pub fn add_partner(&self, domain: &str, address: SocketAddr) {
        let mut partners = self.partners.write().unwrap_or_else(PoisonError::into_inner);
        partners.push((domain.to_ascii_lowercase(), address));
    }

    /// How many users are registered. That includes those whose registration has run out, until they make room for
    /// others.
    pub fn registered_users(&self) -> usize {
        self.registry.len()
    }

    fn partner_of(&self, user: &str) -> Option<(String, SocketAddr)> {
        let (_, domain) = user.rsplit_once('@')?;
        let partners = self.partners.read().unwrap_or_else(PoisonError::into_inner);
        partners.iter().find(|(known, _)| known == domain).cloned()
    }

    fn is_partner(&self, flow: Flow) -> bool {
        let partners = self.partners.read().unwrap_or_else(PoisonError::into_inner);
        partners.iter().any(|&(_, address)| comes_from(flow, address))
    }

    /// Nobody without the secret can foresee it.
    fn keyed(&self, what: impl Hash) -> u64 {
        BuildHasherDefault::<DefaultHasher>::new().hash_one((self.secret, what))
    }

    fn take_call_slot(&self, emergency: bool) -> bool {
        let limit = if emergency { self.config.max_calls.saturating_mul(2) } else { self.config.max_calls };
        let is_free = self.calls.fetch_add(1, Ordering::Relaxed) < limit;
        if !is_free {
            self.free_call_slot();
        }
        is_free
    }

    fn free_call_slot(&self) {
        let taken = self.calls.fetch_sub(1, Ordering::Relaxed);
        debug_assert!(taken > 0, "only a slot that was taken is freed");
    }
}

/// A connection comes from any port, so over TCP the address alone must match.
fn comes_from(flow: Flow, address: SocketAddr) -> bool {
    if flow.is_tcp() { address.ip() == flow.peer.ip() } else { address == flow.peer }
}

/// Where one user sends its media.
#[derive(Clone, Copy, Debug)]
pub struct Ports {
    /// Our address and port for the user's RTP.
    pub audio: SocketAddr,
    /// Our port for floor control, at the same address. A call without floor control has none.
    pub floor: Option<u16>,
}

/// An event that the host counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Count {
    /// A REGISTER was accepted. Refreshes and de-registrations count too.
    Registered,
    /// A REGISTER got a digest challenge (401).
    Challenged,
    /// A request was refused, or a call was ended for an SDP answer that could not be used.
    Refused(Refusal),
    /// A SIP or floor control message could not be parsed.
    Malformed,
    /// An INVITE passed every check, and goes on to the callee.
    CallAdmitted,
    /// The callee answered with a usable SDP.
    CallEstablished,
    /// A call began as an emergency call, or became one.
    Emergency,
    /// A user raised an emergency alert, and was allowed to.
    Alert,
    /// The server released a call, on its maximum duration or on inactivity.
    Released,
    /// Floor Granted was sent. Retransmissions count too.
    FloorGranted,
    /// Floor Revoke was sent. Retransmissions count too.
    FloorRevoked,
    /// A request other than REGISTER got a challenge (407).
    RequestChallenged,
    /// A SIM refused an AKA challenge for its sequence number, and told us its own.
    Resynchronised,
}

/// The media ports, call timers and counters that a [`Server`] runs on. Calls are numbered densely from zero, and a
/// number is used again after `close_media`.
pub trait Host: sip::Host {
    /// Opens ports for one side, if there are any to be had. `peer` is where its media is expected from, or `None`
    /// if the source of a packet may not tell voice from floor control, as with another server.
    fn open_media(&mut self, call: u32, side: Side, peer: Option<IpAddr>, has_floor: bool) -> Option<Ports>;

    /// Takes the user's media from the addresses in its description, and sends there. False if they cannot be used.
    fn direct_media(&mut self, call: u32, side: Side, sdp: &Sdp<'_>) -> bool;

    /// Marks the call's media with this DSCP from now on.
    fn set_dscp(&mut self, call: u32, dscp: u8);

    /// Frees the ports of both sides.
    fn close_media(&mut self, call: u32);

    /// Sends a floor control datagram to one side.
    fn send_floor(&mut self, call: u32, to: Side, packet: &[u8]);

    /// When to call [`Server::expire_call`].
    fn set_call_timer(&mut self, call: u32, due: Option<Nanos>);

    /// Counts one event.
    fn count(&mut self, what: Count);
}

/// One worker's share of the calls of a [`System`].
#[derive(Debug)]
pub struct Server {
    system: Arc<System>,
    agent: Agent,
    calls: Slab<Call>,
    /// The description or floor message that is being made.
    scratch: Vec<u8>,
}

impl Server {
    /// A server with no calls. `number` tells it from the system's other servers.
    pub fn new(system: Arc<System>, number: u64) -> Self {
        let agent = Agent::new(system.config.sip.clone(), system.secret.wrapping_add(number));
        Self { system, agent, calls: Slab::new(), scratch: Vec::new() }
    }

    /// How many calls are ringing or established.
    pub fn live_calls(&self) -> usize {
        self.calls.len()
    }

    /// As [`Agent::sessions`].
    pub fn sessions(&self) -> usize {
        self.agent.sessions()
    }

    /// Reads what has come to the SIP port, and answers it if it is faulty.
    pub fn read<'a>(&mut self, host: &mut impl Host, flow: Flow, bytes: &'a [u8]) -> Option<Message<'a>> {
        match self.agent.read(host, flow, bytes) {
            Ok(message) => message,
            Err(_) => {
                host.count(Count::Malformed);
                None
            }
        }
    }

    /// Handles a SIP message that `read` has returned.
    pub fn receive(&mut self, host: &mut impl Host, flow: Flow, message: &Message<'_>) {
        if let Err(refusal) = self.take(host, flow, message) {
            host.count(Count::Refused(refusal));
            self.agent.reply(host, flow, message, refusal.status(), |out| refusal.write(&self.system.config, out));
        }
    }

    /// Handles the timer that [`sip::Host::set_timer`] set for this session.
    pub fn expire_session(&mut self, host: &mut impl Host, session: SessionId) {
        let event = self.agent.expire(host, session);
        self.on_event(host, event, None);
    }

    /// As [`Agent::on_broken_connection`].
    #[doc(hidden)]
    pub fn on_broken_connection(&mut self, host: &mut impl Host, broken: BrokenConnection) {
        self.agent.on_broken_connection(host, broken);
    }

    fn take(&mut self, host: &mut impl Host, flow: Flow, message: &Message<'_>) -> Result<(), Refusal> {
        if !self.lets_in(host, flow, message)? {
            return Ok(());
        }
        match self.agent.receive(host, flow, message) {
            Some(Event::Request) if message.method == Method::Register => self.on_register(host, flow, message),
            Some(Event::Request) => self.on_publish(host, flow, message),
            Some(Event::Invite) => self.on_invite(host, flow, message),
            event => {
                self.on_event(host, event, Some(message));
                Ok(())
            }
        }
    }

    fn on_event(&mut self, host: &mut impl Host, event: Option<Event>, message: Option<&Message<'_>>) {
        let Some(Event::Session(owner, notice)) = event else { return };
        let (call, side) = call_and_side(owner);
        match (notice, message) {
            (Notice::Progress, Some(response)) => self.on_progress(host, call, response),
            (Notice::Answered, Some(response)) => self.on_answered(host, call, response),
            (Notice::Reinvite, Some(request)) => self.on_reinvite(host, call, side, request),
            (Notice::Changed, Some(response)) => self.on_changed(host, call, side, response),
            (Notice::Confirmed, Some(ack)) => self.on_confirmed(host, call, side, ack),
            (Notice::RefreshDue, _) => self.refresh(host, call, side),
            (Notice::Ended(ending), message) => self.on_ended(host, call, side, ending, message),
            _ => {}
        }
    }
}

/// The number under which the agent knows one side of a call.
fn owner(call: u32, side: Side) -> u32 {
    2 * call + side as u32
}

/// The reverse of [`owner`].
fn call_and_side(owner: u32) -> (u32, Side) {
    let side = if owner.is_multiple_of(2) { Side::Caller } else { Side::Callee };
    (owner / 2, side)
}
