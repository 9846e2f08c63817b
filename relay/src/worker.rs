//! One worker of the relay: it sorts datagrams, timers and mail, and passes each to the part that it is for.

use crossbeam_channel::Receiver;
use mcptt_calls::sip::{BrokenConnection, Flow};
use mcptt_netio::{Closing, Datagram, Io, MICROSECOND, Nanos, SocketId, StreamChange, StreamEvent, TimerKey, Worker};

use crate::ng::{self, CallList, Command, Controller, Cookies, Message};
use crate::server::{PLAIN_END, SipWorker, TLS_END};
use crate::sessions::Sessions;
use crate::workers::{FIRST_WORKER, Mail, PUBLISH_DELAY, Shards};
use crate::{Counters, tags, timers};

const PUBLISH_TIMER: TimerKey = TimerKey { kind: timers::PUBLISH, index: 0 };

/// One worker of the relay: a whole relay for the sessions whose call-id hashes to it. [`Shards::new`] makes them.
///
/// It has nothing to do with the generator's shards, which are the parts of one load on several hosts.
pub struct Shard {
    index: usize,
    workers: Shards,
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

// Released with both. Its TLS and token keys are trait objects, but never change.
impl std::panic::UnwindSafe for Shard {}
impl std::panic::RefUnwindSafe for Shard {}

impl Shard {
    pub(crate) fn new(
        index: usize,
        workers: Shards,
        mailbox: Receiver<Mail>,
        control: SocketId,
        sessions: Sessions,
        sip: Option<SipWorker>,
    ) -> Self {
        Self {
            index,
            workers,
            mailbox,
            control: (index == FIRST_WORKER).then_some(control),
            sessions,
            sip,
            cookies: Cookies::default(),
            reply: Vec::new(),
            publish_is_due: false,
            stopped: false,
        }
    }

    fn counters(&mut self) -> &mut Counters {
        &mut self.sessions.router.counters
    }

    fn on_control(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        let config = &self.sessions.config;
        let source = datagram.source.ip();
        if !source.is_loopback() && !config.allow_control.contains(source) {
            // No answer, since the source may be forged.
            self.counters().control_denied += 1;
            return;
        }
        let local = config.listen_ng.ip().is_unspecified().then_some(datagram.destination);
        self.on_request(io, datagram.payload, Controller { address: datagram.source, local }, CallList::default());
    }

    /// Answers an ng request, or passes it to the worker that must see it next.
    fn on_request(&mut self, io: &mut Io, datagram: &[u8], controller: Controller, mut call_list: CallList) {
        let mut scratch = Vec::new();
        let Some(message) = Message::read(datagram, &mut scratch) else {
            self.counters().control_dropped += 1;
            return;
        };
        let next = match &message.request {
            Ok(request) if request.command == Command::List => {
                call_list.add(&self.sessions, request);
                (self.index + 1).min(self.workers.count() - 1)
            }
            Ok(request) => request.call_id().map_or(FIRST_WORKER, |call_id| self.workers.owner_of(call_id)),
            Err(_) => FIRST_WORKER,
        };
        if next != self.index {
            self.post(next, Mail::Request(datagram.to_vec(), controller, call_list));
            return;
        }
        self.write_reply(io, &message, &call_list);
        match self.control {
            Some(socket) => io.send(&controller.envelope(socket), &self.reply),
            None => self.post(FIRST_WORKER, Mail::Reply(self.reply.clone(), controller)),
        }
    }

    /// Carries the request out, unless it is a retransmission.
    fn write_reply(&mut self, io: &mut Io, message: &Message<'_>, call_list: &CallList) {
        self.counters().control_requests += 1;
        self.reply.clear();
        if let Some(reply) = self.cookies.reply_to(message.cookie, io.now()) {
            self.reply.extend_from_slice(reply);
            self.counters().control_repeats += 1;
            return;
        }
        let statistics = |io: &mut Io, sessions: &Sessions| {
            self.workers.publish(self.index, read_counters(io, sessions, self.control, self.sip.as_ref()));
            self.workers.counters()
        };
        let succeeded = ng::execute(io, &mut self.sessions, message, call_list, statistics, &mut self.reply);
        // Another worker may send the reply at once.
        self.sessions.router.table.update_kernel();
        if !succeeded {
            self.counters().control_errors += 1;
        }
        self.cookies.remember(message.cookie, &self.reply);
    }

    fn on_sip(&mut self, io: &mut Io, flow: Flow, message: &[u8]) {
        let sip = self.sip.as_mut().expect("every worker has a server if there is a SIP port");
        sip.on_message(io, &mut self.sessions.router, flow, message);
    }

    fn on_broken_connection(&mut self, io: &mut Io, broken: BrokenConnection) {
        let sip = self.sip.as_mut().expect("only the server has connections");
        sip.on_broken_connection(io, &mut self.sessions.router, broken);
    }

    fn on_closed(&mut self, io: &mut Io, event: &StreamEvent, closing: Closing) {
        if matches!(closing, Closing::Tls(_)) {
            self.counters().tls_failures += 1;
        }
        // We open no connection with TLS, so a UE that has lost its own must come back by itself.
        let is_tls = event.tag == tags::SIP_TLS;
        let local = Some(if is_tls { TLS_END } else { PLAIN_END });
        let broken = BrokenConnection { peer: event.peer, local, is_final: is_tls };
        self.on_broken_connection(io, broken);
        for other in (0..self.workers.count()).filter(|&other| other != self.index) {
            // Thousands may close at once. A request that misses the news ends on its timer.
            self.workers.post_if_idle(other, Mail::Broken(broken));
        }
    }

    fn on_media(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        let router = &mut self.sessions.router;
        if let Some(leg) = router.forward(io, datagram)
            && let Some(sip) = &mut self.sip
        {
            sip.on_media(io, router, leg, datagram);
        }
    }

    fn on_mail(&mut self, io: &mut Io, mail: Mail) {
        match mail {
            Mail::Request(datagram, controller, call_list) => self.on_request(io, &datagram, controller, call_list),
            Mail::Reply(reply, controller) => {
                let socket = self.control.expect("replies are posted to the worker with the control socket");
                io.send(&controller.envelope(socket), &reply);
            }
            Mail::SipIn(flow, message) => self.on_sip(io, flow, &message),
            Mail::SipOut(flow, message) => {
                let sip = self.sip.as_mut().expect("every worker has a server if one has");
                sip.send(io, &mut self.sessions.router, &flow, &message);
            }
            Mail::Broken(broken) => self.on_broken_connection(io, broken),
            Mail::Publish(done) => {
                self.publish(io);
                _ = done.try_send(());
            }
            Mail::Stop => self.stopped = true,
        }
    }

    fn post(&mut self, to: usize, mail: Mail) {
        if !self.workers.post(to, mail) {
            self.counters().control_dropped += 1;
        }
    }

    fn publish(&self, io: &Io) {
        self.workers.publish(self.index, read_counters(io, &self.sessions, self.control, self.sip.as_ref()));
    }

    /// Follows each event. What the worker has queued meanwhile leaves only after the kernel has its changes.
    fn settle(&mut self, io: &mut Io) {
        let router = &mut self.sessions.router;
        router.table.update_kernel();
        if let Some(sip) = &mut self.sip {
            sip.hand_over_messages(router);
        }
        if !self.publish_is_due {
            self.publish_is_due = true;
            io.timers.set(PUBLISH_TIMER, io.now() + PUBLISH_DELAY);
        }
    }

    /// Closing the legs' own ports reads their drop counts. The sessions that were left still show as live.
    fn publish_last(&mut self, io: &mut Io) {
        let sessions_live = self.sessions.len() as u64;
        let own_ports_live = self.counters().own_ports_live;
        self.sessions.remove_all(io);
        let counters = read_counters(io, &self.sessions, self.control, self.sip.as_ref());
        self.workers.publish(self.index, Counters { sessions_live, own_ports_live, ..counters });
        io.timers.cancel(PUBLISH_TIMER);
    }
}

impl Worker for Shard {
    fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
        match datagram.tag {
            tags::CONTROL => self.on_control(io, datagram),
            tags::SIP => {
                self.counters().sip_received += 1;
                self.on_sip(io, Flow::to(PLAIN_END, datagram.source, datagram.by_stream), datagram.payload);
            }
            tags::SIP_TLS if datagram.by_stream => {
                self.counters().sip_received += 1;
                self.on_sip(io, Flow::to(TLS_END, datagram.source, true), datagram.payload);
            }
            // The port takes no SIP in the clear.
            tags::SIP_TLS => self.counters().malformed += 1,
            _ => self.on_media(io, datagram),
        }
        self.settle(io);
    }

    fn on_timer(&mut self, io: &mut Io, key: TimerKey, _: Nanos) {
        if key == PUBLISH_TIMER {
            self.publish_is_due = false;
            self.publish(io);
            self.workers.host_drops.ask_for_reading();
            return;
        }
        if key.kind == timers::IDLE {
            self.sessions.check(io, key.index as usize);
        } else if let Some(sip) = &mut self.sip {
            sip.on_timer(io, &mut self.sessions.router, key);
        }
        self.settle(io);
    }

    fn on_stream_event(&mut self, io: &mut Io, event: &StreamEvent) {
        match event.change {
            StreamChange::Secured { .. } => self.counters().tls_handshakes += 1,
            StreamChange::Closed(closing) => self.on_closed(io, event, closing),
            _ => {}
        }
        self.settle(io);
    }

    fn on_wake(&mut self, io: &mut Io) {
        // Only what is there now, so that a flood of requests cannot starve the media. Later mail wakes us again.
        for _ in 0..self.mailbox.len() {
            if let Ok(mail) = self.mailbox.try_recv() {
                self.on_mail(io, mail);
            }
        }
        if self.stopped {
            self.publish_last(io);
        } else {
            self.settle(io);
        }
    }

    fn is_finished(&self) -> bool {
        self.stopped
    }
}

/// What a worker has counted itself, together with what its sockets and the kernel know.
fn read_counters(io: &Io, sessions: &Sessions, control: Option<SocketId>, sip: Option<&SipWorker>) -> Counters {
    let mut counters = sessions.router.counters;
    let stats = io.stats();
    counters.packets_segmented = stats.segmented;
    counters.packets_sent_by_xdp = stats.xdp_sent;
    counters.dropped_oversized = stats.oversized;
    counters.dropped_send_failed = stats.send_failures;
    counters.dropped_socket_full += sessions.router.shared_port_drops(io);
    if let Some(socket) = control {
        counters.control_dropped += io.receive_drops(socket);
    }
    if let Some(sip) = sip {
        counters.sip_dropped += io.receive_drops(sip.socket());
        counters.calls_live = sip.live_calls() as u64;
    }
    counters.sip_broken_connections = stats.broken_streams;
    counters.sessions_live = sessions.len() as u64;
    counters.cpu_us = mcptt_netio::thread_cpu_time() / MICROSECOND;
    counters
}
