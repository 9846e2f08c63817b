//! An MCPTT server for private calls (3GPP TS 24.379 clauses 7.3 and 11.1.1.3 to 11.1.1.4).
//!
//! For its own callers it is the participating and the controlling function, and runs the floor. For a partner's it is
//! the terminating participating function, and passes voice and floor control on. A host may run several [`Server`]s
//! on one [`System`], if each gets all the messages of a Call-ID.

mod admission;
mod call;
mod changes;
mod media;
mod refusal;
mod registrar;
mod registry;
mod setup;
mod users;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use call::Call;
use mcptt_codec::sdp::Sdp;
use mcptt_codec::sip::{Message, Method};
pub use refusal::Refusal;
use registry::Registry;
use slab::Slab;
pub use users::{Rights, User, Users};

use crate::network_floor::{self, Side};
use crate::sip::{self, Agent, Event, Flow, Notice, Priorities, SessionId};
use crate::{Nanos, SECOND};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub sip: sip::Config,
    pub floor: network_floor::Config,
    pub users: Arc<Users>,
    /// In lower case. It is the realm too.
    pub domain: String,
    /// The user part of our public service identity, and of our partners'.
    pub service: String,
    pub priorities: Priorities,
    /// Whether the caller gets a 183.
    pub progress: bool,
    pub ring_timeout: Nanos,
    pub max_duration: Nanos,
    /// Emergency calls get in up to twice as many.
    pub max_calls: usize,
    /// In seconds, as is `max_expires`.
    pub retry_after: u32,
    pub max_expires: u32,
    pub max_registered: usize,
    pub dscp: u8,
    pub emergency_dscp: u8,
    /// Whether we open connections to partners over TCP.
    pub partners_by_tcp: bool,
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
        }
    }
}

/// What the servers of one MCPTT system share. Its locks are taken for signalling only, never for voice.
#[derive(Debug)]
pub struct System {
    config: Config,
    registry: Registry,
    /// By domain.
    partners: RwLock<Vec<(String, SocketAddr)>>,
    calls: AtomicUsize,
    secret: u64,
}

impl System {
    /// Nonces and tags follow from `secret`.
    pub fn new(config: Config, secret: u64) -> Self {
        let registry = Registry::new(config.max_registered);
        Self { config, registry, partners: RwLock::default(), calls: AtomicUsize::new(0), secret }
    }

    /// Calls to users of this domain go to this address, and only that address may bring us calls from them.
    pub fn add_partner(&self, domain: &str, address: SocketAddr) {
        self.partners.write().unwrap_or_else(PoisonError::into_inner).push((domain.to_ascii_lowercase(), address));
    }

    /// With those whose registration has run out, until they make room for others.
    pub fn registered_users(&self) -> usize {
        self.registry.len()
    }

    fn partner_of(&self, user: &str) -> Option<(String, SocketAddr)> {
        let (partners, (_, domain)) =
            (self.partners.read().unwrap_or_else(PoisonError::into_inner), user.rsplit_once('@')?);
        partners.iter().find(|(known, _)| known == domain).cloned()
    }

    fn take_call_slot(&self, emergency: bool) -> bool {
        let limit = self.config.max_calls.saturating_mul(1 + usize::from(emergency));
        let is_free = self.calls.fetch_add(1, Ordering::Relaxed) < limit;
        if !is_free {
            self.free_call_slot();
        }
        is_free
    }

    fn free_call_slot(&self) {
        self.calls.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Where one user sends its media.
#[derive(Clone, Copy, Debug)]
pub struct Ports {
    pub audio: SocketAddr,
    pub floor: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Count {
    Registered,
    Challenged,
    Refused(Refusal),
    Malformed,
    CallAdmitted,
    CallEstablished,
    /// Once for each call that is or becomes one.
    Emergency,
    Alert,
    /// On its maximum duration, or on inactivity.
    Released,
    FloorGranted,
    FloorRevoked,
}

/// Calls are numbered densely from zero, and a number is used again after `close_media`.
pub trait Host: sip::Host {
    /// Opens ports for one side, if there are any to be had. `peer` is where its media is expected from, or `None`
    /// if the source of a packet may not tell voice from floor control, as with another server.
    fn open_media(&mut self, call: u32, side: Side, peer: Option<IpAddr>, has_floor: bool) -> Option<Ports>;

    /// Takes the user's media from the addresses in its description, and sends there. False if they cannot be used.
    fn direct_media(&mut self, call: u32, side: Side, sdp: &Sdp<'_>) -> bool;

    fn set_dscp(&mut self, call: u32, dscp: u8);

    fn close_media(&mut self, call: u32);

    fn send_floor(&mut self, call: u32, to: Side, packet: &[u8]);

    /// When to call [`Server::expire_call`].
    fn set_call_timer(&mut self, call: u32, due: Option<Nanos>);

    fn count(&mut self, what: Count);
}

#[derive(Debug)]
pub struct Server {
    system: Arc<System>,
    agent: Agent,
    calls: Slab<Call>,
    /// The description or floor message that is being made.
    scratch: Vec<u8>,
}

impl Server {
    /// `number` tells it from the system's other servers.
    pub fn new(system: Arc<System>, number: u64) -> Self {
        let agent = Agent::new(system.config.sip.clone(), system.secret.wrapping_add(number));
        Self { system, agent, calls: Slab::new(), scratch: Vec::new() }
    }

    pub fn live_calls(&self) -> usize {
        self.calls.len()
    }

    /// As [`Agent::sessions`].
    pub fn sessions(&self) -> usize {
        self.agent.sessions()
    }

    /// Reads what has come to the SIP port, and answers it if it is faulty.
    pub fn read<'a>(&mut self, host: &mut impl Host, flow: Flow, bytes: &'a [u8]) -> Option<Message<'a>> {
        self.agent.read(host, flow, bytes).inspect_err(|_| host.count(Count::Malformed)).ok()?
    }

    pub fn receive(&mut self, host: &mut impl Host, flow: Flow, message: &Message<'_>) {
        let result = match self.agent.receive(host, flow, message) {
            Some(Event::Request) if message.method == Method::Register => self.on_register(host, flow, message),
            Some(Event::Request) => self.on_publish(host, flow, message),
            Some(Event::Invite) => self.on_invite(host, flow, message),
            event => return self.on_event(host, event, Some(message)),
        };
        if let Err(refusal) = result {
            host.count(Count::Refused(refusal));
            self.agent.reply(host, flow, message, refusal.status(), |out| refusal.write(&self.system.config, out));
        }
    }

    pub fn expire_session(&mut self, host: &mut impl Host, session: SessionId) {
        let event = self.agent.expire(host, session);
        self.on_event(host, event, None);
    }

    fn on_event(&mut self, host: &mut impl Host, event: Option<Event>, message: Option<&Message<'_>>) {
        let Some(Event::Session(owner, notice)) = event else { return };
        let (call, side) = (owner / 2, Side::BOTH[owner as usize % 2]);
        match (notice, message) {
            (Notice::Progress, Some(response)) => self.on_progress(host, call, response),
            (Notice::Answered, Some(response)) => self.on_answered(host, call, response),
            (Notice::Reinvite, Some(request)) => self.on_reinvite(host, call, side, request),
            (Notice::Changed, Some(response)) => self.on_changed(host, call, side, response),
            (Notice::Confirmed, _) => self.on_confirmed(host, call, side),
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
