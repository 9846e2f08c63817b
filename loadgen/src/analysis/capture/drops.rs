//! The packets that a pcapng file says its own host dropped.

use pcap_file::pcapng::Block;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketOption;
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption;

/// More than any capture drops. It keeps sums of counters from overflowing.
const MAX_DROPS: u64 = 1 << 48;

/// A file may tell of the same drops in two ways.
#[derive(Clone, Copy, Default)]
struct Interface {
    /// The sum of each packet's `epb_dropcount`.
    between_packets: u64,
    /// `isb_ifdrop` and `isb_osdrop`, which count from the start of the capture.
    by_interface: u64,
    by_system: u64,
}

#[derive(Default)]
pub(super) struct Drops {
    /// Of the open section. Each section numbers its interfaces anew.
    interfaces: Vec<Interface>,
    in_earlier_sections: u64,
}

impl Drops {
    pub(super) fn on_block(&mut self, block: &Block<'_>) {
        match block {
            Block::SectionHeader(_) => {
                self.in_earlier_sections = self.total();
                self.interfaces.clear();
            }
            Block::InterfaceDescription(_) => self.interfaces.push(Interface::default()),
            Block::EnhancedPacket(packet) => {
                let Some(interface) = self.interfaces.get_mut(packet.interface_id as usize) else { return };
                for option in &packet.options {
                    if let EnhancedPacketOption::DropCount(count) = option {
                        interface.between_packets = interface.between_packets.saturating_add(known(*count));
                    }
                }
            }
            Block::InterfaceStatistics(statistics) => {
                let Some(interface) = self.interfaces.get_mut(statistics.interface_id as usize) else { return };
                for option in &statistics.options {
                    match option {
                        InterfaceStatisticsOption::IsbIfDrop(count) => interface.by_interface = known(*count),
                        InterfaceStatisticsOption::IsbOsDrop(count) => interface.by_system = known(*count),
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }

    pub(super) fn total(&self) -> u64 {
        let mut total = self.in_earlier_sections;
        for interface in &self.interfaces {
            let in_statistics = interface.by_interface.saturating_add(interface.by_system);
            total = total.saturating_add(in_statistics.max(interface.between_packets));
        }
        total.min(MAX_DROPS)
    }
}

/// A count of all ones is taken to mean that the writer did not know.
fn known(count: u64) -> u64 {
    if count == u64::MAX { 0 } else { count }
}
