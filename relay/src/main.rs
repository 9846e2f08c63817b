//! The program `mcptt-relay`.

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use crossbeam_channel::RecvTimeoutError;
use mcptt_relay::{Config, Relay};
use mcptt_settings::Settings;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    /// Runs an MCPTT server there, on UDP and TCP; port 0 picks a free one [default: none]
    #[arg(long, value_name = "ADDR")]
    listen_sip: Option<String>,
    /// Pinned worker threads [default: one for each core]
    #[arg(long, value_name = "N")]
    workers: Option<String>,
    /// auto, uring or mio [default: auto]
    #[arg(long)]
    backend: Option<String>,
    /// Overrides any key of the settings, as in --set ports=per-leg
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

fn main() -> ExitCode {
    match serve(&Arguments::parse()) {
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

fn configure(arguments: &Arguments) -> Result<Config, mcptt_settings::Error> {
    let mut settings = arguments.config.as_deref().map(Settings::load).transpose()?.unwrap_or_default();
    arguments.set.iter().for_each(|assignment| settings.assign(assignment));
    let Arguments { interface, listen_ng, listen_sip, workers, backend, .. } = arguments;
    for (flag, value) in [
        ("interface", interface),
        ("listen-ng", listen_ng),
        ("listen-sip", listen_sip),
        ("workers", workers),
        ("backend", backend),
    ] {
        value.iter().for_each(|value| settings.set(flag, value, &format!("--{flag}")));
    }
    let config = Config::read(&mut settings);
    settings.finish().map(|_| config)
}

fn serve(arguments: &Arguments) -> Result<(), Box<dyn Error>> {
    let config = configure(arguments)?;
    mcptt_netio::raise_descriptor_limit()?;
    let (mut signals, (signalled, stop)) = (Signals::new([SIGINT, SIGTERM])?, crossbeam_channel::bounded(1));
    std::thread::spawn(move || signalled.send(signals.forever().next()));

    let relay = Relay::start(&config)?;
    if let Some(why) = relay.fallback() {
        say(&format!("notice: {why}. Using mio instead."));
    }
    let (control, workers, backend) = (relay.control_address(), config.cores.len(), relay.backend());
    say(&format!(
        "listening for ng on {control}; media on {}; workers: {workers}; backend: {backend}",
        config.interface
    ));
    if let Some(address) = relay.shards().sip_address() {
        say(&format!("listening for SIP on {address}; domain: {}", config.server.machine.domain));
    }
    while relay.is_healthy() && stop.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {}

    let lines: String = relay.stop()?.entries().map(|(name, count)| format!("{name} {count}\n")).collect();
    _ = io::stdout().write_all(lines.as_bytes());
    Ok(())
}
