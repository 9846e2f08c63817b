//! The threads of a run: the embedded relay and the workers.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mcptt_netio::host::Topology;
use mcptt_netio::{Backend, BackendChoice, DriverError, Drivers, Io, SECOND, Tuning};
use mcptt_relay::{Relay, Shards};

use super::collector::Collector;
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
}

impl Team {
    /// Returns once every worker is ready for the start command.
    pub(super) fn start(plan: &Arc<Plan>, observer: &mut impl Observer) -> Result<Self, Error> {
        mcptt_netio::raise_descriptor_limit()?;
        let mut team = Self::spawn(plan, plan.backend, observer)?;
        let failure = loop {
            team.collector.poll();
            match team.collector.readiness() {
                Some(Ok(())) => return Ok(team),
                Some(Err(failure)) => break Error::Setup(explain(plan, failure)),
                None if observer.wants_to_stop() => break Error::Interrupted,
                None if team.has_failed() => break Error::Setup(team.stop().1.join("; ")),
                None => std::thread::sleep(POLL),
            }
        };
        team.abort(plan);
        Err(failure)
    }

    /// Undoes the set-up, which takes the groups and the registrations off their servers.
    pub(super) fn abort(&self, plan: &Plan) {
        self.collector.command(Command::Abort);
        let deadline =
            Instant::now() + Duration::from_nanos(2 * plan.relay.timeout + plan.registration_time() + SECOND);
        while self.is_running() && Instant::now() < deadline {
            std::thread::sleep(POLL);
        }
    }

    fn spawn(plan: &Arc<Plan>, choice: BackendChoice, observer: &mut impl Observer) -> Result<Self, Error> {
        let Drivers { backend, fallback, drivers } = Drivers::new(choice, plan.cores.len())?;
        let configs = relay_configs(plan, BackendChoice::Only(backend));
        let relays: Vec<Relay> = match configs.iter().map(Relay::start).collect() {
            // There was room for our rings but not for the relay's too. One result names one backend.
            Err(mcptt_relay::Error::Driver(why @ DriverError::Uring(_))) if choice == BackendChoice::Auto => {
                return Ok(Self {
                    fallback: Some(why),
                    ..Self::spawn(plan, BackendChoice::Only(Backend::Mio), observer)?
                });
            }
            relays => relays?,
        };
        let servers = introduce(plan, &relays.iter().map(Relay::shards).collect::<Vec<_>>());
        let mut ios = plan.cores.iter().map(|_| Io::new()).collect::<io::Result<Vec<_>>>()?;
        let networks = Network::bind(plan, &mut ios, &servers)?;
        observer.bound()?;
        let capture = plan.pcap.file.as_deref().map(|file| Capture::start(plan, file)).transpose()?;
        capture.iter().for_each(|capture| {
            ios.iter_mut().zip(&networks).for_each(|(io, network)| io.set_tap(capture.tap(network.own_addresses())))
        });
        let mut team =
            Self { collector: Collector::default(), backend, fallback, relays, threads: Vec::new(), capture };
        for (index, ((driver, io), network)) in drivers.into_iter().zip(ios).zip(networks).enumerate() {
            let engine = Engine::new(plan.clone(), network, team.collector.add_worker(io.waker()));
            let mut tuning = Tuning::default();
            (tuning.core, tuning.spin, tuning.tick) = (plan.cores[index], plan.tuning.spin, plan.tuning.tick);
            let thread = mcptt_netio::spawn(format!("worker-{index}"), tuning, driver, io, engine);
            team.threads.push(thread.inspect_err(|_| team.collector.command(Command::Abort))?);
        }
        Ok(team)
    }

    pub(super) fn relay_counters(&self) -> Option<mcptt_relay::Counters> {
        (!self.relays.is_empty()).then(|| self.relays.iter().map(Relay::counters).sum())
    }

    pub(super) fn is_running(&self) -> bool {
        !self.threads.iter().all(JoinHandle::is_finished)
    }

    pub(super) fn has_failed(&mut self) -> bool {
        let ended: Vec<usize> = (0..self.threads.len()).filter(|&index| self.threads[index].is_finished()).collect();
        // A worker's last report is sent before its thread ends, so it is there by now.
        self.collector.poll();
        ended.into_iter().any(|index| !self.collector.has_finished(index)) || !self.relays.iter().all(Relay::is_healthy)
    }

    /// Returns the embedded relay's counters, and what went wrong with any thread.
    pub(super) fn stop(&mut self) -> (Option<mcptt_relay::Counters>, Vec<String>) {
        self.collector.command(Command::Abort);
        let failure = |(index, thread): (usize, JoinHandle<io::Result<Engine>>)| match thread
            .is_finished()
            .then(|| thread.join())
        {
            Some(Ok(Ok(_))) => None,
            Some(Ok(Err(error))) => Some(format!("worker {index} failed: {error}")),
            Some(Err(_)) => Some(format!("worker {index} panicked")),
            None => Some(format!("worker {index} did not stop")),
        };
        let mut failures: Vec<String> = self.threads.drain(..).enumerate().filter_map(failure).collect();
        let counters =
            self.relays.drain(..).map(|relay| relay.stop().map_err(|error| failures.push(error.to_string())).ok());
        (counters.reduce(|sum, next| Some([sum?, next?].into_iter().sum())).flatten(), failures)
    }
}

/// Adds what this host knows of the link to a target that does not answer.
fn explain(plan: &Plan, failure: SetUpFailure) -> String {
    let advice = || {
        let mut topology = Topology::read().ok()?;
        Link::of(plan, &mut topology)?.advice_on_silence(&mut topology)
    };
    match failure {
        SetUpFailure::NoAnswer(cause) => advice().map_or(cause.clone(), |advice| format!("{cause} {advice}")),
        SetUpFailure::Other(cause) => cause,
    }
}

/// One for each embedded relay, of which there is one for each embedded MCPTT system.
pub(crate) fn relay_configs(plan: &Plan, backend: BackendChoice) -> Vec<mcptt_relay::Config> {
    let config = relay_config(plan, backend);
    let Some(sip) = plan.sip.as_ref().filter(|sip| sip.is_embedded()) else {
        return Vec::from_iter((plan.relay.mode == RelayMode::Embedded).then_some(config));
    };
    let serve = |system: &System| {
        let mut config = config.clone();
        (config.listen_sip, config.server) = (Some((config.interface, 0).into()), sip.embedded.clone());
        config.server.machine.domain.clone_from(&system.domain);
        config
    };
    sip.systems.iter().map(serve).collect()
}

/// Makes the embedded systems each other's partners, and returns whom the UEs talk to.
pub(crate) fn introduce(plan: &Plan, relays: &[&Shards]) -> Servers {
    let systems = plan.sip.iter().flat_map(|sip| &sip.systems);
    let address = |(index, system): (usize, &System)| match system.server {
        SipServer::At(address) => Some(address),
        _ => relays.get(index)?.sip_address(),
    };
    let sip: Vec<_> = systems.clone().enumerate().filter_map(address).collect();
    if let [first, second] = relays {
        [second, first]
            .into_iter()
            .zip(systems)
            .zip(&sip)
            .for_each(|((other, system), &address)| other.add_partner(&system.domain, address));
    }
    let embedded = relays.first().map(|relay| relay.control_address());
    Servers { relays: plan.relay.controls.iter().copied().chain(embedded).collect(), sip }
}

fn relay_config(plan: &Plan, backend: BackendChoice) -> mcptt_relay::Config {
    let (mut config, ues) = (mcptt_relay::Config::default(), plan.ues.first_address);
    config.interface = if ues.is_ipv4() && ues.is_loopback() { Ipv4Addr::LOCALHOST.into() } else { ues };
    config.listen_ng.set_port(0);
    config.watches_host = false;
    (config.cores, config.backend) = (plan.relay_cores.clone(), backend);
    // On an address that a UE has too, the relay keeps below the ports that the kernel picks for that UE.
    config.port_range = if config.interface == ues { 10_000..=32_767 } else { 20_000..=u16::MAX };
    (config.ports, config.gather) = (plan.relay.ports, plan.relay.gather);
    let private = plan.private_calls.map_or(0.0, |calls| calls.emergency + calls.upgrade);
    config.trust_dscp =
        private + plan.group_calls.map_or(0.0, |calls| calls.emergency + calls.imminent_peril + calls.alert) > 0.0;
    (config.segmentation, config.socket_buffer) = (plan.tuning.segmentation, plan.tuning.socket_buffer);
    // The generator deletes what it made, and the profile bounds how much that is.
    let whole_run = plan.load_end() + plan.drain + 3600 * SECOND;
    (config.idle_timeout, config.group_idle_timeout, config.max_legs) = (whole_run, whole_run, usize::MAX);
    config
}
