//! One worker of the relay, and the little that the workers share.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam_channel::{Receiver, Sender};
use mcptt_calls::server::System;
use mcptt_calls::sip::Flow;
use mcptt_codec::ng::{self, Dict};
use mcptt_netio::{Datagram, Envelope, Io, MILLISECOND, Nanos, SocketId, SocketSpec, TimerKey, Waker, Worker};

use crate::control::{self, Request};
use crate::cookies::Cookies;
use crate::host_drops::HostDrops;
use crate::ports::Ports;
use crate::router::{CONTROL, LegCount, Router, SIP};
use crate::server::{SipWorker, sip_framing};
use crate::sessions::{IDLE_TIMER, Sessions};
use crate::{Config, Counters, Error};

const PUBLISH_TIMER: TimerKey = TimerKey { kind: IDLE_TIMER + 1, index: 0 };
/// How stale the counters that other threads see can be. An idle worker has nothing to publish, and sleeps.
const PUBLISH_DELAY: Nanos = 100 * MILLISECOND;
/// Small buffers for media must not lose a burst of requests.
const LEAST_CONTROL_BUFFER: usize = 1 << 20;
const MAILBOX_LEN: usize = 4096;

pub(crate) enum Mail {
    Request(Vec<u8>, SocketAddr),
    Reply(Vec<u8>, SocketAddr),
    SipIn(Flow, Vec<u8>),
    /// For the first worker, which has the connections.
    SipOut(Flow, Vec<u8>),
    /// Publish the counters now, and say when that is done.
    Publish(Sender<()>),
    Stop,
}

/// Aligned, so that one worker's counters never end in the cache line where the next one's begin.
#[repr(align(128))]
struct Peer {
    mailbox: Sender<Mail>,
    waker: Waker,
    published: Mutex<Counters>,
}

/// The workers of one relay, as other threads see them.
#[derive(Clone)]
pub struct Shards {
    control: SocketAddr,
    sip: Option<(SocketAddr, Arc<System>)>,
    peers: Arc<[Peer]>,
    pub(crate) host_drops: Arc<HostDrops>,
}

impl Shards {
    /// Binds the relay's ports, and makes a worker for each [`Io`]. [`crate::Relay`] runs them on threads.
    pub fn new(config: &Config, ios: &mut [Io]) -> Result<(Self, Vec<Shard>), Error> {
        let first = ios.first_mut().ok_or(Error::NoWorkers)?;
        if !config.listen_ng.ip().is_loopback() && config.allow_control.is_empty() {
            return Err(Error::OpenControl(config.listen_ng));
        }
        let mut spec = SocketSpec::new(config.listen_ng, CONTROL);
        (spec.large, spec.buffer_bytes) = (true, Some(config.socket_buffer.max(LEAST_CONTROL_BUFFER)));
        let socket = first.bind(&spec).map_err(|error| Error::ControlPort(config.listen_ng, error))?;
        let control = first.local_address(socket);
        let (mut peers, mut mailboxes) = (Vec::new(), Vec::new());
        for io in ios.iter() {
            let (mailbox, receiver) = crossbeam_channel::bounded(MAILBOX_LEN);
            peers.push(Peer { mailbox, waker: io.waker(), published: Mutex::default() });
            mailboxes.push(receiver);
        }
        let sip_sockets = config.listen_sip.map_or(Ok(Vec::new()), |address| bind_sip(config, address, ios))?;
        let sip = sip_sockets.first().map(|&socket| {
            let system = System::new(config.server.machine.clone(), RandomState::new().hash_one(control));
            (ios[0].local_address(socket), Arc::new(system))
        });
        let ports = Ports::new(config, control, sip.as_ref().map(|(address, _)| *address));
        let shards = Self { control, sip, peers: peers.into(), host_drops: Arc::new(HostDrops::new()) };
        let legs = LegCount::default();
        config.server.partners.iter().for_each(|(domain, address)| shards.add_partner(domain, *address));
        let workers = ios.iter_mut().zip(mailboxes).enumerate().map(|(index, (io, mailbox))| {
            io.set_segmentation(config.segmentation && !io.stats().segmentation_refused);
            let router = Router::new(io, config, ports.clone(), legs.clone())
                .map_err(|error| Error::MediaPort(config.interface, error))?;
            Ok(Shard {
                index,
                shards: shards.clone(),
                mailbox,
                control: (index == 0).then_some(socket),
                sessions: Sessions::new(router, config.clone()),
                sip: shards.sip.as_ref().map(|(_, system)| {
                    SipWorker::new(index, shards.clone(), sip_sockets[index], config, system.clone())
                }),
                cookies: Cookies::default(),
                reply: Vec::new(),
                publish_is_due: false,
                stopped: false,
            })
        });
        let workers = workers.collect::<Result<_, Error>>()?;
        Ok((shards, workers))
    }

    pub fn control_address(&self) -> SocketAddr {
        self.control
    }

    /// `None` if there is no MCPTT server.
    pub fn sip_address(&self) -> Option<SocketAddr> {
        self.sip.as_ref().map(|(address, _)| *address)
    }

    /// For a partner whose port was not known when the settings were made.
    pub fn add_partner(&self, domain: &str, address: SocketAddr) {
        self.sip.iter().for_each(|(_, system)| system.add_partner(domain, address));
    }

    /// The sum over the workers, at most 100 ms old.
    pub fn counters(&self) -> Counters {
        let published = self.peers.iter().map(|peer| *peer.published.lock().unwrap_or_else(PoisonError::into_inner));
        let by_host = self.host_drops.latest();
        Counters {
            dropped_by_host_sending: by_host.sending,
            dropped_by_host_receiving: by_host.receiving,
            users_live: self.sip.as_ref().map_or(0, |(_, system)| system.registered_users() as u64),
            ..published.sum()
        }
    }

    /// Has every worker publish its counters, and waits a little for that.
    pub(crate) fn refresh(&self) {
        let (done, replies) = crossbeam_channel::bounded(self.peers.len());
        for peer in self.peers.iter() {
            _ = peer.mailbox.try_send(Mail::Publish(done.clone()));
            peer.waker.wake();
        }
        let deadline = std::time::Instant::now() + std::time::Duration::from_nanos(PUBLISH_DELAY);
        self.peers.iter().for_each(|_| _ = replies.recv_deadline(deadline));
    }

    pub(crate) fn stop(&self) {
        for peer in self.peers.iter() {
            // This fails only if the worker has ended already.
            _ = peer.mailbox.send(Mail::Stop);
            peer.waker.wake();
        }
    }

    pub(crate) fn owner_of(&self, call_id: &[u8]) -> usize {
        match self.peers.len() {
            1 => 0,
            workers => foldhash::quality::FixedState::default().hash_one(call_id) as usize % workers,
        }
    }

    /// False if the worker's queue is full.
    pub(crate) fn post(&self, to: usize, mail: Mail) -> bool {
        let is_queued = self.peers[to].mailbox.try_send(mail).is_ok();
        self.peers[to].waker.wake();
        is_queued
    }

    fn publish(&self, index: usize, io: &Io, sessions: &Sessions, control: Option<SocketId>, sip: Option<&SipWorker>) {
        let (mut counters, stats) = (sessions.router.counters, io.stats());
        counters.packets_segmented = stats.segmented;
        counters.dropped_oversized = stats.oversized;
        counters.dropped_send_failed = stats.send_failures;
        counters.dropped_socket_full += sessions.router.shared_port_overflow(io);
        counters.control_dropped += control.map_or(0, |socket| io.receive_drops(socket));
        counters.sip_dropped += sip.map_or(0, |sip| io.receive_drops(sip.socket()));
        counters.sip_broken_connections = stats.broken_streams;
        counters.calls_live = sip.map_or(0, SipWorker::live_calls) as u64;
        counters.sessions_live = sessions.len() as u64;
        counters.cpu_us = mcptt_netio::thread_cpu_time() / mcptt_netio::MICROSECOND;
        *self.peers[index].published.lock().unwrap_or_else(PoisonError::into_inner) = counters;
    }
}

/// Every worker sends from the port. What comes to it is steered to the first.
fn bind_sip(config: &Config, address: SocketAddr, ios: &mut [Io]) -> Result<Vec<SocketId>, Error> {
    let mut spec = SocketSpec::new(address, SIP);
    (spec.large, spec.buffer_bytes) = (true, Some(config.socket_buffer));
    Io::bind_with_streams(ios, &spec, address.ip(), sip_framing(config.server.max_connections))
        .map_err(|error| Error::SipPort(address, error))
}

pub struct Shard {
    index: usize,
    shards: Shards,
    mailbox: Receiver<Mail>,
    /// Only the first worker has it.
    control: Option<SocketId>,
    sessions: Sessions,
    sip: Option<SipWorker>,
    cookies: Cookies,
    reply: Vec<u8>,
    publish_is_due: bool,
    stopped: bool,
}

impl Shard {
    fn on_request(&mut self, io: &mut Io, datagram: &[u8], source: SocketAddr) {
        let Ok((cookie, payload)) = ng::split(datagram) else {
            self.sessions.router.counters.control_dropped += 1;
            return;
        };
        let request = Request { cookie, body: Dict::parse(payload) };
        let owner = request.body.ok().and_then(|body| body.bytes("call-id")).map_or(0, |id| self.shards.owner_of(id));
        if owner != self.index {
            return self.post(owner, Mail::Request(datagram.to_vec(), source));
        }
        self.sessions.router.counters.control_requests += 1;
        self.reply.clear();
        if let Some(reply) = self.cookies.reply_to(cookie, io.now()) {
            self.sessions.router.counters.control_repeats += 1;
            self.reply.extend_from_slice(reply);
        } else {
            let statistics = |io: &mut Io, sessions: &Sessions| {
                self.shards.publish(self.index, io, sessions, self.control, self.sip.as_ref());
                self.shards.counters()
            };
            let succeeded = control::execute(io, &mut self.sessions, &request, statistics, &mut self.reply);
            self.sessions.router.counters.control_errors += u64::from(!succeeded);
            self.cookies.remember(cookie, &self.reply);
        }
        match self.control {
            Some(socket) => io.send(&Envelope::new(socket, source), &self.reply),
            None => self.post(0, Mail::Reply(self.reply.clone(), source)),
        }
    }

    fn post(&mut self, to: usize, mail: Mail) {
        self.sessions.router.counters.control_dropped += u64::from(!self.shards.post(to, mail));
    }

    fn publish(&self, io: &Io) {
        self.shards.publish(self.index, io, &self.sessions, self.control, self.sip.as_ref());
    }

    fn publish_soon(&mut self, io: &mut Io) {
        if !std::mem::replace(&mut self.publish_is_due, true) {
            io.timers.set(PUBLISH_TIMER, io.now() + PUBLISH_DELAY);
        }
    }
}

impl Worker for Shard {
    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        let (router, source) = (&mut self.sessions.router, datagram.source.ip());
        let is_allowed = |config: &Config| source.is_loopback() || config.allow_control.contains(source);
        match (datagram.tag, &mut self.sip) {
            (CONTROL, _) if is_allowed(&self.sessions.config) => self.on_request(io, datagram.payload, datagram.source),
            // No answer, since the source may be forged.
            (CONTROL, _) => router.counters.control_denied += 1,
            (SIP, Some(sip)) => {
                router.counters.sip_received += 1;
                sip.on_message(io, router, Flow::to(0, datagram.source, datagram.by_stream), datagram.payload);
            }
            (_, sip) => {
                if let (Some(leg), Some(sip)) = (router.forward(io, datagram), sip) {
                    sip.on_media(io, router, leg, datagram);
                }
            }
        }
        self.publish_soon(io);
    }

    fn on_timer(&mut self, io: &mut Io, key: TimerKey, _: Nanos) {
        if key == PUBLISH_TIMER {
            self.publish_is_due = false;
            self.publish(io);
            self.shards.host_drops.ask_for_reading();
        } else {
            match self.sip.as_mut().filter(|_| key.kind != IDLE_TIMER) {
                Some(sip) => sip.on_timer(io, &mut self.sessions.router, key),
                None => self.sessions.check_idle(io, key.index as usize),
            }
            self.publish_soon(io);
        }
    }

    fn on_wake(&mut self, io: &mut Io) {
        // Only what is there now, so that a flood of requests cannot starve the media. Later mail wakes us again.
        for _ in 0..self.mailbox.len() {
            match (self.mailbox.try_recv(), self.control) {
                (Ok(Mail::Request(datagram, source)), _) => self.on_request(io, &datagram, source),
                (Ok(Mail::Reply(reply, to)), Some(socket)) => io.send(&Envelope::new(socket, to), &reply),
                (Ok(Mail::SipIn(flow, message)), _) => {
                    self.sip.iter_mut().for_each(|sip| sip.on_message(io, &mut self.sessions.router, flow, &message))
                }
                (Ok(Mail::SipOut(flow, message)), _) => {
                    self.sip.iter_mut().for_each(|sip| sip.send(io, &mut self.sessions.router, &flow, &message))
                }
                (Ok(Mail::Publish(done)), _) => {
                    self.publish(io);
                    _ = done.try_send(());
                }
                (Ok(Mail::Stop), _) => self.stopped = true,
                _ => {}
            }
        }
        if self.stopped {
            // Closing the legs' own ports reads their drop counts. The sessions that were left still show as live.
            let (live, own_ports) = (self.sessions.len() as u64, self.sessions.router.counters.own_ports_live);
            self.sessions.remove_all(io);
            self.publish(io);
            let mut published = self.shards.peers[self.index].published.lock().unwrap_or_else(PoisonError::into_inner);
            (published.sessions_live, published.own_ports_live) = (live, own_ports);
            io.timers.cancel(PUBLISH_TIMER);
        } else {
            self.publish_soon(io);
        }
    }

    fn is_finished(&self) -> bool {
        self.stopped
    }
}
