//! `--pcap`: workers copy their packets into chunks, and a thread of its own makes the file of those.

use std::error::Error;
use std::fs::File;
use std::io::BufWriter;
use std::net::SocketAddr;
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

struct Chunk {
    /// The time, source, destination and length of each packet.
    heads: Vec<(Nanos, SocketAddr, SocketAddr, usize)>,
    payloads: Vec<u8>,
}

impl Chunk {
    fn new() -> Self {
        Self { heads: Vec::with_capacity(CHUNK_PACKETS), payloads: Vec::with_capacity(CHUNK_BYTES) }
    }
}

pub(crate) struct Capture {
    full: Sender<Chunk>,
    spares: Receiver<Chunk>,
    missed: Arc<AtomicU64>,
    signalling_only: bool,
    /// Returns why it stopped early, if it did.
    writer: JoinHandle<Option<String>>,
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
        let file = File::create(path).map_err(|error| refuse(error.to_string()))?;
        let ((full, filled), (emptied, spares)) = (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
        (0..CHUNKS * plan.cores.len()).for_each(|_| _ = emptied.send(Chunk::new()));
        let (wall_offset, max_bytes) = (plan.wall_offset, plan.pcap.max_bytes);
        let writer = std::thread::spawn(move || {
            write(file, &filled, &emptied, wall_offset, max_bytes).err().map(|why| why.to_string())
        });
        Ok(Self { full, spares, missed: Arc::default(), signalling_only: plan.pcap.signalling_only, writer })
    }

    /// A packet from an address that `is_ours` was recorded as it was sent, and is not recorded again as it arrives.
    pub(crate) fn tap(&self, is_ours: impl Fn(SocketAddr) -> bool + Send + 'static) -> Box<dyn Tap> {
        let (full, spares, missed) = (self.full.clone(), self.spares.clone(), self.missed.clone());
        Box::new(Copier { chunk: Chunk::new(), full, spares, missed, signalling_only: self.signalling_only, is_ours })
    }

    /// Waits until every tap has been dropped and the file is whole. Returns what it lacks.
    pub(crate) fn finish(self) -> Option<String> {
        drop(self.full);
        let (stopped, missed) =
            (self.writer.join().unwrap_or(Some("its writer panicked".to_owned())), self.missed.load(Ordering::Relaxed));
        let behind = (missed > 0)
            .then(|| format!("the capture lacks {} packets, as the disk fell behind", format::count(missed)));
        stopped.map(|why| format!("the capture ends early: {why}")).or(behind)
    }
}

struct Copier<F> {
    chunk: Chunk,
    full: Sender<Chunk>,
    spares: Receiver<Chunk>,
    missed: Arc<AtomicU64>,
    signalling_only: bool,
    is_ours: F,
}

impl<F: Fn(SocketAddr) -> bool + Send> Tap for Copier<F> {
    fn record(&mut self, packet: &Tapped<'_>) {
        if !packet.is_sent && (self.is_ours)(packet.source)
            || self.signalling_only && kind_of(packet.payload, [0; 2]) == Kind::Rtp
        {
            return;
        }
        if self.chunk.heads.len() == CHUNK_PACKETS || self.chunk.payloads.len() + packet.payload.len() > CHUNK_BYTES {
            let Ok(spare) = self.spares.try_recv() else {
                self.missed.fetch_add(1, Ordering::Relaxed);
                return;
            };
            _ = self.full.send(std::mem::replace(&mut self.chunk, spare));
        }
        self.chunk.heads.push((packet.at, packet.source, packet.destination, packet.payload.len()));
        self.chunk.payloads.extend_from_slice(packet.payload);
    }
}

impl<F> Drop for Copier<F> {
    fn drop(&mut self) {
        _ = self.full.send(std::mem::replace(&mut self.chunk, Chunk { heads: Vec::new(), payloads: Vec::new() }));
    }
}

fn write(
    file: File,
    filled: &Receiver<Chunk>,
    emptied: &Sender<Chunk>,
    wall_offset: Nanos,
    max_bytes: usize,
) -> Result<(), Box<dyn Error>> {
    /// Of the file, and of each packet in it.
    const HEADERS: [usize; 2] = [24, 16];
    let header = PcapHeader {
        datalink: pcap_file::DataLink::RAW,
        ts_resolution: PcapTsResolution::NanoSecond,
        snaplen: 1 << 18,
        ..Default::default()
    };
    let (mut writer, mut written, mut frame) =
        (PcapWriter::with_header(BufWriter::new(file), header)?, HEADERS[0], Vec::new());
    for mut chunk in filled {
        let mut payloads = &chunk.payloads[..];
        for (at, source, destination, length) in chunk.heads.drain(..) {
            let ip = match (source, destination) {
                (SocketAddr::V4(from), SocketAddr::V4(to)) => {
                    PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), u8::MAX)
                }
                (SocketAddr::V6(from), SocketAddr::V6(to)) => {
                    PacketBuilder::ipv6(from.ip().octets(), to.ip().octets(), u8::MAX)
                }
                _ => return Err("a packet has two IP versions".into()),
            };
            frame.clear();
            let payload = payloads.split_off(..length).unwrap_or_default();
            // A message from TCP may be a little too long for a datagram.
            ip.udp(source.port(), destination.port()).write(&mut frame, &payload[..length.min(65_507)])?;
            written += HEADERS[1] + frame.len();
            if written > max_bytes {
                writer.flush()?;
                return Err(format!("it has reached pcap.max_bytes of {}", format::count(max_bytes as u64)).into());
            }
            writer.write_packet(&PcapPacket::new(
                Duration::from_nanos(at.wrapping_add(wall_offset)),
                frame.len() as u32,
                &frame[..],
            )?)?;
        }
        chunk.payloads.clear();
        _ = emptied.send(chunk);
    }
    Ok(writer.flush()?)
}
