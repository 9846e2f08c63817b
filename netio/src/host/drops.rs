//! Packets that this host drops outside our sockets.
//!
//! A UDP send succeeds even if the interface's queue then drops the packet, and a packet that the network card drops
//! never reaches a socket. So the kernel's counts for the interfaces are read. They do not say whose packets they were.

use std::io;

use super::ip_counts;
use super::netlink::{Message, Request, u32_at, u64_at};
use super::topology::{INDEX_OFFSET, LINK_HEADER_LEN, Topology, dump};
use crate::Nanos;

/// The lengths of `tcmsg` and `ndtmsg`.
const QUEUE_HEADER_LEN: usize = 20;
const NEIGHBOUR_TABLE_HEADER_LEN: usize = 4;
/// The parents of an interface's topmost queue, and of its ingress or clsact filters (linux/pkt_sched.h).
const TC_H_ROOT: u32 = 0xFFFF_FFFF;
const TC_H_INGRESS: u32 = 0xFFFF_FFF1;
const NDTA_STATS: u16 = 7;

/// Packets dropped since the watch began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drops {
    /// After a socket had taken them.
    pub sending: u64,
    /// Before they reached a socket.
    pub receiving: u64,
}

/// One place that has dropped packets, in words for the user.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DropPlace {
    /// As in "the transmit queue of eth0".
    pub name: String,
    pub packets: u64,
    /// What to look at or to change.
    pub remedy: String,
}

/// How long packets have waited in an interface's transmit queue, on average.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueueWait {
    pub interface: String,
    pub mean: Nanos,
}

/// A count of the kernel's, from when the watch began.
#[derive(Clone, Copy, Debug, Default)]
struct Count {
    last_reading: u64,
    increase: u64,
}

impl Count {
    fn update(&mut self, reading: u64) {
        // A queue that has been replaced counts from zero again.
        self.increase += reading.checked_sub(self.last_reading).unwrap_or(reading);
        self.last_reading = reading;
    }

    fn restart(&mut self) {
        self.increase = 0;
    }
}

#[derive(Clone, Debug, Default)]
struct InterfaceCounts {
    index: u32,
    name: String,
    is_watched: bool,
    /// A VLAN, a bond and a bridge repeat the driver's counts of what is below them.
    is_lowest: bool,
    queue_drops: Count,
    filter_drops: Count,
    driver_drops: Count,
    ring_drops: Count,
    /// `rx_dropped`, which also counts the frames of protocols that the host does not speak.
    receive_drops: Count,
    queue_sent_bytes: Count,
    /// The sum of what was in the queue at each reading, and at how many of them it held anything.
    queued_bytes: u64,
    readings_with_queue: u64,
}

impl InterfaceCounts {
    /// From `rtnl_link_stats64`.
    fn read_link(&mut self, message: &Message<'_>) {
        const RX_DROPPED: usize = 6;
        const TX_DROPPED: usize = 7;
        const RX_OVER_ERRORS: usize = 11;
        const RX_FIFO_ERRORS: usize = 14;
        const RX_MISSED_ERRORS: usize = 15;
        let Some(statistics) = message.attribute(libc::IFLA_STATS64) else { return };
        if !self.is_lowest {
            return;
        }
        let field = |number: usize| u64_at(statistics, 8 * number).unwrap_or(0);
        self.receive_drops.update(field(RX_DROPPED));
        self.driver_drops.update(field(TX_DROPPED));
        // Drivers differ in which of these a full ring counts in, and some use two.
        self.ring_drops.update(field(RX_MISSED_ERRORS).max(field(RX_FIFO_ERRORS)).max(field(RX_OVER_ERRORS)));
    }

    /// From `tc_stats`. The topmost queue's counts include those of the queues inside it.
    fn read_queue(&mut self, message: &Message<'_>) {
        const PARENT_OFFSET: usize = 12;
        const DROPS_OFFSET: usize = 12;
        const BACKLOG_OFFSET: usize = 32;
        let Some(statistics) = message.attribute(libc::TCA_STATS) else { return };
        let drops = u64::from(u32_at(statistics, DROPS_OFFSET).unwrap_or(0));
        match u32_at(message.header, PARENT_OFFSET) {
            Some(TC_H_ROOT) => {
                let queued = u32_at(statistics, BACKLOG_OFFSET).unwrap_or(0);
                self.queue_drops.update(drops);
                self.queue_sent_bytes.update(u64_at(statistics, 0).unwrap_or(0));
                self.queued_bytes += u64::from(queued);
                self.readings_with_queue += u64::from(queued > 0);
            }
            Some(TC_H_INGRESS) => self.filter_drops.update(drops),
            _ => {}
        }
    }

    fn restart(&mut self) {
        self.queue_drops.restart();
        self.filter_drops.restart();
        self.driver_drops.restart();
        self.ring_drops.restart();
        self.receive_drops.restart();
        self.queue_sent_bytes.restart();
        self.queued_bytes = 0;
        self.readings_with_queue = 0;
    }
}

/// The counts of all interfaces, and of the places that they share.
#[derive(Debug, Default)]
struct Counts {
    interfaces: Vec<InterfaceCounts>,
    backlog_drops: Count,
    neighbour_table_overflows: Count,
    udp_send_errors: Count,
    readings: u64,
    elapsed: Nanos,
}

impl Counts {
    fn watched(&self) -> impl Iterator<Item = &InterfaceCounts> {
        self.interfaces.iter().filter(|interface| interface.is_watched)
    }

    fn receive_drops(&self) -> u64 {
        self.watched().map(|interface| interface.receive_drops.increase).sum()
    }

    /// The cores' count is for all interfaces and namespaces. Each such drop also counts on the packet's interface.
    fn own_backlog_drops(&self) -> u64 {
        self.backlog_drops.increase.min(self.receive_drops())
    }

    /// The table is shared by all namespaces. Each overflow also counts in the namespace of the packet's sender.
    fn own_neighbour_drops(&self) -> u64 {
        self.neighbour_table_overflows.increase.min(self.udp_send_errors.increase)
    }

    fn drops(&self) -> Drops {
        let mut drops = Drops { sending: self.own_neighbour_drops(), receiving: self.own_backlog_drops() };
        for interface in self.watched() {
            drops.sending += interface.queue_drops.increase + interface.driver_drops.increase;
            drops.receiving += interface.filter_drops.increase + interface.ring_drops.increase;
        }
        drops
    }

    fn places(&self) -> Vec<DropPlace> {
        let mut places = Vec::new();
        let mut add = |packets: u64, name: String, remedy: String| {
            if packets > 0 {
                places.push(DropPlace { name, packets, remedy });
            }
        };
        for interface in self.watched() {
            let name = &interface.name;
            add(
                interface.queue_drops.increase,
                format!("the transmit queue of {name}"),
                format!("the link is too slow for this load, or its queue too short (tc -s qdisc show dev {name})"),
            );
            add(
                interface.driver_drops.increase,
                format!("the driver of {name}, while sending"),
                format!("the link may have been down (ip -s link show dev {name})"),
            );
            add(
                interface.filter_drops.increase,
                format!("a traffic-control filter on {name}"),
                format!("remove it (tc -s qdisc show dev {name})"),
            );
            add(
                interface.ring_drops.increase,
                format!("the receive ring of {name}"),
                format!("make it larger (ethtool -G {name}), or spread its interrupts over more cores"),
            );
        }
        add(self.own_backlog_drops(), "the cores' input queues".into(), "raise net.core.netdev_max_backlog".into());
        add(
            self.own_neighbour_drops(),
            "the full neighbour table".into(),
            "raise gc_thresh3 in net.ipv4.neigh.default or net.ipv6.neigh.default".into(),
        );
        places
    }

    /// By Little's law, the mean wait is the mean length of the queue over the rate at which it is served.
    fn longest_queue_wait(&self) -> Option<QueueWait> {
        // A reading or two may catch a burst, which says nothing of the mean.
        let least_readings = (self.readings / 10).max(3);
        let mut longest: Option<QueueWait> = None;
        for interface in self.watched().filter(|interface| interface.readings_with_queue >= least_readings) {
            let mean_length = interface.queued_bytes as f64 / self.readings as f64;
            let share_of_all = mean_length / (interface.queue_sent_bytes.increase as f64).max(mean_length);
            let mean = (share_of_all * self.elapsed as f64) as Nanos;
            if longest.as_ref().is_none_or(|longest| mean > longest.mean) {
                longest = Some(QueueWait { interface: interface.name.clone(), mean });
            }
        }
        longest
    }
}

/// Follows the drops on the interfaces that our packets use.
#[derive(Debug)]
pub struct DropWatch {
    /// For finding those interfaces.
    pub topology: Topology,
    counts: Counts,
    started: Nanos,
    unaccounted_at_start: u64,
    send_errors_at_start: u64,
}

impl DropWatch {
    /// It watches no interface yet. One that is added later is counted from now.
    pub fn start() -> io::Result<Self> {
        let topology = Topology::read()?;
        let mut counts = Counts::default();
        for interface in &topology.interfaces {
            counts.interfaces.push(InterfaceCounts {
                index: interface.index,
                name: interface.name.clone(),
                is_watched: true,
                is_lowest: topology.below(interface.index).is_empty(),
                ..InterfaceCounts::default()
            });
        }
        let unaccounted_at_start = ip_counts::unaccounted_arrivals();
        let send_errors_at_start = ip_counts::udp_send_errors();
        let mut watch = Self { topology, counts, started: crate::now(), unaccounted_at_start, send_errors_at_start };
        watch.read()?;
        let counts = &mut watch.counts;
        for interface in &mut counts.interfaces {
            interface.restart();
            interface.is_watched = false;
        }
        counts.backlog_drops = Count { last_reading: ip_counts::backlog_drops(), increase: 0 };
        counts.udp_send_errors = Count { last_reading: send_errors_at_start, increase: 0 };
        counts.neighbour_table_overflows.restart();
        counts.readings = 0;
        Ok(watch)
    }

    /// Watches an interface, and those below it.
    pub fn watch(&mut self, index: u32) {
        let Some(interface) = self.counts.interfaces.iter_mut().find(|interface| interface.index == index) else {
            return;
        };
        if interface.is_watched {
            return;
        }
        interface.is_watched = true;
        for lower in self.topology.below(index) {
            self.watch(lower);
        }
    }

    /// Asks the kernel. It allocates only if a count has moved.
    pub fn read(&mut self) -> io::Result<Drops> {
        let receive_drops_before = self.counts.receive_drops();
        self.read_links()?;
        self.read_queues()?;
        if self.counts.receive_drops() > receive_drops_before {
            self.counts.backlog_drops.update(ip_counts::backlog_drops());
        }
        let overflows = self.neighbour_table_overflows()?;
        if overflows > self.counts.neighbour_table_overflows.last_reading {
            self.counts.neighbour_table_overflows.update(overflows);
            self.counts.udp_send_errors.update(ip_counts::udp_send_errors());
        }
        self.counts.readings += 1;
        self.counts.elapsed = crate::now() - self.started;
        Ok(self.counts.drops())
    }

    /// Where the drops of the last reading were.
    pub fn places(&self) -> Vec<DropPlace> {
        self.counts.places()
    }

    /// Of the watched queues that were seldom empty.
    pub fn longest_queue_wait(&self) -> Option<QueueWait> {
        self.counts.longest_queue_wait()
    }

    /// UDP sends of any program in this namespace that did not leave it. They include the drops of queues and the
    /// sends that failed, and are the only trace of a firewall rule at an interface's egress hook.
    pub fn udp_sends_dropped(&self) -> u64 {
        ip_counts::udp_send_errors().saturating_sub(self.send_errors_at_start)
    }

    /// Drops that happen on most hosts all the time, and so need not have been ours. They are in no other count.
    pub fn doubtful_places(&self) -> Vec<DropPlace> {
        let unaccounted = DropPlace {
            name: "its IP layer".into(),
            packets: ip_counts::unaccounted_arrivals().saturating_sub(self.unaccounted_at_start),
            remedy: "look at its firewall, its connection tracking table and rp_filter".into(),
        };
        let unexplained = DropPlace {
            name: "its network interfaces".into(),
            packets: self.counts.receive_drops() - self.counts.own_backlog_drops(),
            remedy: "ethtool -S shows why".into(),
        };
        let mut places = vec![unaccounted, unexplained];
        places.retain(|place| place.packets > 0);
        places
    }

    /// One by one, since a host with containers has hundreds of other interfaces.
    fn read_links(&mut self) -> io::Result<()> {
        for interface in self.counts.interfaces.iter_mut().filter(|interface| interface.is_watched) {
            let mut header = [0; LINK_HEADER_LEN];
            header[INDEX_OFFSET..][..4].copy_from_slice(&interface.index.to_ne_bytes());
            let request = Request { kind: libc::RTM_GETLINK, is_dump: false, header: &header, attributes: &[] };
            match self.topology.netlink.ask(&request, |message| interface.read_link(message)) {
                // The interface has been removed.
                Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {}
                result => result?,
            }
        }
        Ok(())
    }

    fn read_queues(&mut self) -> io::Result<()> {
        let interfaces = &mut self.counts.interfaces;
        let result = self.topology.netlink.ask(&dump(libc::RTM_GETQDISC, &[0; QUEUE_HEADER_LEN]), |message| {
            let index = u32_at(message.header, INDEX_OFFSET);
            if let Some(interface) = interfaces.iter_mut().find(|interface| Some(interface.index) == index) {
                interface.read_queue(message);
            }
        });
        match result {
            // The kernel was built without traffic control.
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(()),
            result => result,
        }
    }

    /// Of the IPv4 and the IPv6 table together, from `ndt_stats`.
    fn neighbour_table_overflows(&mut self) -> io::Result<u64> {
        const TABLE_FULLS_OFFSET: usize = 80;
        let mut overflows = 0;
        self.topology.netlink.ask(&dump(libc::RTM_GETNEIGHTBL, &[0; NEIGHBOUR_TABLE_HEADER_LEN]), |message| {
            let statistics = message.attribute(NDTA_STATS).unwrap_or_default();
            overflows += u64_at(statistics, TABLE_FULLS_OFFSET).unwrap_or(0);
        })?;
        Ok(overflows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MILLISECOND, SECOND};

    fn rose_by(increase: u64) -> Count {
        Count { last_reading: increase, increase }
    }

    fn eth0() -> InterfaceCounts {
        InterfaceCounts { name: "eth0".into(), is_watched: true, ..InterfaceCounts::default() }
    }

    #[test]
    fn a_count_survives_a_queue_that_is_replaced() {
        let mut count = Count { last_reading: 100, increase: 0 };
        count.update(130);
        count.update(5);
        assert_eq!(count.increase, 35);
    }

    #[test]
    fn other_interfaces_and_other_namespaces_are_left_out() {
        let other = InterfaceCounts { queue_drops: rose_by(9), receive_drops: rose_by(9), ..Default::default() };
        let counts = Counts {
            interfaces: vec![eth0(), other],
            backlog_drops: rose_by(9),
            neighbour_table_overflows: rose_by(9),
            ..Counts::default()
        };
        assert_eq!(counts.drops(), Drops::default());
        assert_eq!(counts.places(), []);
    }

    #[test]
    fn every_place_counts_once_and_frames_of_unknown_protocols_do_not() {
        let interface = InterfaceCounts {
            queue_drops: rose_by(1),
            driver_drops: rose_by(2),
            filter_drops: rose_by(10),
            ring_drops: rose_by(20),
            receive_drops: rose_by(1040),
            ..eth0()
        };
        let counts = Counts {
            interfaces: vec![interface],
            backlog_drops: rose_by(40),
            neighbour_table_overflows: rose_by(4),
            udp_send_errors: rose_by(5),
            ..Counts::default()
        };
        assert_eq!(counts.drops(), Drops { sending: 7, receiving: 70 });
        let packets: Vec<u64> = counts.places().iter().map(|place| place.packets).collect();
        assert_eq!(packets, [1, 2, 10, 20, 40, 4]);
    }

    #[test]
    fn the_wait_in_a_queue_is_its_length_over_its_rate() {
        let wait = |readings_with_queue| {
            let interface = InterfaceCounts {
                queue_sent_bytes: rose_by(10_000_000),
                queued_bytes: 50 * 30_000,
                readings_with_queue,
                ..eth0()
            };
            let counts =
                Counts { interfaces: vec![interface], readings: 50, elapsed: 10 * SECOND, ..Counts::default() };
            counts.longest_queue_wait().map(|wait| (wait.mean + 1) / MILLISECOND)
        };
        assert_eq!(wait(50), Some(30));
        assert_eq!(wait(2), None);
    }
}
