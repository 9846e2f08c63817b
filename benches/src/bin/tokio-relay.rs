//! What an async runtime would give you: the bare relay's job, written plainly on tokio-uring.
//!
//! usage: tokio-relay PORT

use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;

use tokio_uring::net::UdpSocket;

/// Each has one receive or one send in the ring at a time.
const TASKS: usize = 32;
const FIRST_UE: u32 = Ipv4Addr::new(127, 1, 0, 1).to_bits();

fn main() -> Result<(), Box<dyn Error>> {
    let port: u16 = std::env::args().nth(1).ok_or("usage: tokio-relay PORT")?.parse()?;
    let socket = std::net::UdpSocket::bind((Ipv4Addr::LOCALHOST, port))?;
    socket2::SockRef::from(&socket).set_recv_buffer_size(8_000_000)?;
    tokio_uring::start(async {
        let socket = Rc::new(UdpSocket::from_std(socket));
        let tasks: Vec<_> = (0..TASKS).map(|_| tokio_uring::spawn(forward(socket.clone()))).collect();
        for task in tasks {
            task.await??;
        }
        Ok(())
    })
}

async fn forward(socket: Rc<UdpSocket>) -> std::io::Result<()> {
    let mut buffer: Vec<u8> = Vec::with_capacity(2048);
    loop {
        let (received, filled) = socket.recv_from(buffer).await;
        buffer = filled;
        if let (_, SocketAddr::V4(source)) = received? {
            let partner =
                Ipv4Addr::from_bits((source.ip().to_bits().wrapping_sub(FIRST_UE) ^ 1).wrapping_add(FIRST_UE));
            buffer = socket.send_to(buffer, (partner, source.port()).into()).await.1;
        }
        buffer.clear();
    }
}
