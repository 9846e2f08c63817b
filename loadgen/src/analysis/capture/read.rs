//! The UDP datagrams of a pcap or pcapng file.

use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, IpPayloadSlice, NetSlice, SlicedPacket, UdpSlice};
use mcptt_netio::Nanos;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

use super::drops::Drops;
use crate::analysis::monp::Seen;
use crate::model::Error;

const PCAPNG_MAGIC: [u8; 4] = [0x0A, 0x0D, 0x0D, 0x0A];
/// A datagram's fragments must all come within about so many fragments, which bounds their memory.
const FRAGMENT_WINDOW: u64 = 512;
/// A later time is taken for damage. Half the range leaves room for the timers that are added to a time.
const END_OF_TIME: Nanos = Nanos::MAX / 2;

/// The LINKTYPE numbers of tcpdump's list.
mod link_type {
    pub(super) const NULL: u32 = 0;
    pub(super) const ETHERNET: u32 = 1;
    /// `DLT_RAW`, which some programs write in place of [`RAW`].
    pub(super) const DLT_RAW: u32 = 12;
    pub(super) const RAW: u32 = 101;
    pub(super) const LOOP: u32 = 108;
    pub(super) const LINUX_SLL: u32 = 113;
    pub(super) const IPV4: u32 = 228;
    pub(super) const IPV6: u32 = 229;
    pub(super) const LINUX_SLL2: u32 = 276;
}

/// What could not be used.
#[derive(Default)]
pub(super) struct Gaps {
    /// All frames, usable or not.
    pub(super) frames: u64,
    /// Cut short by the capture's snap length, or damaged.
    pub(super) unreadable: u64,
    /// Whole frames that hold something other than UDP.
    pub(super) not_udp: u64,
    /// Packets that the capturing host dropped, by the file's own record.
    pub(super) dropped: u64,
    /// The latest link type that could not be read.
    pub(super) unknown_link: Option<u32>,
    /// Why the reading stopped before the end of the file.
    pub(super) early_end: Option<String>,
}

/// A frame that is damaged or cut short.
struct Unreadable;

struct Unpacker<F> {
    /// Its clock is `fragment_count`.
    fragments: IpDefragPool<u64, ()>,
    fragment_count: u64,
    gaps: Gaps,
    on_datagram: F,
}

/// Times are Unix nanoseconds.
pub(super) fn read(path: &Path, on_datagram: impl FnMut(&Seen<'_>)) -> Result<Gaps, Error> {
    let refuse =
        |cause: String| Error::Setup(format!("{}: {cause}", mcptt_settings::printable(&path.to_string_lossy())));
    let file = File::open(path).map_err(|error| refuse(format!("cannot read it: {error}")))?;
    read_from(file, on_datagram).map_err(refuse)
}

/// An error is the cause.
pub(super) fn read_from(mut file: impl Read, on_datagram: impl FnMut(&Seen<'_>)) -> Result<Gaps, String> {
    let mut magic = [0; 4];
    file.read_exact(&mut magic).map_err(not_a_capture)?;
    let whole_file = magic.chain(file);
    let mut unpacker =
        Unpacker { fragments: IpDefragPool::new(), fragment_count: 0, gaps: Gaps::default(), on_datagram };
    if magic == PCAPNG_MAGIC {
        unpacker.read_pcapng(whole_file)?;
    } else {
        unpacker.read_pcap(whole_file)?;
    }
    Ok(unpacker.gaps)
}

fn not_a_capture(error: impl std::error::Error) -> String {
    format!("it is not a pcap or pcapng file ({error}); unpack it first if it is compressed")
}

impl<F: FnMut(&Seen<'_>)> Unpacker<F> {
    fn read_pcapng(&mut self, file: impl Read) -> Result<(), String> {
        let mut reader = PcapNgReader::new(file).map_err(not_a_capture)?;
        let mut drops = Drops::default();
        while let Some(block) = reader.next_block() {
            let (block, state) = match block {
                Ok(read) => read,
                Err(error) => {
                    self.gaps.early_end = Some(error.to_string());
                    break;
                }
            };
            drops.on_block(&block);
            if let Block::EnhancedPacket(packet) = block {
                let interface = state.interfaces().get(packet.interface_id as usize);
                let link = interface.map_or(u32::MAX, |interface| interface.linktype.into());
                self.on_frame(link, packet.timestamp, &packet.data);
            }
        }
        self.gaps.dropped = drops.total();
        Ok(())
    }

    fn read_pcap(&mut self, file: impl Read) -> Result<(), String> {
        let mut reader = PcapReader::new(file).map_err(not_a_capture)?;
        // The upper bits tell of the frame check sequence.
        let link = u32::from(reader.header().datalink) & 0xFFFF;
        while let Some(packet) = reader.next_packet() {
            match packet {
                Ok(packet) => self.on_frame(link, packet.timestamp(), packet.data()),
                Err(error) => {
                    self.gaps.early_end = Some(error.to_string());
                    break;
                }
            }
        }
        Ok(())
    }

    fn on_frame(&mut self, link: u32, time: Duration, frame: &[u8]) {
        self.gaps.frames += 1;
        let packet = match link {
            link_type::ETHERNET => packet_by_ether_type(frame, 12, 14),
            link_type::LINUX_SLL => packet_by_ether_type(frame, 14, 16),
            link_type::LINUX_SLL2 => packet_by_ether_type(frame, 0, 20),
            link_type::DLT_RAW | link_type::RAW | link_type::IPV4 | link_type::IPV6 => ip_packet(frame, 0),
            link_type::NULL | link_type::LOOP => ip_packet(frame, 4),
            _ => {
                self.gaps.unknown_link = Some(link);
                return;
            }
        };
        let Some(packet) = packet else {
            self.gaps.unreadable += 1;
            return;
        };
        if self.on_packet(time, &packet).is_err() {
            self.gaps.unreadable += 1;
        }
    }

    fn on_packet(&mut self, time: Duration, packet: &SlicedPacket<'_>) -> Result<(), Unreadable> {
        let Some(UdpInIp { from, to, payload }) = UdpInIp::of(packet) else {
            self.gaps.not_udp += 1;
            return Ok(());
        };
        if !payload.fragmented {
            return self.on_udp(time, from, to, payload.payload);
        }
        self.fragment_count += 1;
        let count = self.fragment_count;
        self.fragments.retain(|&last_seen| last_seen + FRAGMENT_WINDOW > count);
        match self.fragments.process_sliced_packet(packet, count, ()) {
            Ok(Some(whole)) => self.on_udp(time, from, to, &whole.payload),
            // More fragments are to come.
            Ok(None) => Ok(()),
            Err(_) => Err(Unreadable),
        }
    }

    fn on_udp(&mut self, time: Duration, from: IpAddr, to: IpAddr, datagram: &[u8]) -> Result<(), Unreadable> {
        let udp = UdpSlice::from_slice(datagram).map_err(|_| Unreadable)?;
        let at = Nanos::try_from(time.as_nanos()).map_err(|_| Unreadable)?;
        if at >= END_OF_TIME {
            return Err(Unreadable);
        }
        let source = SocketAddr::new(from, udp.source_port());
        let destination = SocketAddr::new(to, udp.destination_port());
        (self.on_datagram)(&Seen { at, source, destination, payload: udp.payload(), is_judged: true });
        Ok(())
    }
}

/// An IP packet that holds a UDP datagram, or a fragment of one.
struct UdpInIp<'a> {
    from: IpAddr,
    to: IpAddr,
    payload: &'a IpPayloadSlice<'a>,
}

impl<'a> UdpInIp<'a> {
    fn of(packet: &'a SlicedPacket<'_>) -> Option<Self> {
        let ip = match &packet.net {
            Some(NetSlice::Ipv4(ip)) => Self {
                from: ip.header().source_addr().into(),
                to: ip.header().destination_addr().into(),
                payload: ip.payload(),
            },
            Some(NetSlice::Ipv6(ip)) => Self {
                from: ip.header().source_addr().into(),
                to: ip.header().destination_addr().into(),
                payload: ip.payload(),
            },
            _ => return None,
        };
        if ip.payload.ip_number == IpNumber::UDP { Some(ip) } else { None }
    }
}

/// The packet behind a link header that names its protocol.
fn packet_by_ether_type(frame: &[u8], ether_type_at: usize, header_bytes: usize) -> Option<SlicedPacket<'_>> {
    let ether_type = frame.get(ether_type_at..)?.first_chunk()?;
    let ether_type = EtherType(u16::from_be_bytes(*ether_type));
    SlicedPacket::from_ether_type(ether_type, frame.get(header_bytes..)?).ok()
}

/// The packet behind a link header that only IP can follow.
fn ip_packet(frame: &[u8], header_bytes: usize) -> Option<SlicedPacket<'_>> {
    SlicedPacket::from_ip(frame.get(header_bytes..)?).ok()
}
