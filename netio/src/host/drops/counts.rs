//! How far the kernel's counts have risen since the watch began, and which part of that can be ours.

use super::statistics::{Link, Queue, QueueKind};
use crate::Nanos;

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
    /// How many it has dropped since the watch began.
    pub packets: u64,
    /// What to look at or to change.
    pub remedy: String,
}

/// How long packets have waited in an interface's transmit queue, on average.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueueWait {
    /// The interface's name.
    pub interface: String,
    /// The mean wait since the watch began.
    pub mean: Nanos,
}

/// A count of the kernel's, from when the watch began.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Count {
    pub(super) last_reading: u64,
    increase: u64,
}

impl Count {
    pub(super) fn starting_at(reading: u64) -> Self {
        Self { last_reading: reading, increase: 0 }
    }

    pub(super) fn update(&mut self, reading: u64) {
        // A queue that has been replaced counts from zero again.
        self.increase += reading.checked_sub(self.last_reading).unwrap_or(reading);
        self.last_reading = reading;
    }

    pub(super) fn restart(&mut self) {
        self.increase = 0;
    }
}

/// The counts of one interface.
#[derive(Clone, Debug, Default)]
pub(super) struct InterfaceCounts {
    pub(super) index: u32,
    name: String,
    pub(super) is_watched: bool,
    /// A VLAN, a bond and a bridge repeat the driver's counts of what is below them.
    is_lowest: bool,
    queue_drops: Count,
    filter_drops: Count,
    driver_drops: Count,
    ring_drops: Count,
    /// `rx_dropped`, which also counts the frames of protocols that the host does not speak.
    receive_drops: Count,
    queue_sent_bytes: Count,
    /// The sum of what was in the queue at each reading.
    queued_bytes: u64,
    /// At how many readings the queue held anything.
    readings_with_queue: u64,
}

impl InterfaceCounts {
    /// It is watched from the start, so that the first reading includes it.
    pub(super) fn new(index: u32, name: String, is_lowest: bool) -> Self {
        Self { index, name, is_watched: true, is_lowest, ..Self::default() }
    }

    pub(super) fn update_link(&mut self, link: &Link) {
        if !self.is_lowest {
            return;
        }
        self.receive_drops.update(link.rx_dropped);
        self.driver_drops.update(link.tx_dropped);
        self.ring_drops.update(link.ring_drops);
    }

    pub(super) fn update_queue(&mut self, queue: &Queue) {
        match queue.kind {
            QueueKind::Root => {
                self.queue_drops.update(queue.drops);
                self.queue_sent_bytes.update(queue.sent_bytes);
                self.queued_bytes += queue.backlog_bytes;
                if queue.backlog_bytes > 0 {
                    self.readings_with_queue += 1;
                }
            }
            QueueKind::Ingress => self.filter_drops.update(queue.drops),
        }
    }

    pub(super) fn restart(&mut self) {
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
pub(super) struct Counts {
    pub(super) interfaces: Vec<InterfaceCounts>,
    pub(super) backlog_drops: Count,
    pub(super) neighbour_table_overflows: Count,
    pub(super) udp_send_errors: Count,
    pub(super) readings: u64,
    /// From the start of the watch to the last reading.
    pub(super) elapsed: Nanos,
}

impl Counts {
    pub(super) fn interface_mut(&mut self, index: u32) -> Option<&mut InterfaceCounts> {
        self.interfaces.iter_mut().find(|interface| interface.index == index)
    }

    fn watched(&self) -> impl Iterator<Item = &InterfaceCounts> {
        self.interfaces.iter().filter(|interface| interface.is_watched)
    }

    pub(super) fn receive_drops(&self) -> u64 {
        self.watched().map(|interface| interface.receive_drops.increase).sum()
    }

    /// The cores' count is for all interfaces and namespaces. Each such drop also counts on the packet's interface.
    pub(super) fn own_backlog_drops(&self) -> u64 {
        self.backlog_drops.increase.min(self.receive_drops())
    }

    /// The table is shared by all namespaces. Each overflow also counts in the namespace of the packet's sender.
    fn own_neighbour_drops(&self) -> u64 {
        self.neighbour_table_overflows.increase.min(self.udp_send_errors.increase)
    }

    pub(super) fn drops(&self) -> Drops {
        let mut drops = Drops { sending: self.own_neighbour_drops(), receiving: self.own_backlog_drops() };
        for interface in self.watched() {
            drops.sending += interface.queue_drops.increase + interface.driver_drops.increase;
            drops.receiving += interface.filter_drops.increase + interface.ring_drops.increase;
        }
        drops
    }

    pub(super) fn places(&self) -> Vec<DropPlace> {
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
                format!(
                    "the link may have been down, or the other end of a veth too slow (ip -s link show dev {name})"
                ),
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
    pub(super) fn longest_queue_wait(&self) -> Option<QueueWait> {
        // A reading or two may catch a burst, which says nothing of the mean.
        let least_readings = (self.readings / 10).max(3);
        let mut longest: Option<QueueWait> = None;
        for interface in self.watched() {
            if interface.readings_with_queue < least_readings {
                continue;
            }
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
