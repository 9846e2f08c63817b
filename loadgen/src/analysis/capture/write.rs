//! `--pcap`: workers copy their packets into chunks, and a thread of its own makes the file of those.

use std::error::Error;
use std::fs::File;
use std::io::BufWriter;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use etherparse::PacketBuilder;
use mcptt_metrics::format;
use mcptt_netio::{Nanos, Tap, Tapped};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};

use super::{Kind, kind_of};
use crate::plan::Plan;

const CHUNK_BYTES: usize = 256 << 10;
const CHUNK_PACKETS: usize = 2048;
/// For each worker. If the disk falls this far behind, packets are left out and counted.
const CHUNKS: usize = 64;
/// The pcap headers of the file, and of each packet in it.
const FILE_HEADER_BYTES: usize = 24;
const PACKET_HEADER_BYTES: usize = 16;
/// The most that UDP over IPv4 can carry.
const MAX_UDP_PAYLOAD: usize = 65_507;

/// All of a packet but its payload.
struct Head {
    at: Nanos,
    source: SocketAddr,
    destination: SocketAddr,
    /// Of the payload.
    length: usize,
}

#[derive(Default)]
struct Chunk {
    heads: Vec<Head>,
    /// One after the other, in the order of `heads`.
    payloads: Vec<u8>,
}

impl Chunk {
    /// With all its memory, so that a worker never allocates.
    fn allocate() -> Self {
        Self { heads: Vec::with_capacity(CHUNK_PACKETS), payloads: Vec::with_capacity(CHUNK_BYTES) }
    }

    fn has_room_for(&self, packet: &Tapped<'_>) -> bool {
        self.heads.len() < CHUNK_PACKETS && self.payloads.len() + packet.payload.len() <= CHUNK_BYTES
    }

    fn push(&mut self, packet: &Tapped<'_>) {
        debug_assert!(self.heads.len() < CHUNK_PACKETS, "a full chunk is handed over first");
        self.heads.push(Head {
            at: packet.at,
            source: packet.source,
            destination: packet.destination,
            length: packet.payload.len(),
        });
        self.payloads.extend_from_slice(packet.payload);
    }

    fn clear(&mut self) {
        self.heads.clear();
        self.payloads.clear();
    }
}

pub(crate) struct Capture {
    /// Takes chunks to the writer.
    full: Sender<Chunk>,
    /// Brings them back empty.
    spares: Receiver<Chunk>,
    /// Packets that were left out for want of a spare chunk.
    missed: Arc<AtomicU64>,
    /// RTP is left out.
    signalling_only: bool,
    /// Returns why it stopped early, if it did.
    writer: JoinHandle<Result<(), String>>,
}

impl Capture {
    /// An existing file is refused, unless it is empty.
    pub(crate) fn start(plan: &Plan, path: &Path) -> Result<Self, crate::model::Error> {
        let refuse = |cause: String| {
            crate::model::Error::Setup(format!("cannot write the capture to {}: {cause}", path.display()))
        };
        if path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0) {
            return Err(refuse("the file is there already".to_owned()));
        }
        // SIP may have tokens in it, and digests from which a password can be guessed.
        let mode = if plan.sip.is_some() { 0o600 } else { 0o666 };
        let file = File::options().write(true).create(true).truncate(true).mode(mode).open(path);
        let file = file.map_err(|error| refuse(error.to_string()))?;

        let (full, filled) = crossbeam_channel::unbounded();
        let (emptied, spares) = crossbeam_channel::unbounded();
        for _ in 0..CHUNKS * plan.cores.len() {
            _ = emptied.send(Chunk::allocate());
        }
        let wall_offset = plan.wall_offset;
        let max_bytes = plan.pcap.max_bytes;
        let writer = std::thread::spawn(move || {
            write(file, &filled, &emptied, wall_offset, max_bytes).map_err(|why| why.to_string())
        });
        Ok(Self { full, spares, missed: Arc::default(), signalling_only: plan.pcap.signalling_only, writer })
    }

    /// A packet from an address that `is_ours` was recorded as it was sent, and is not recorded again as it arrives.
    pub(crate) fn tap(&self, is_ours: impl Fn(SocketAddr) -> bool + Send + 'static) -> Box<dyn Tap> {
        Box::new(Copier {
            chunk: Chunk::allocate(),
            full: self.full.clone(),
            spares: self.spares.clone(),
            missed: self.missed.clone(),
            signalling_only: self.signalling_only,
            is_ours,
        })
    }

    /// Waits until every tap has been dropped and the file is whole. Returns what it lacks.
    pub(crate) fn finish(self) -> Option<String> {
        drop(self.full);
        let written = self.writer.join().unwrap_or_else(|_| Err("its writer panicked".to_owned()));
        if let Err(why) = written {
            return Some(format!("the capture ends early: {why}"));
        }
        let missed = self.missed.load(Ordering::Relaxed);
        if missed > 0 {
            return Some(format!("the capture lacks {} packets, as the disk fell behind", format::count(missed)));
        }
        None
    }
}

/// One worker's end of a [`Capture`], whose fields it shares.
struct Copier<F> {
    /// The one that is being filled.
    chunk: Chunk,
    full: Sender<Chunk>,
    spares: Receiver<Chunk>,
    missed: Arc<AtomicU64>,
    signalling_only: bool,
    /// See [`Capture::tap`].
    is_ours: F,
}

impl<F: Fn(SocketAddr) -> bool + Send> Tap for Copier<F> {
    fn record(&mut self, packet: &Tapped<'_>) {
        let is_recorded_already = !packet.is_sent && (self.is_ours)(packet.source);
        if is_recorded_already {
            return;
        }
        if self.signalling_only && kind_of(packet.payload, [0; 2]) == Kind::Rtp {
            return;
        }
        if !self.chunk.has_room_for(packet) {
            let Ok(spare) = self.spares.try_recv() else {
                self.missed.fetch_add(1, Ordering::Relaxed);
                return;
            };
            let filled = std::mem::replace(&mut self.chunk, spare);
            _ = self.full.send(filled);
        }
        self.chunk.push(packet);
    }
}

impl<F> Drop for Copier<F> {
    fn drop(&mut self) {
        _ = self.full.send(std::mem::take(&mut self.chunk));
    }
}

/// `wall_offset` turns the workers' times into Unix time.
fn write(
    file: File,
    filled: &Receiver<Chunk>,
    emptied: &Sender<Chunk>,
    wall_offset: Nanos,
    max_bytes: usize,
) -> Result<(), Box<dyn Error>> {
    let header = PcapHeader {
        datalink: pcap_file::DataLink::RAW,
        ts_resolution: PcapTsResolution::NanoSecond,
        snaplen: 1 << 18,
        ..Default::default()
    };
    let mut writer = PcapWriter::with_header(BufWriter::new(file), header)?;
    let mut file_bytes = FILE_HEADER_BYTES;
    let mut frame = Vec::new();
    for mut chunk in filled {
        let mut offset = 0;
        for head in &chunk.heads {
            let payload = &chunk.payloads[offset..offset + head.length];
            offset += head.length;
            build_frame(head, payload, &mut frame)?;
            file_bytes += PACKET_HEADER_BYTES + frame.len();
            if file_bytes > max_bytes {
                writer.flush()?;
                return Err(format!("it has reached pcap.max_bytes of {}", format::count(max_bytes as u64)).into());
            }
            let time = Duration::from_nanos(head.at.wrapping_add(wall_offset));
            let packet = PcapPacket::new(time, frame.len() as u32, &frame[..])?;
            writer.write_packet(&packet)?;
        }
        debug_assert_eq!(offset, chunk.payloads.len(), "each payload has its head");
        chunk.clear();
        _ = emptied.send(chunk);
    }
    writer.flush()?;
    Ok(())
}

/// Replaces `frame` with the payload behind IP and UDP headers.
fn build_frame(head: &Head, payload: &[u8], frame: &mut Vec<u8>) -> Result<(), Box<dyn Error>> {
    let ip = match (head.source, head.destination) {
        (SocketAddr::V4(from), SocketAddr::V4(to)) => {
            PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), u8::MAX)
        }
        (SocketAddr::V6(from), SocketAddr::V6(to)) => {
            PacketBuilder::ipv6(from.ip().octets(), to.ip().octets(), u8::MAX)
        }
        _ => return Err("a packet has two IP versions".into()),
    };
    let udp = ip.udp(head.source.port(), head.destination.port());
    // A message from TCP may be a little too long for a datagram.
    let length = payload.len().min(MAX_UDP_PAYLOAD);
    frame.clear();
    udp.write(frame, &payload[..length])?;
    Ok(())
}
