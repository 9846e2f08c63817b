//! The relay on its own threads.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::thread::JoinHandle;

use mcptt_netio::{Backend, DriverError, Drivers, Io, Tuning, with_remedy};

use crate::host_drops::HostWatch;
use crate::{Config, Counters, Shard, Shards};

/// Why a relay could not start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The port for ng requests cannot be bound.
    #[error("cannot listen for ng requests on {}: {}", .0, with_remedy(.1))]
    ControlPort(SocketAddr, io::Error),
    /// Other hosts could reach the port for ng requests, and `allow_control` is empty.
    #[error(
        "{0} is not a loopback address, so allow_control must list who may control the relay, as in --allow-control 10.1.0.0/16"
    )]
    OpenControl(SocketAddr),
    /// The SIP port cannot be bound, for UDP or for TCP.
    #[error("cannot listen for SIP on {}: {}", .0, with_remedy(.1))]
    SipPort(SocketAddr, io::Error),
    /// A worker cannot bind its shared media ports.
    #[error("cannot bind a media port in the range on {}: {}", .0, with_remedy(.1))]
    MediaPort(IpAddr, io::Error),
    /// The list of cores is empty.
    #[error("the relay needs at least one worker")]
    NoWorkers,
    /// The backend cannot be used.
    #[error(transparent)]
    Driver(#[from] DriverError),
    /// XDP cannot be used on that interface. The text has the cause and its fix.
    #[error("{0}")]
    Xdp(String),
    /// A worker could not be started, failed or panicked.
    #[error("a relay worker failed: {}", with_remedy(.0))]
    Worker(#[from] io::Error),
}

/// A running relay. Dropping it stops it.
pub struct Relay {
    workers: Shards,
    backend: Backend,
    fallback: Option<DriverError>,
    threads: Vec<JoinHandle<io::Result<Shard>>>,
    /// `None` unless the settings ask for it.
    host_watch: Option<io::Result<HostWatch>>,
}

impl Relay {
    /// Binds the ports, and starts a thread for each of `config.cores`.
    pub fn start(config: &Config) -> Result<Self, Error> {
        let Drivers { backend, fallback, drivers } = Drivers::new(config.backend, config.cores.len())?;
        let mut ios = config.cores.iter().map(|_| Io::new()).collect::<io::Result<Vec<_>>>()?;
        let (workers, runnable) = Shards::new(config, &mut ios)?;
        let host_watch = config.watches_host.then(|| HostWatch::start(config.interface, workers.host_drops.clone()));
        let mut relay = Self { workers, backend, fallback, threads: Vec::new(), host_watch };
        for (index, ((driver, io), worker)) in drivers.into_iter().zip(ios).zip(runnable).enumerate() {
            let mut tuning = Tuning::default();
            tuning.core = config.cores[index];
            tuning.gather = config.gather;
            tuning.busy_poll = config.busy_poll;
            relay.threads.push(mcptt_netio::spawn(format!("relay-{index}"), tuning, driver, io, worker)?);
        }
        Ok(relay)
    }

    /// Where the relay listens for ng requests.
    pub fn control_address(&self) -> SocketAddr {
        self.workers.control_address()
    }

    /// For the SIP address and the partners.
    pub fn shards(&self) -> &Shards {
        &self.workers
    }

    /// The backend in use.
    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// Why io_uring is not in use, where mio took over by itself.
    pub fn fallback(&self) -> Option<&DriverError> {
        self.fallback.as_ref()
    }

    /// Why the drops of the host are not being counted, if the kernel would not tell them.
    #[doc(hidden)]
    pub fn host_watch_error(&self) -> Option<&io::Error> {
        self.host_watch.as_ref()?.as_ref().err()
    }

    /// Asks the workers, and so wakes them.
    pub fn counters(&self) -> Counters {
        self.workers.refresh();
        self.read_host_drops();
        self.workers.counters()
    }

    /// False once a worker has failed. `stop` then says why.
    pub fn is_healthy(&self) -> bool {
        !self.threads.iter().any(JoinHandle::is_finished)
    }

    /// Returns the final counters.
    pub fn stop(mut self) -> Result<Counters, Error> {
        self.join()?;
        self.read_host_drops();
        Ok(self.workers.counters())
    }

    fn read_host_drops(&self) {
        if let Some(Ok(watch)) = &self.host_watch {
            watch.read_now();
        }
    }

    fn join(&mut self) -> Result<(), Error> {
        if !self.threads.is_empty() {
            self.workers.stop();
        }
        let results: Vec<_> = self.threads.drain(..).map(JoinHandle::join).collect();
        for result in results {
            result.map_err(|_| io::Error::other("it panicked"))??;
        }
        Ok(())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        _ = self.join();
    }
}
