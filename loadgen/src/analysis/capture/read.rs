//! The UDP datagrams of a pcap or pcapng file.

use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, UdpSlice};
use mcptt_netio::Nanos;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

use super::drops::Drops;
use crate::analysis::monp::Seen;
use crate::model::Error;

const PCAPNG_MAGIC: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];
/// A datagram's fragments must all come within about so many fragments, which bounds their memory.
const FRAGMENT_WINDOW: u64 = 512;

/// What could not be used.
#[derive(Default)]
pub(super) struct Gaps {
    pub(super) frames: u64,
    /// Cut short by the capture's snap length, or damaged.
    pub(super) unreadable: u64,
    /// Whole frames that hold something other than UDP.
    pub(super) not_udp: u64,
    /// Packets that the capturing host dropped, by the file's own record.
    pub(super) dropped: u64,
    pub(super) unknown_link: Option<u32>,
    /// Why the reading stopped before the end of the file.
    pub(super) early_end: Option<String>,
}

struct Unpacker<F> {
    fragments: IpDefragPool<u64, ()>,
    fragment_count: u64,
    gaps: Gaps,
    on_datagram: F,
}

/// Times are Unix nanoseconds.
pub(super) fn read(path: &Path, on_datagram: impl FnMut(&Seen<'_>)) -> Result<Gaps, Error> {
    let file = File::open(path).map_err(|error| format!("cannot read it: {error}"));
    let refuse =
        |cause: String| Error::Setup(format!("{}: {cause}", mcptt_settings::printable(&path.to_string_lossy())));
    file.and_then(|file| read_from(file, on_datagram)).map_err(refuse)
}

/// An error is the cause.
pub(super) fn read_from(mut file: impl Read, on_datagram: impl FnMut(&Seen<'_>)) -> Result<Gaps, String> {
    let mut magic = [0; 4];
    let not_a_capture = |error: &dyn std::error::Error| {
        format!("it is not a pcap or pcapng file ({error}); unpack it first if it is compressed")
    };
    file.read_exact(&mut magic).map_err(|error| not_a_capture(&error))?;
    let (bytes, mut unpacker) = (
        magic.chain(file),
        Unpacker { fragments: IpDefragPool::new(), fragment_count: 0, gaps: Gaps::default(), on_datagram },
    );
    if magic == PCAPNG_MAGIC {
        let mut reader = PcapNgReader::new(bytes).map_err(|error| not_a_capture(&error))?;
        let mut drops = Drops::default();
        while let Some(block) = reader.next_block() {
            let (block, state) = match block {
                Ok(read) => read,
                Err(error) => {
                    unpacker.gaps.early_end = Some(error.to_string());
                    break;
                }
            };
            drops.on_block(&block);
            if let Block::EnhancedPacket(packet) = block {
                let interface = state.interfaces().get(packet.interface_id as usize);
                let link = interface.map_or(u32::MAX, |interface| interface.linktype.into());
                unpacker.on_frame(link, packet.timestamp, &packet.data);
            }
        }
        unpacker.gaps.dropped = drops.total();
    } else {
        let mut reader = PcapReader::new(bytes).map_err(|error| not_a_capture(&error))?;
        let link = u32::from(reader.header().datalink) & 0xFFFF;
        while let Some(packet) = reader.next_packet().filter(|_| unpacker.gaps.early_end.is_none()) {
            match packet {
                Ok(packet) => unpacker.on_frame(link, packet.timestamp(), packet.data()),
                Err(error) => unpacker.gaps.early_end = Some(error.to_string()),
            }
        }
    }
    Ok(unpacker.gaps)
}

impl<F: FnMut(&Seen<'_>)> Unpacker<F> {
    /// `link` is a LINKTYPE of tcpdump's list.
    fn on_frame(&mut self, link: u32, time: Duration, frame: &[u8]) {
        self.gaps.frames += 1;
        let behind = |protocol_at: usize, header: usize| {
            let protocol = u16::from_be_bytes(*frame.get(protocol_at..)?.first_chunk()?);
            SlicedPacket::from_ether_type(EtherType(protocol), frame.get(header..)?).ok()
        };
        let packet = match link {
            1 => behind(12, 14),
            113 => behind(14, 16),
            276 => behind(0, 20),
            12 | 101 | 228 | 229 => SlicedPacket::from_ip(frame).ok(),
            0 | 108 => frame.get(4..).and_then(|packet| SlicedPacket::from_ip(packet).ok()),
            _ => {
                self.gaps.unknown_link = Some(link);
                return;
            }
        };
        let is_read = packet.and_then(|packet| self.on_packet(time, &packet)).is_some();
        self.gaps.unreadable += u64::from(!is_read);
    }

    fn on_packet(&mut self, time: Duration, packet: &SlicedPacket<'_>) -> Option<()> {
        let (from, to, payload): (IpAddr, IpAddr, _) = match &packet.net {
            Some(NetSlice::Ipv4(ip)) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload())
            }
            Some(NetSlice::Ipv6(ip)) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into(), ip.payload())
            }
            _ => {
                self.gaps.not_udp += 1;
                return Some(());
            }
        };
        if payload.ip_number != IpNumber::UDP {
            self.gaps.not_udp += 1;
            return Some(());
        }
        let mut whole = None;
        if payload.fragmented {
            self.fragment_count += 1;
            let count = self.fragment_count;
            self.fragments.retain(|&last_seen| last_seen + FRAGMENT_WINDOW > count);
            whole = self.fragments.process_sliced_packet(packet, count, ()).ok()?;
        }
        if whole.is_some() || !payload.fragmented {
            let udp = UdpSlice::from_slice(whole.as_ref().map_or(payload.payload, |whole| &whole.payload)).ok()?;
            let (source, destination) =
                (SocketAddr::new(from, udp.source_port()), SocketAddr::new(to, udp.destination_port()));
            // Half the range leaves room for the timers that are added to it.
            let at = Nanos::try_from(time.as_nanos()).ok().filter(|&at| at < Nanos::MAX / 2)?;
            (self.on_datagram)(&Seen { at, source, destination, payload: udp.payload(), is_judged: true });
        }
        Some(())
    }
}
