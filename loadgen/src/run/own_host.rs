//! What the generator's own host does to the run's packets outside our sockets, so that the target is not charged with it.

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;

use mcptt_metrics::{Counter, Interval, Phase, Recorder, format};
use mcptt_netio::host::{DropWatch, Drops, PrivateLink};
use mcptt_netio::{MAX_SEGMENTS, MILLISECOND, Nanos};

use crate::plan::Plan;
use crate::profile::GroupKind;

/// Between readings, unless an interval with missing packets needs one sooner.
const PERIOD: Nanos = 200 * MILLISECOND;
const NOTABLE_QUEUE_WAIT: Nanos = MILLISECOND;
/// A host drops a few packets of other programs all the time.
const LEAST_DOUBTFUL_DROPS: u64 = 10;
/// With a longer SIP message, RFC 3261 section 18.1.1 demands TCP unless the path's MTU is known.
const SAFE_SIP_DATAGRAM: usize = 1300;

/// Follows this host's drops through a run, and books them as the generator's own.
pub(super) struct OwnHost {
    watch: DropWatch,
    /// The embedded relay's end of a private link, which is in another namespace of this host.
    far_end: Option<DropWatch>,
    source: IpAddr,
    /// The addresses whose interfaces are watched.
    destinations: Vec<IpAddr>,
    /// From the start of the run.
    next_reading: Nanos,
    dropped: u64,
    /// The drops so far in the AF_XDP rings, which like the host's do not say whose packets they were.
    pub(super) dropped_in_rings: u64,
    /// The part of `dropped` that was on its way out.
    dropped_sending: u64,
    /// Drops that are in no interval yet, each with the time halfway between the readings that enclose them.
    unbooked: VecDeque<(Nanos, u64)>,
    last_reading: Nanos,
    /// Deliveries that the drops can have cost, and that no missing voice packet has been put down to yet.
    unexplained: u64,
    /// The most listeners that one voice packet has.
    audience: u64,
    error: Option<io::Error>,
}

impl OwnHost {
    /// It counts from now, and so includes the set-up.
    pub(super) fn start(plan: &Plan, link: Option<&PrivateLink>) -> io::Result<Self> {
        let mut host = Self {
            watch: DropWatch::start()?,
            far_end: link.map(watch_far_end).transpose()?,
            source: plan.ues.first_address,
            destinations: Vec::new(),
            next_reading: 0,
            dropped: 0,
            dropped_in_rings: 0,
            dropped_sending: 0,
            unbooked: VecDeque::new(),
            last_reading: 0,
            unexplained: 0,
            audience: largest_audience(plan),
            error: None,
        };
        // The UEs reach each other, and the embedded relay, over loopback.
        host.add_destination(plan.ues.first_address);
        for (_, target) in plan.outside_addresses() {
            host.add_destination(target);
        }
        if let Some(link) = link {
            host.add_destination(link.target.address);
        }
        if let Some(multicast) = plan.groups_via.multicast()
            && let Ok(index) = mcptt_netio::interface_index(&multicast.interface)
        {
            host.watch.watch(index);
        }
        Ok(host)
    }

    /// Watches the interface that leads there too. A relay's media may take another one than its control.
    pub(super) fn add_destination(&mut self, destination: IpAddr) {
        if self.destinations.contains(&destination) {
            return;
        }
        self.destinations.push(destination);
        let topology = &mut self.watch.topology;
        let route = topology.route(Some(self.source), destination).or_else(|_| topology.route(None, destination));
        if let Ok(route) = route {
            self.watch.watch(route.interface);
        }
    }

    /// Takes a reading if one is due.
    pub(super) fn poll(&mut self, elapsed: Nanos) {
        if elapsed >= self.next_reading {
            self.read(elapsed);
        }
    }

    fn read(&mut self, elapsed: Nanos) {
        self.next_reading = elapsed + PERIOD;
        let drops = match self.read_both_ends() {
            Ok(drops) => drops,
            Err(error) => {
                self.error = Some(error);
                return;
            }
        };
        let total = drops.sending + drops.receiving + self.dropped_in_rings;
        self.dropped_sending = drops.sending;
        let new = total.saturating_sub(self.dropped);
        if new > 0 {
            self.dropped = total;
            self.unbooked.push_back((self.last_reading.midpoint(elapsed), new));
            self.unexplained = self.unexplained.saturating_add(new.saturating_mul(self.audience));
        }
        self.last_reading = elapsed;
    }

    fn read_both_ends(&mut self) -> io::Result<Drops> {
        let mut drops = self.watch.read()?;
        if let Some(far_end) = &mut self.far_end {
            let far = far_end.read()?;
            drops.sending += far.sending;
            drops.receiving += far.receiving;
        }
        Ok(drops)
    }

    /// Adds the host's drops to a finished interval. The kernel does not say whose packets they were, so the target
    /// gets the benefit of the doubt for each voice packet that they can explain.
    pub(super) fn book(&mut self, elapsed: Nanos, interval: Interval, recorder: &mut Recorder) {
        let is_draining = interval.phase == Phase::Drain;
        if is_draining || recorder.get(Counter::RtpLost) > self.unexplained {
            self.read(elapsed);
        }
        while let Some((_, drops)) = self.unbooked.pop_front_if(|(at, _)| *at < interval.end || is_draining) {
            recorder.count(Counter::OwnDrops, drops);
        }
        self.unexplained -= recorder.recount(Counter::RtpLost, Counter::RtpOwnDrops, self.unexplained);
    }

    /// The part of `own_drops` that was dropped outside our sockets.
    pub(super) fn dropped(&self) -> u64 {
        self.dropped
    }

    /// Why the run is invalid, if its packets left this host as late as those of a late generator.
    pub(super) fn fault(&self, plan: &Plan) -> Option<String> {
        let wait = self.watch.longest_queue_wait()?;
        let limit = plan.criteria.lag_limit();
        if wait.mean <= limit {
            return None;
        }
        Some(format!(
            "packets waited {} on average in this host's transmit queue on {}, above validity.lag_p99 of {}",
            format::nanos(wait.mean),
            wait.interface,
            format::nanos(limit),
        ))
    }

    /// The most datagrams that this host may have dropped beyond `own_drops`, with a note for each cause.
    /// `offloaded` is how many the generator and the embedded relay have sent with segmentation offload.
    /// `full_buffers` is how often the generator has found a send buffer full, and has sent from a spare socket.
    pub(super) fn uncounted_drops(
        &self,
        totals: &Recorder,
        offloaded: u64,
        full_buffers: u64,
        notes: &mut Vec<String>,
    ) -> u64 {
        // The kernel counts an offloaded send that it drops as one packet.
        let uncounted_in_a_send = MAX_SEGMENTS as u64 - 1;
        let in_offloaded_sends = offloaded.min(self.dropped_sending.saturating_mul(uncounted_in_a_send));
        if in_offloaded_sends > self.dropped_sending {
            notes.push(format!(
                "own_drops may be too low by up to {}, since the kernel counts a dropped send with segmentation \
                offload as one packet; for the exact number, set tuning.segmentation = false",
                format::count(in_offloaded_sends)
            ));
        }
        // The kernel counts up to two errors for each of those, though nothing is lost.
        let unplaced = self.watch.udp_sends_dropped().saturating_sub(totals.get(Counter::OwnDrops) + 2 * full_buffers);
        if unplaced < LEAST_DOUBTFUL_DROPS || !has_losses(totals) {
            return in_offloaded_sends;
        }
        notes.push(format!(
            "this host dropped {} outgoing UDP packets that are not in own_drops, which may explain some of the \
            loss: look for firewall rules at the egress hook of its interfaces",
            format::count(unplaced)
        ));
        in_offloaded_sends + unplaced
    }

    /// Where this host dropped or delayed packets, and what else on it may explain a loss.
    pub(super) fn notes(&mut self, totals: &Recorder) -> Vec<String> {
        let mut notes = Vec::new();
        if let Some(error) = &self.error {
            notes.push(unreadable(error));
        }
        let mut places = self.watch.places();
        if let Some(far_end) = &self.far_end {
            places.extend(far_end.places());
        }
        for place in places {
            let packets = format::count(place.packets);
            notes.push(format!("{packets} of own_drops were in {} on this host: {}", place.name, place.remedy));
        }
        if let Some(wait) = self.watch.longest_queue_wait()
            && wait.mean >= NOTABLE_QUEUE_WAIT
        {
            notes.push(format!(
                "the latencies include a mean wait of {} in this host's transmit queue on {}",
                format::nanos(wait.mean),
                wait.interface
            ));
        }
        if has_losses(totals) {
            self.add_possible_causes_of_loss(&mut notes);
        }
        notes
    }

    fn add_possible_causes_of_loss(&mut self, notes: &mut Vec<String>) {
        for place in self.watch.doubtful_places() {
            // A driver may count a packet that found its ring full, too.
            if place.packets < LEAST_DOUBTFUL_DROPS + self.dropped_in_rings {
                continue;
            }
            notes.push(format!(
                "this host dropped {} incoming packets in {}, which may explain some of the loss: {}",
                format::count(place.packets),
                place.name,
                place.remedy
            ));
        }
        let silent = self.watch.topology.silent_neighbours().unwrap_or_default();
        for &destination in &self.destinations {
            let Ok(route) = self.watch.topology.route(None, destination) else { continue };
            if silent.contains(&route.next_hop) {
                notes.push(format!(
                    "{} answers no ARP or neighbour discovery, so packets for {destination} could not leave this host",
                    route.next_hop
                ));
                return;
            }
        }
    }

    /// Firewalls often drop IP fragments, and an INVITE is the only message that is long enough to need them.
    pub(super) fn note_on_fragments(
        &mut self,
        plan: &Plan,
        longest_message: usize,
        totals: &Recorder,
    ) -> Option<String> {
        let unanswered = totals.get(Counter::CallsFailedUnreachable) + totals.get(Counter::CallsFailedUnfinished);
        if unanswered == 0 || longest_message <= SAFE_SIP_DATAGRAM {
            return None;
        }
        let topology = &mut self.watch.topology;
        let (_, server) = plan.outside_addresses().find(|(key, _)| key.starts_with("sip."))?;
        let route = topology.route(None, server).ok().filter(|route| !route.is_local)?;
        let mtu = route.mtu.or(topology.interface(route.interface).map(|interface| interface.mtu))? as usize;
        let headers = if server.is_ipv4() { 28 } else { 48 };
        let fate = if longest_message + headers > mtu {
            format!("were sent as IP fragments, since the MTU is {mtu}")
        } else if totals.get(Counter::CallsEstablished) == 0 {
            "may need IP fragments further on".to_owned()
        } else {
            return None;
        };
        Some(format!(
            "SIP messages of up to {} octets {fate}; if a firewall drops fragments, that is why {} calls got no answer, \
            so set sip.transport = \"tcp\"",
            format::count(longest_message as u64),
            format::count(unanswered),
        ))
    }

    /// A relay on another host that names a loopback address has the UEs send their voice to this host.
    pub(super) fn warning_on_loopback_media(&mut self, plan: &Plan, media: IpAddr) -> Option<String> {
        let topology = &mut self.watch.topology;
        let is_remote = plan.outside_addresses().next().is_some()
            && plan.outside_addresses().all(|(_, target)| !topology.is_local(target));
        if !media.is_loopback() || !is_remote {
            return None;
        }
        Some(format!(
            "the target is on another host, but gives the loopback address {media} for its media, so no voice can \
            reach it; set its media address (mcptt-relay and rtpengine: --interface)"
        ))
    }
}

/// The note for a host whose kernel does not tell its drop counts.
pub(super) fn unreadable(error: &io::Error) -> String {
    format!(
        "this host's queue and interface drops could not be read, so any of them count as the target's loss: {error}"
    )
}

fn watch_far_end(link: &PrivateLink) -> io::Result<DropWatch> {
    let _visit = link.target.namespace.enter()?;
    let mut watch = DropWatch::start()?;
    watch.watch(mcptt_netio::interface_index(link.target.interface)?);
    Ok(watch)
}

fn has_losses(totals: &Recorder) -> bool {
    let losses = [Counter::RtpLost, Counter::CallsFailedUnreachable, Counter::CallsFailedUnfinished];
    losses.into_iter().any(|counter| totals.get(counter) > 0)
}

fn largest_audience(plan: &Plan) -> u64 {
    let mut audience = 1;
    for block in plan.blocks(crate::model::Lane::WHOLE) {
        if matches!(block.kind, GroupKind::Broadcast | GroupKind::GroupCall | GroupKind::SapCall) {
            audience = audience.max(block.members.saturating_sub(1));
        }
    }
    audience.into()
}
