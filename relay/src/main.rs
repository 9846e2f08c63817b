//! The program `mcptt-relay`.

use std::error::Error;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use clap::{CommandFactory, Parser};
use crossbeam_channel::RecvTimeoutError;
use mcptt_metrics::{Endpoint, Exposition};
use mcptt_netio::ExitWhenRefused;
use mcptt_netio::host::{Cores, Topology};
use mcptt_relay::{Config, Counters, Relay};
use mcptt_settings::hosts::Hosts;
use mcptt_settings::{Effects, Settings, parse};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

const METRICS_PORT: u16 = 9810;

#[global_allocator]
static ALLOCATOR: ExitWhenRefused<mimalloc::MiMalloc> = ExitWhenRefused(mimalloc::MiMalloc);

/// Relays RTP, RTCP and MCPTT floor control. It is controlled with rtpengine's ng protocol, runs until SIGINT or
/// SIGTERM, and then prints its counters.
#[derive(Parser)]
#[command(name = "mcptt-relay", version)]
struct Arguments {
    /// A TOML file of settings, which the flags override
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address of the media ports [default: 127.0.0.1]
    #[arg(long, value_name = "IP")]
    interface: Option<String>,
    /// Where to listen for ng requests; port 0 picks a free one [default: 127.0.0.1:2223]
    #[arg(long, value_name = "ADDR")]
    listen_ng: Option<String>,
    /// Addresses and prefixes that may send ng requests, besides loopback. Needed unless --listen-ng is on loopback
    #[arg(long, value_name = "LIST")]
    allow_control: Option<String>,
    /// Runs an MCPTT server there, on UDP and TCP; port 0 picks a free one [default: none]
    #[arg(long, value_name = "ADDR")]
    listen_sip: Option<String>,
    /// Has that server take TLS there too; see server.certificate [default: none]
    #[arg(long, value_name = "ADDR")]
    listen_tls: Option<String>,
    /// Serves Prometheus metrics at /metrics; a port alone is on loopback [default: 127.0.0.1:9810]
    #[arg(long, value_name = "ADDR", num_args = 0..=1, default_missing_value = "localhost")]
    listen_metrics: Option<String>,
    /// Pinned worker threads [default: one for each core, within any CPU quota]
    #[arg(long, value_name = "N")]
    workers: Option<String>,
    /// auto, uring or mio [default: auto]
    #[arg(long)]
    backend: Option<String>,
    /// Forwards in the kernel on this network interface, with XDP. It needs root [default: none]
    #[arg(long, value_name = "INTERFACE")]
    xdp: Option<String>,
    /// Overrides any key of the settings, as in --set ports=per-leg
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Only print a shell's completion script
    #[arg(long, value_name = "SHELL", exclusive = true)]
    completions: Option<clap_complete::Shell>,
    /// Only print the man page
    #[arg(long, exclusive = true)]
    man: bool,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let only_describes = arguments.man || arguments.completions.is_some();
    let outcome = if only_describes { describe(&arguments) } else { serve(&arguments) };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            say(&format!("error: {error}"));
            ExitCode::from(2)
        }
    }
}

/// A closed standard error must not stop the relay.
fn say(line: &str) {
    _ = writeln!(io::stderr(), "{line}");
}

fn describe(arguments: &Arguments) -> Result<(), Box<dyn Error>> {
    let mut command = Arguments::command();
    let mut text = Vec::new();
    match arguments.completions {
        Some(shell) => clap_complete::generate(shell, &mut command, env!("CARGO_BIN_NAME"), &mut text),
        None => clap_mangen::Man::new(command).render(&mut text)?,
    }
    _ = io::stdout().write_all(&text);
    Ok(())
}

/// Also returns where to serve metrics, which is the program's business and not the library's.
fn configure(arguments: &Arguments) -> Result<(Config, Option<SocketAddr>), mcptt_settings::Error> {
    let mut settings = match &arguments.config {
        Some(path) => Settings::load(path)?,
        None => Settings::default(),
    };
    for assignment in &arguments.set {
        settings.assign(assignment);
    }
    for (flag, value) in [
        ("interface", &arguments.interface),
        ("listen-ng", &arguments.listen_ng),
        ("allow-control", &arguments.allow_control),
        ("listen-sip", &arguments.listen_sip),
        ("listen-tls", &arguments.listen_tls),
        ("listen-metrics", &arguments.listen_metrics),
        ("workers", &arguments.workers),
        ("backend", &arguments.backend),
        ("xdp", &arguments.xdp),
    ] {
        if let Some(value) = value {
            settings.set(flag, value, &format!("--{flag}"));
        }
    }
    let config = Config::read(&mut settings);
    let metrics =
        settings.get("listen_metrics", "none", parse::or_word("none", Hosts::default().address(METRICS_PORT)));
    let effects = config.effects(&settings);
    let notes = settings.notes().to_vec();
    settings.finish()?;
    Effects::refuse_flags(&[&effects])?;
    for warning in effects.warnings() {
        say(&format!("warning: {warning}"));
    }
    for note in notes {
        say(&format!("notice: {note}"));
    }
    Ok((config, metrics))
}

/// What the user should know of how the relay fits this host.
fn notices(config: &Config, relay: &Relay) -> Vec<String> {
    let mut notices = Vec::new();
    if let Some(why) = relay.fallback() {
        notices.push(format!("{why}. Using mio instead."));
    }
    if let Some(quota) = Cores::of_this_host().quota {
        let quota = mcptt_metrics::format::plural(quota, "core");
        let workers = mcptt_metrics::format::plural(config.cores.len(), "worker");
        notices.push(format!("a CPU quota allows {quota}; the relay has {workers}, and pins none"));
    }
    if let Some(error) = relay.host_watch_error() {
        notices.push(format!("the host's drop counts cannot be read, so dropped_by_host_* will stay 0: {error}"));
    }
    if let Some(forwarder) = relay.shards().forwarder()
        && forwarder.senders < config.cores.len()
    {
        let queues = mcptt_metrics::format::plural(forwarder.senders, "queue");
        notices.push(format!("the interface has {queues}, so the other workers send group copies through sockets"));
    }
    if let Some(xdp) = &config.xdp
        && let Ok(topology) = Topology::read()
        && let Some(holder) = topology.interface_with(config.interface)
        && holder.name != *xdp
    {
        let holder = &holder.name;
        let address = config.interface;
        notices.push(format!("{address} is on {holder}, and XDP forwards only packets that come and go through {xdp}"));
    }
    if config.listen_tls.is_some() && config.server.tls.credentials.is_none() {
        notices.push("server.certificate is not set, so the server has made one that no client can check".to_owned());
    }
    notices
}

fn exposition(counters: Option<Counters>) -> Exposition {
    let mut exposition = Exposition::new("mcptt_relay");
    exposition.gauge("info", "The program's version.", &[("version", env!("CARGO_PKG_VERSION"))], 1.0);
    for (name, count) in counters.iter().flat_map(Counters::entries) {
        if name.ends_with("_live") {
            exposition.gauge(name, &format!("The level {name}."), &[], count as f64);
        } else {
            exposition.counter(name, count);
        }
    }
    exposition
}

/// Says where the relay listens.
fn announce(config: &Config, relay: &Relay) {
    for notice in notices(config, relay) {
        say(&format!("notice: {notice}"));
    }
    let control = relay.control_address();
    let workers = config.cores.len();
    let backend = relay.backend();
    say(&format!(
        "listening for ng on {control}; media on {}; workers: {workers}; backend: {backend}",
        config.interface
    ));
    if let Some((interface, forwarder)) = config.xdp.as_ref().zip(relay.shards().forwarder()) {
        let mode = if forwarder.is_zero_copy { "zero-copy" } else { "copy" };
        say(&format!("forwarding with XDP on {interface}; group copies leave through AF_XDP in {mode} mode"));
    }
    if let Some(address) = relay.shards().sip_address() {
        say(&format!("listening for SIP on {address}; domain: {}", config.server.machine.domain));
    }
    if let Some(address) = relay.shards().tls_address() {
        say(&format!("listening for TLS on {address}"));
    }
}

fn serve(arguments: &Arguments) -> Result<(), Box<dyn Error>> {
    let (config, metrics) = configure(arguments)?;
    mcptt_netio::raise_descriptor_limit()?;
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let (signalled, stop) = crossbeam_channel::bounded(1);
    std::thread::spawn(move || signalled.send(signals.forever().next()));

    let relay = Relay::start(&config)?;
    announce(&config, &relay);
    let shared = Arc::new(Mutex::new(Some(relay)));
    let relay = || shared.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(address) = metrics {
        let scraped = Arc::clone(&shared);
        let scrape = move || exposition(scraped.lock().ok().and_then(|relay| relay.as_ref().map(Relay::counters)));
        say(&format!("metrics: {}", Endpoint::start(address, scrape)?.url()));
    }
    let is_healthy = || relay().as_ref().is_some_and(Relay::is_healthy);
    while is_healthy() && stop.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {}

    let counters = relay().take().map(Relay::stop).transpose()?.unwrap_or_default();
    let lines: String = counters.entries().map(|(name, count)| format!("{name} {count}\n")).collect();
    _ = io::stdout().write_all(lines.as_bytes());
    Ok(())
}
