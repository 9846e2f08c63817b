//! Whole runs in virtual time: the real workers and the real relay, on the simulator.

mod broadcasts;
mod discovery;
mod faults;
mod findings;
mod group_calls;
mod offered_load;
mod on_network;
mod outsiders;
mod phones;
mod private_calls;
mod real_ues;
mod rebasing;
mod sap;
mod shards;
mod sign_ins;
mod storms;
mod stranger;
mod transcoding;
mod wire;

use std::sync::{Arc, Mutex};

use mcptt_codec::monp::Message;
use mcptt_metrics::{Counter, Hist, Interval, Recorder, Run, Summary, Totals, Verdict};
use mcptt_netio::sim::{Fate, Faults, Node, Packet, Simulator};
use mcptt_netio::{BackendChoice, MILLISECOND as MS, SECOND, Worker};
use mcptt_relay::Shards;
use mcptt_settings::Settings;

use crate::Profile;
use crate::engine::{Command, Engine, Network};
use crate::plan::Plan;

use crate::run::collector::Collector;

struct Scenario {
    settings: Settings,
    faults: Faults,
    filter: Box<dyn FnMut(&Packet) -> Fate + Send>,
    captures: bool,
    /// Of a second generator, whose result nobody reads.
    peer: Option<Settings>,
    stranger: Option<stranger::Stranger>,
    /// After how long everything stands still, and for how long.
    freeze: Option<(u64, u64)>,
    shard: Option<(u32, u32)>,
}

struct Outcome {
    summary: Summary,
    intervals: Vec<(Interval, Vec<u64>)>,
    relay: mcptt_relay::Counters,
    /// Their times count from the start of the run.
    packets: Vec<Packet>,
    /// Hours after the run, every machine is in its start state and no timer is left.
    at_rest: bool,
}

impl Scenario {
    /// `assignments` are `KEY=VALUE`, separated by blanks.
    fn new(assignments: &str) -> Self {
        let (settings, filter) = (Settings::default(), Box::new(|_: &Packet| Fate::Deliver));
        Self {
            settings,
            faults: Faults::default(),
            filter,
            captures: false,
            peer: None,
            stranger: None,
            freeze: None,
            shard: None,
        }
        .set("workers=1")
        .set(assignments)
    }

    fn set(mut self, assignments: &str) -> Self {
        assignments.split_whitespace().for_each(|assignment| self.settings.assign(assignment));
        self
    }

    fn filter(self, filter: impl FnMut(&Packet) -> Fate + Send + 'static) -> Self {
        Self { filter: Box::new(filter), ..self }
    }

    fn capture(self) -> Self {
        Self { captures: true, ..self }
    }

    /// Somebody else's equipment takes part, and all packets are captured.
    fn with(self, stranger: stranger::Stranger) -> Self {
        Self { stranger: Some(stranger), captures: true, ..self }
    }

    /// The run must be valid, which means that its sums balance.
    #[track_caller]
    fn run(self) -> Outcome {
        let outcome = self.run_unchecked();
        assert_ne!(outcome.summary.verdict, Verdict::Invalid, "{}", outcome.summary);
        outcome
    }

    fn run_unchecked(mut self) -> Outcome {
        let profile = Profile::read(self.settings)
            .and_then(|whole| self.shard.map_or(Ok(whole.clone()), |(index, count)| whole.shard(index, count)));
        let plan = Arc::new(Plan::new(&profile.unwrap_or_else(|error| panic!("{error}")), &[]));
        let (mut simulator, packets) = (Simulator::new(plan.seed, self.faults), Arc::new(Mutex::new(Vec::new())));
        let log = packets.clone();
        simulator.set_filter(move |packet| {
            log.lock().unwrap().extend(self.captures.then(|| packet.clone()));
            (self.filter)(packet)
        });
        let mut ios = |count: usize| (0..count).map(|_| simulator.io().unwrap()).collect::<Vec<_>>();
        let (mut relays, mut relay_ios, mut shards) = (Vec::new(), Vec::new(), Vec::new());
        for config in crate::run::relay_configs(&plan, BackendChoice::Auto) {
            let mut own = ios(config.cores.len());
            let (relay, workers) = Shards::new(&config, &mut own).unwrap();
            relays.push(relay);
            relay_ios.extend(own);
            shards.extend(workers);
        }
        let mut peer_ios = ios(self.peer.iter().count());
        let mut strangers: Vec<_> = ios(self.stranger.iter().count()).into_iter().zip(self.stranger).collect();
        for (io, stranger) in &mut strangers {
            stranger.bind(io);
        }
        let (mut ios, servers) =
            (ios(plan.cores.len()), crate::run::introduce(&plan, &relays.iter().collect::<Vec<_>>()));
        let (networks, mut collector) = (Network::bind(&plan, &mut ios, &servers).unwrap(), Collector::default());
        let engine =
            |(network, io): (_, &mcptt_netio::Io)| Engine::new(plan.clone(), network, collector.add_worker(io.waker()));
        let mut engines: Vec<_> = networks.into_iter().zip(&ios).map(engine).collect();

        let (mut peers, mut peer_collector) = (Vec::new(), Collector::default());
        if let Some(settings) = self.peer {
            let plan = Arc::new(Plan::new(&Profile::read(settings).unwrap(), &[]));
            let network = Network::bind(&plan, &mut peer_ios, &servers).unwrap().remove(0);
            peers.push(Engine::new(plan, network, peer_collector.add_worker(peer_ios[0].waker())));
        }
        let strangers = std::cell::RefCell::new(strangers);
        let mut advance = |simulator: &mut Simulator, engines: &mut [Engine], span: u64| {
            let mut strangers = strangers.borrow_mut();
            let other_nodes = strangers.iter_mut().map(|(io, stranger)| (io, stranger as &mut dyn Worker));
            let relay_nodes = relay_ios.iter_mut().zip(&mut shards).map(|(io, shard)| (io, shard as &mut dyn Worker));
            let own_nodes = ios
                .iter_mut()
                .zip(engines)
                .chain(peer_ios.iter_mut().zip(&mut peers))
                .map(|(io, engine)| (io, engine as &mut dyn Worker));
            simulator.run_until(
                simulator.now() + span,
                &mut relay_nodes.chain(own_nodes).chain(other_nodes).collect::<Vec<Node<'_>>>(),
            );
        };
        while collector.readiness().is_none() {
            advance(&mut simulator, &mut engines, 10 * MS);
            collector.poll();
        }
        collector.readiness().unwrap().unwrap();
        let (origin, mut totals, mut intervals) = (simulator.now(), Totals::default(), Vec::new());
        collector.command(Command::Start(origin));
        peer_collector.command(Command::Start(origin));
        for (io, stranger) in strangers.borrow_mut().iter_mut() {
            stranger.start(io, origin);
        }
        while !engines.iter().all(Engine::is_finished) {
            assert!(simulator.now() < origin + plan.load_end() + plan.drain + 30 * SECOND, "the run ends by itself");
            advance(&mut simulator, &mut engines, 50 * MS);
            if let Some((_, span)) = self.freeze.take_if(|(at, _)| simulator.now() >= origin + *at) {
                simulator.skip(span);
            }
            collector.poll();
            peer_collector.poll();
            collector.drain_intervals(false, |interval, recorder: &mut Recorder| {
                totals.add(interval, recorder);
                intervals.push((interval, Counter::ALL.iter().map(|&counter| recorder.get(counter)).collect()));
            });
        }
        advance(&mut simulator, &mut engines, 30_000 * SECOND);
        let mut packets = std::mem::take(&mut *packets.lock().unwrap());
        packets.iter_mut().for_each(|packet| packet.sent = packet.sent.saturating_sub(origin));
        let at_rest = engines.iter().all(Engine::is_at_rest) && ios.iter().all(|io| io.timers.earliest().is_none());
        let mut run = Run::default();
        run.wire = crate::analysis::monp::Record::report(&collector.watched);
        (run.malformed, run.refusals) = (collector.malformed, collector.refusals);
        run.sign_in_failures = collector.sign_in_failures;
        let summary = Summary::new(run, &totals, &plan.criteria, Vec::new());
        Outcome { summary, intervals, relay: relays.iter().map(Shards::counters).sum(), packets, at_rest }
    }
}

impl Outcome {
    fn get(&self, counter: Counter) -> u64 {
        self.summary.counter(counter)
    }

    fn samples(&self, hist: Hist) -> u64 {
        self.summary.histogram(hist).count
    }

    /// The captured packets to one of a stranger's ports.
    fn sent_to(&self, port: u16) -> Vec<&Packet> {
        self.packets.iter().filter(|packet| packet.destination == (stranger::ADDRESS, port).into()).collect()
    }

    fn per_interval(&self, counter: Counter) -> Vec<u64> {
        self.intervals.iter().map(|(_, counts)| counts[counter as usize]).collect()
    }

    /// The median and the maximum, to the nearest 10 µs.
    fn micros(&self, hist: Hist) -> [u64; 2] {
        let figures = self.summary.histogram(hist);
        [figures.p50_us, figures.max_us].map(|time| (time.unwrap() / 10.0).round() as u64 * 10)
    }

    /// `part` is about `share` of `whole`: within five standard deviations.
    #[track_caller]
    fn has_share(&self, part: Counter, share: f64, whole: u64) {
        let (expected, deviation) = (share * whole as f64, (whole as f64 * share * (1.0 - share)).sqrt());
        let seen = self.get(part) as f64;
        assert!(seen > 0.0 && (seen - expected).abs() <= 5.0 * deviation, "{part:?} is {seen}, not about {expected}");
    }
}

fn is_rtp(packet: &Packet) -> bool {
    packet.payload.len() > 12 && packet.payload[0] == 0x80 && packet.payload[1] & 0x7F == 97
}

fn is_from_relay(packet: &Packet) -> bool {
    packet.source.ip() == std::net::Ipv4Addr::LOCALHOST
}

fn monp(packet: &Packet) -> Option<Message<'_>> {
    Message::parse(&packet.payload).ok()
}

/// Every way in which a packet can get to a group's members.
const TRANSPORTS: [&str; 7] = [
    "",
    "workers=2 relay.workers=2",
    "ues.addressing=shared",
    "relay.mode=none ues.addressing=socket-per-ue",
    "groups.interface=lo",
    "groups.interface=lo ues.addressing=shared",
    "ues.first_address=::1 ues.addressing=shared relay.ports=per-leg",
];
