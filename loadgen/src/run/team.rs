//! The threads of a run: the embedded relay and the workers.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mcptt_netio::host::{PrivateLink, Topology};
use mcptt_netio::{Backend, BackendChoice, DriverError, Drivers, Io, SECOND, Tuning};
use mcptt_relay::{Relay, Shards};

use super::collector::Collector;
use super::xdp::Xdp;
use super::{Error, Observer};
use crate::analysis::capture::Capture;
use crate::engine::{Command, Engine, Network, Servers, SetUpFailure};
use crate::plan::Plan;
use crate::plan::link::Link;
use crate::profile::{RelayMode, SipServer, System};

const POLL: Duration = Duration::from_millis(2);

pub(super) struct Team {
    pub(super) collector: Collector,
    pub(super) backend: Backend,
    pub(super) fallback: Option<DriverError>,
    /// A second one is the partner system.
    relays: Vec<Relay>,
    threads: Vec<JoinHandle<io::Result<Engine>>>,
    pub(super) capture: Option<Capture>,
    pub(super) xdp: Option<Xdp>,
}

/// What the threads leave behind.
pub(super) struct Stopped {
    /// Of all embedded relays. `None` if there is none, or if one has failed.
    pub(super) relay_counters: Option<mcptt_relay::Counters>,
    /// What went wrong with any thread.
    pub(super) failures: Vec<String>,
}

impl Team {
    /// Returns once every worker is ready for the start command.
    pub(super) fn start(
        plan: &Arc<Plan>,
        link: Option<&PrivateLink>,
        observer: &mut impl Observer,
    ) -> Result<Self, Error> {
        mcptt_netio::raise_descriptor_limit()?;
        let mut team = Self::spawn(plan, link, plan.backend, observer)?;
        let failure = loop {
            team.collector.poll();
            match team.collector.readiness() {
                Some(Ok(())) => return Ok(team),
                Some(Err(failure)) => break Error::Setup(explain(plan, failure)),
                None if observer.wants_to_stop() => break Error::Interrupted,
                None if team.has_failed() => break Error::Setup(team.stop().failures.join("; ")),
                None => std::thread::sleep(POLL),
            }
        };
        team.abort(plan);
        Err(failure)
    }

    /// Undoes the set-up, which takes the groups and the registrations off their servers.
    pub(super) fn abort(&self, plan: &Plan) {
        self.collector.command(Command::Abort);
        let longest_undoing = 2 * plan.relay.timeout + plan.registration_time() + SECOND;
        let deadline = Instant::now() + Duration::from_nanos(longest_undoing);
        while self.is_running() && Instant::now() < deadline {
            std::thread::sleep(POLL);
        }
    }

    fn spawn(
        plan: &Arc<Plan>,
        link: Option<&PrivateLink>,
        choice: BackendChoice,
        observer: &mut impl Observer,
    ) -> Result<Self, Error> {
        let Drivers { backend, fallback, drivers } = Drivers::new(choice, plan.cores.len())?;
        let mut ios = plan.cores.iter().map(|_| Io::new()).collect::<io::Result<Vec<_>>>()?;
        // Before the relay, since a veth takes what XDP forwards only if it has a program itself.
        let xdp = Xdp::attach(plan, link, &mut ios)?;
        let relays = match start_relays(plan, link, backend) {
            // There was room for our rings but not for the relay's too. One result names one backend.
            Err(mcptt_relay::Error::Driver(why @ DriverError::Uring(_))) if choice == BackendChoice::Auto => {
                let mut team = Self::spawn(plan, link, BackendChoice::Only(Backend::Mio), observer)?;
                team.fallback = Some(why);
                return Ok(team);
            }
            relays => relays?,
        };
        let shards: Vec<&Shards> = relays.iter().map(Relay::shards).collect();
        let servers = introduce(plan, &shards);
        let networks = Network::bind(plan, &mut ios, &servers)?;
        observer.bound()?;
        let mut capture = None;
        if let Some(file) = &plan.pcap.file {
            let started = Capture::start(plan, file)?;
            for (io, network) in ios.iter_mut().zip(&networks) {
                io.set_tap(started.tap(network.own_addresses()));
            }
            capture = Some(started);
        }
        let mut team =
            Self { collector: Collector::default(), backend, fallback, relays, threads: Vec::new(), capture, xdp };
        for (index, ((driver, io), network)) in drivers.into_iter().zip(ios).zip(networks).enumerate() {
            let links = team.collector.add_worker(io.waker());
            let engine = Engine::new(plan.clone(), network, links);
            let mut tuning = Tuning::default();
            tuning.core = plan.cores[index];
            tuning.spin = plan.tuning.spin;
            tuning.spin_share = plan.tuning.spin_share;
            tuning.slack = plan.tuning.slack;
            tuning.tick = plan.tuning.tick;
            match mcptt_netio::spawn(format!("worker-{index}"), tuning, driver, io, engine) {
                Ok(thread) => team.threads.push(thread),
                Err(error) => {
                    team.collector.command(Command::Abort);
                    return Err(error.into());
                }
            }
        }
        Ok(team)
    }

    pub(super) fn relay_counters(&self) -> Option<mcptt_relay::Counters> {
        if self.relays.is_empty() {
            return None;
        }
        Some(self.relays.iter().map(Relay::counters).sum())
    }

    pub(super) fn is_running(&self) -> bool {
        !self.threads.iter().all(JoinHandle::is_finished)
    }

    pub(super) fn has_failed(&mut self) -> bool {
        let ended: Vec<usize> = (0..self.threads.len()).filter(|&index| self.threads[index].is_finished()).collect();
        // A worker's last report is sent before its thread ends, so it is there by now.
        self.collector.poll();
        let has_lost_worker = ended.into_iter().any(|index| !self.collector.has_finished(index));
        has_lost_worker || !self.relays.iter().all(Relay::is_healthy)
    }

    /// It does not wait for a worker that is still running.
    pub(super) fn stop(&mut self) -> Stopped {
        self.collector.command(Command::Abort);
        let mut failures = Vec::new();
        for (index, thread) in self.threads.drain(..).enumerate() {
            if !thread.is_finished() {
                failures.push(format!("worker {index} did not stop"));
                continue;
            }
            match thread.join() {
                Ok(Ok(_)) => {}
                Ok(Err(error)) => failures.push(format!("worker {index} failed: {error}")),
                Err(_) => failures.push(format!("worker {index} panicked")),
            }
        }
        let relay_counters = self.stop_relays(&mut failures);
        Stopped { relay_counters, failures }
    }

    fn stop_relays(&mut self, failures: &mut Vec<String>) -> Option<mcptt_relay::Counters> {
        let relays = self.relays.len();
        let mut counters = Vec::new();
        for relay in self.relays.drain(..) {
            match relay.stop() {
                Ok(last) => counters.push(last),
                Err(error) => failures.push(error.to_string()),
            }
        }
        if relays == 0 || counters.len() < relays {
            return None;
        }
        counters.into_iter().reduce(|sum, next| [sum, next].into_iter().sum())
    }
}

/// Adds what this host knows of the link to a target that does not answer.
fn explain(plan: &Plan, failure: SetUpFailure) -> String {
    match failure {
        SetUpFailure::NoAnswer(cause) => match advice_on_silence(plan) {
            Some(advice) => format!("{cause} {advice}"),
            None => cause,
        },
        SetUpFailure::Other(cause) => cause,
    }
}

fn advice_on_silence(plan: &Plan) -> Option<String> {
    let mut topology = Topology::read().ok()?;
    let link = Link::of(plan, &mut topology)?;
    link.advice_on_silence(&mut topology)
}

fn start_relays(plan: &Plan, link: Option<&PrivateLink>, backend: Backend) -> Result<Vec<Relay>, mcptt_relay::Error> {
    let choice = if backend == Backend::Xdp { BackendChoice::Auto } else { BackendChoice::Only(backend) };
    let mut configs = relay_configs(plan, choice);
    let Some(link) = link else { return configs.iter().map(Relay::start).collect() };
    let _visit = link.target.namespace.enter()?;
    if let Some(first) = configs.first_mut() {
        first.xdp = Some(link.target.interface.to_owned());
    }
    configs.iter().map(Relay::start).collect()
}

/// One for each embedded relay, of which there is one for each embedded MCPTT system.
pub(crate) fn relay_configs(plan: &Plan, backend: BackendChoice) -> Vec<mcptt_relay::Config> {
    let config = relay_config(plan, backend);
    let Some(sip) = plan.sip.as_ref().filter(|sip| sip.is_embedded()) else {
        return if plan.relay.mode == RelayMode::Embedded { vec![config] } else { Vec::new() };
    };
    let mut configs = Vec::new();
    for system in &sip.systems {
        let mut config = config.clone();
        config.listen_sip = Some((config.interface, 0).into());
        config.listen_tls = config.listen_sip.filter(|_| sip.tls.is_some());
        config.server = sip.embedded.clone();
        config.server.machine.domain.clone_from(&system.domain);
        configs.push(config);
    }
    configs
}

/// Makes the embedded systems each other's partners, and returns whom the UEs talk to.
pub(crate) fn introduce(plan: &Plan, relays: &[&Shards]) -> Servers {
    let systems: &[System] = match &plan.sip {
        Some(sip) => &sip.systems,
        None => &[],
    };
    let mut sip = Vec::new();
    for (index, system) in systems.iter().enumerate() {
        let address = match system.server {
            SipServer::At(address) => Some(address),
            _ => relays.get(index).and_then(|relay| relay.tls_address().or(relay.sip_address())),
        };
        sip.extend(address);
    }
    if let [first, second] = relays {
        for (system, (relay, partner)) in systems.iter().zip([(first, second), (second, first)]) {
            let address = relay.sip_address().expect("there are two relays only for two systems");
            partner.add_partner(&system.domain, address);
        }
    }
    let mut controls = plan.relay.controls.to_vec();
    if let Some(embedded) = relays.first() {
        controls.push(embedded.control_address());
    }
    Servers { relays: controls, sip }
}

fn relay_config(plan: &Plan, backend: BackendChoice) -> mcptt_relay::Config {
    let ues = plan.ues.first_address;
    let mut config = mcptt_relay::Config::default();
    config.interface = if ues.is_ipv4() && ues.is_loopback() { Ipv4Addr::LOCALHOST.into() } else { ues };
    config.listen_ng.set_port(0);
    config.watches_host = false;
    if plan.has_private_link() {
        let [_, target] = PrivateLink::addresses(ues.is_ipv4());
        config.interface = target;
        config.listen_ng.set_ip(target);
        // A UE has a leg each for voice, RTCP and floor control, and as many in its group. The workers' parts differ.
        config.xdp_legs = 8 * plan.ues.count as usize + 1024 * plan.relay_cores.len();
        config.allow_control = ues.to_string().parse().expect("an address is a list of networks");
    }
    config.cores = plan.relay_cores.clone();
    config.backend = backend;
    // On an address that a UE has too, the relay keeps below the ports that the kernel picks for that UE.
    config.port_range = if config.interface == ues { 10_000..=32_767 } else { 20_000..=u16::MAX };
    config.ports = plan.relay.ports;
    config.gather = plan.relay.gather;
    config.trust_dscp = has_priority_calls(plan);
    config.segmentation = plan.tuning.segmentation;
    config.socket_buffer = plan.tuning.socket_buffer;
    // The generator deletes what it made, and the profile bounds how much that is.
    let whole_run = plan.load_end() + plan.drain + 3600 * SECOND;
    config.idle_timeout = whole_run;
    config.group_idle_timeout = whole_run;
    config.max_legs = usize::MAX;
    config
}

fn has_priority_calls(plan: &Plan) -> bool {
    let private = plan.private_calls.map_or(0.0, |calls| calls.emergency + calls.upgrade);
    let group = plan.group_calls.map_or(0.0, |calls| calls.emergency + calls.imminent_peril + calls.alert);
    private + group > 0.0
}
