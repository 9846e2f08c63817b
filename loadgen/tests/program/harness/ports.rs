//! Ports that a test names to another program.

use std::net::{TcpListener, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use procfs::net::TcpState;

/// These lie between SIPp's usual media port and MONP's, and below all that a relay or the kernel hands out.
const FIRST_PORT: u32 = 6100;
const BLOCKS: u32 = 270;
/// SIPp also takes a few ports above its media port.
const PORTS_IN_A_BLOCK: u32 = 10;
/// So that test processes which run at the same time begin at different blocks.
const BLOCKS_FOR_A_PROCESS: u32 = 50;

/// A port for UDP and TCP that no other test takes meanwhile, as one could if it came from binding port 0.
pub fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let first_block = std::process::id() * BLOCKS_FOR_A_PROCESS;
    for _ in 0..BLOCKS {
        let block = (first_block + TRIED.fetch_add(1, Ordering::Relaxed)) % BLOCKS;
        let port = (FIRST_PORT + block * PORTS_IN_A_BLOCK) as u16;
        if TcpListener::bind(("0.0.0.0", port)).is_ok() && UdpSocket::bind(("0.0.0.0", port)).is_ok() {
            return port;
        }
    }
    panic!("no port is free");
}

/// Waits until something listens there, on `udp` or `tcp`. It reads the kernel's tables, since a probe would count as
/// a call.
#[track_caller]
pub fn await_port(port: u16, transport: &str) {
    for _ in 0..1000 {
        if is_listened_on(port, transport) {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("nothing listens on {port}");
}

fn is_listened_on(port: u16, transport: &str) -> bool {
    if transport == "tcp" {
        let sockets = procfs::net::tcp().unwrap();
        sockets.iter().any(|socket| socket.local_address.port() == port && socket.state == TcpState::Listen)
    } else {
        let sockets = procfs::net::udp().unwrap();
        sockets.iter().any(|socket| socket.local_address.port() == port && socket.remote_address.port() == 0)
    }
}
