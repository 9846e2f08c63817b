//! Makes the relay's workers, and holds the little that they share: their mailboxes and published counters.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use mcptt_calls::server::System;
use mcptt_calls::sip::{BrokenConnection, Flow};
use mcptt_netio::tls::{self, Credentials, Version};
use mcptt_netio::xdp::{self, Card, Forwarder, ForwarderSpec, Role, Rules};
use mcptt_netio::{Io, MILLISECOND, Nanos, SocketId, SocketSpec, Waker};

use crate::host_drops::HostDrops;
use crate::ng::{CallList, Controller};
use crate::ports::Ports;
use crate::router::Router;
use crate::server::{SipSockets, SipWorker, max_udp_at, sip_framing};
use crate::sessions::Sessions;
use crate::streams::LegBudget;
use crate::table::Table;
use crate::{Config, Counters, Error, Shard, tags};

/// It has the control socket and the TCP connections, and reads the SIP port.
pub(crate) const FIRST_WORKER: usize = 0;
/// How stale the counters that other threads see can be. An idle worker has nothing to publish, and sleeps.
pub(crate) const PUBLISH_DELAY: Nanos = 100 * MILLISECOND;
/// Small buffers for media must not lose a burst of requests.
const LEAST_CONTROL_BUFFER: usize = 1 << 20;
const MAILBOX_LEN: usize = 4096;

pub(crate) enum Mail {
    /// An ng request and its source, for the worker that has its call-id. A `list` brings the call-ids so far.
    Request(Vec<u8>, Controller, CallList),
    /// An ng reply and its destination, for the first worker to send.
    Reply(Vec<u8>, Controller),
    /// A SIP message, for the worker that has its Call-ID.
    SipIn(Flow, Vec<u8>),
    /// For the first worker, which has the connections.
    SipOut(Flow, Vec<u8>),
    /// From the first worker, for one that may have a request on that connection.
    Broken(BrokenConnection),
    /// Publish the counters now, and say when that is done.
    Publish(Sender<()>),
    Stop,
}

/// Aligned, so that one worker's counters never end in the cache line where the next one's begin.
#[repr(align(128))]
struct WorkerHandle {
    mailbox: Sender<Mail>,
    waker: Waker,
    published: Mutex<Counters>,
}

impl WorkerHandle {
    fn published(&self) -> MutexGuard<'_, Counters> {
        self.published.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What all workers of the MCPTT server have in common.
#[derive(Clone)]
struct SipServer {
    address: SocketAddr,
    tls_address: Option<SocketAddr>,
    system: Arc<System>,
}

/// The workers of one relay, as other threads see them. Each of them is a [`Shard`].
#[derive(Clone)]
pub struct Shards {
    control: SocketAddr,
    sip: Option<SipServer>,
    handles: Arc<[WorkerHandle]>,
    pub(crate) host_drops: Arc<HostDrops>,
    /// `None` without XDP.
    forwarder: Option<Arc<Forwarder>>,
}

// Released with both. The XDP program and the TLS keys in it are only read.
impl std::panic::UnwindSafe for Shards {}
impl std::panic::RefUnwindSafe for Shards {}

impl Shards {
    /// Binds the relay's ports, and makes a worker for each [`Io`]. [`crate::Relay`] runs them on threads.
    pub fn new(config: &Config, ios: &mut [Io]) -> Result<(Self, Vec<Shard>), Error> {
        if ios.is_empty() {
            return Err(Error::NoWorkers);
        }
        let mut forwarder = None;
        let mut rules = Vec::new().into_iter();
        if let Some(interface) = &config.xdp {
            let attached = attach_xdp(config, interface, ios).map_err(|refusal| Error::Xdp(refusal.to_string()))?;
            forwarder = Some(Arc::new(attached.0));
            rules = attached.1.into_iter();
        }
        let first = &mut ios[FIRST_WORKER];
        let control_socket = bind_control(config, first)?;
        let control = first.local_address(control_socket);

        let mut sip_sockets = Vec::new();
        let mut sip = None;
        if let Some(address) = config.listen_sip {
            sip_sockets = bind_server(config, address, ios)?;
            let SipSockets { plain, tls } = sip_sockets[FIRST_WORKER];
            let mut machine = config.server.machine.clone();
            machine.sip.max_udp = config.server.max_udp.unwrap_or_else(|| max_udp_at(address.ip()));
            let secret = RandomState::new().hash_one(control);
            sip = Some(SipServer {
                address: ios[FIRST_WORKER].local_address(plain),
                tls_address: tls.map(|socket| ios[FIRST_WORKER].local_address(socket)),
                system: Arc::new(System::new(machine, secret)),
            });
        }

        let mut handles = Vec::new();
        let mut mailboxes = Vec::new();
        for io in ios.iter() {
            let (sender, receiver) = crossbeam_channel::bounded(MAILBOX_LEN);
            handles.push(WorkerHandle { mailbox: sender, waker: io.waker(), published: Mutex::default() });
            mailboxes.push(receiver);
        }
        let all = Self { control, sip, handles: handles.into(), host_drops: Arc::new(HostDrops::new()), forwarder };
        for (domain, address) in &config.server.partners {
            all.add_partner(domain, *address);
        }

        let ports = Ports::new(config, control, all.sip_address());
        let leg_budget = LegBudget::new(config.max_legs);
        let mut workers = Vec::new();
        for (index, mailbox) in mailboxes.into_iter().enumerate() {
            let io = &mut ios[index];
            io.set_segmentation(config.segmentation && !io.stats().segmentation_refused);
            let router = Router::new(io, config, ports.clone(), leg_budget.clone(), Table::new(rules.next()))
                .map_err(|error| Error::MediaPort(config.interface, error))?;
            let sessions = Sessions::new(router, config.clone());
            let new_server =
                |sip: &SipServer| SipWorker::new(index, all.clone(), sip_sockets[index], config, sip.system.clone());
            let server = all.sip.as_ref().map(new_server);
            workers.push(Shard::new(index, all.clone(), mailbox, control_socket, sessions, server));
        }
        Ok((all, workers))
    }

    /// Where the relay listens for ng requests.
    pub fn control_address(&self) -> SocketAddr {
        self.control
    }

    /// Where the MCPTT server listens, or `None` if there is none.
    pub fn sip_address(&self) -> Option<SocketAddr> {
        self.sip.as_ref().map(|sip| sip.address)
    }

    /// Where the MCPTT server listens for TLS, if it does.
    pub fn tls_address(&self) -> Option<SocketAddr> {
        self.sip.as_ref()?.tls_address
    }

    /// For a partner whose port was not known when the settings were made.
    pub fn add_partner(&self, domain: &str, address: SocketAddr) {
        if let Some(sip) = &self.sip {
            sip.system.add_partner(domain, address);
        }
    }

    /// The sum over the workers, at most 100 ms old.
    pub fn counters(&self) -> Counters {
        let mut counters: Counters = self.handles.iter().map(|worker| *worker.published()).sum();
        let by_host = self.host_drops.latest();
        counters.dropped_by_host_sending = by_host.sending;
        counters.dropped_by_host_receiving = by_host.receiving;
        if let Some(forwarder) = &self.forwarder {
            let in_kernel = forwarder.forwarded();
            counters.packets_forwarded_in_kernel = in_kernel;
            counters.packets_received += in_kernel;
            counters.packets_forwarded += in_kernel;
        }
        if let Some(sip) = &self.sip {
            counters.users_live = sip.system.registered_users() as u64;
        }
        counters
    }

    /// The XDP program, if the settings ask for one.
    #[doc(hidden)]
    pub fn forwarder(&self) -> Option<&Forwarder> {
        self.forwarder.as_deref()
    }

    /// Has every worker publish its counters, and waits a little for that.
    pub(crate) fn refresh(&self) {
        let (done, replies) = crossbeam_channel::bounded(self.handles.len());
        for worker in self.handles.iter() {
            _ = worker.mailbox.try_send(Mail::Publish(done.clone()));
            worker.waker.wake();
        }
        let deadline = Instant::now() + Duration::from_nanos(PUBLISH_DELAY);
        for _ in 0..self.handles.len() {
            _ = replies.recv_deadline(deadline);
        }
    }

    pub(crate) fn stop(&self) {
        for worker in self.handles.iter() {
            // This fails only if the worker has ended already.
            _ = worker.mailbox.send(Mail::Stop);
            worker.waker.wake();
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.handles.len()
    }

    pub(crate) fn owner_of(&self, call_id: &[u8]) -> usize {
        match self.handles.len() {
            1 => FIRST_WORKER,
            workers => foldhash::quality::FixedState::default().hash_one(call_id) as usize % workers,
        }
    }

    /// False if the worker's queue is full.
    pub(crate) fn post(&self, to: usize, mail: Mail) -> bool {
        let is_queued = self.handles[to].mailbox.try_send(mail).is_ok();
        self.handles[to].waker.wake();
        is_queued
    }

    /// For mail that can be done without, and must leave room for the rest.
    pub(crate) fn post_if_idle(&self, to: usize, mail: Mail) {
        if self.handles[to].mailbox.len() < MAILBOX_LEN / 2 {
            self.post(to, mail);
        }
    }

    pub(crate) fn publish(&self, worker: usize, counters: Counters) {
        *self.handles[worker].published() = counters;
    }
}

fn attach_xdp(config: &Config, interface: &str, ios: &mut [Io]) -> Result<(Forwarder, Vec<Rules>), xdp::Refusal> {
    xdp::check_host(false)?;
    let card = Card::find(interface, Role::Forwarder)?;
    let spec = ForwarderSpec {
        address: config.interface,
        trusts_dscp: config.trust_dscp,
        rules_per_worker: config.xdp_legs.div_ceil(ios.len()) as u32,
    };
    Forwarder::attach(&card, &spec, ios)
}

fn bind_control(config: &Config, io: &mut Io) -> Result<SocketId, Error> {
    if !config.listen_ng.ip().is_loopback() && config.allow_control.is_empty() {
        return Err(Error::OpenControl(config.listen_ng));
    }
    let mut spec = SocketSpec::new(config.listen_ng, tags::CONTROL);
    spec.large = true;
    spec.buffer_bytes = Some(config.socket_buffer.max(LEAST_CONTROL_BUFFER));
    io.bind(&spec).map_err(|error| Error::ControlPort(config.listen_ng, error))
}

/// One for each worker.
fn bind_server(config: &Config, address: SocketAddr, ios: &mut [Io]) -> Result<Vec<SipSockets>, Error> {
    let plain = bind_sip(config, address, tags::SIP, ios)?;
    let mut sockets: Vec<SipSockets> = plain.into_iter().map(|plain| SipSockets { plain, tls: None }).collect();
    let Some(address) = config.listen_tls else { return Ok(sockets) };
    let side = tls_side(config, address).map_err(|cause| Error::SipPort(address, std::io::Error::other(cause)))?;
    for (worker, socket) in bind_sip(config, address, tags::SIP_TLS, ios)?.into_iter().enumerate() {
        ios[worker].secure_streams(socket, None, Some(side.clone()));
        sockets[worker].tls = Some(socket);
    }
    Ok(sockets)
}

fn tls_side(config: &Config, address: SocketAddr) -> Result<tls::Server, String> {
    let credentials = match &config.server.tls.credentials {
        Some(credentials) => credentials.clone(),
        None => Credentials::self_signed(&[address.ip().to_string(), config.server.machine.domain.clone()])?,
    };
    tls::Server::new(credentials, config.server.tls.clients.clone(), Version::Any)
}

/// Every worker sends from the port. What comes to it is steered to the first.
fn bind_sip(config: &Config, address: SocketAddr, tag: u32, ios: &mut [Io]) -> Result<Vec<SocketId>, Error> {
    let mut spec = SocketSpec::new(address, tag);
    spec.large = true;
    spec.buffer_bytes = Some(config.socket_buffer);
    Io::bind_with_streams(ios, &spec, address.ip(), sip_framing(config.server.max_connections))
        .map_err(|error| Error::SipPort(address, error))
}
