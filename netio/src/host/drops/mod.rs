//! Packets that this host drops outside our sockets.
//!
//! A UDP send succeeds even if the interface's queue then drops the packet, and a packet that the network card drops
//! never reaches a socket. So the kernel's counts for the interfaces are read. They do not say whose packets they were.

mod counts;
mod statistics;

use std::io;

use counts::{Count, Counts, InterfaceCounts};
pub use counts::{DropPlace, Drops, QueueWait};

use super::ip_counts;
use super::topology::Topology;
use crate::Nanos;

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
    /// Begins to count, but watches no interface yet. One that is added later is counted from now.
    pub fn start() -> io::Result<Self> {
        let topology = Topology::read()?;
        let mut counts = Counts::default();
        for interface in &topology.interfaces {
            let is_lowest = topology.below(interface.index).is_empty();
            counts.interfaces.push(InterfaceCounts::new(interface.index, interface.name.clone(), is_lowest));
        }
        let unaccounted_at_start = ip_counts::unaccounted_arrivals();
        let send_errors_at_start = ip_counts::udp_send_errors();
        let mut watch = Self { topology, counts, started: crate::now(), unaccounted_at_start, send_errors_at_start };
        // The first reading is what the later ones are counted from.
        watch.read()?;
        let counts = &mut watch.counts;
        for interface in &mut counts.interfaces {
            interface.restart();
            interface.is_watched = false;
        }
        counts.backlog_drops = Count::starting_at(ip_counts::backlog_drops());
        counts.udp_send_errors = Count::starting_at(send_errors_at_start);
        counts.neighbour_table_overflows.restart();
        counts.readings = 0;
        Ok(watch)
    }

    /// Watches an interface, and those below it.
    pub fn watch(&mut self, index: u32) {
        let Some(interface) = self.counts.interface_mut(index) else {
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

    /// Asks the kernel, and returns the drops since the watch began. It allocates only if a count has moved.
    pub fn read(&mut self) -> io::Result<Drops> {
        let receive_drops_before = self.counts.receive_drops();
        self.read_links()?;
        self.read_queues()?;
        if self.counts.receive_drops() > receive_drops_before {
            self.counts.backlog_drops.update(ip_counts::backlog_drops());
        }
        let overflows = statistics::neighbour_table_overflows(&mut self.topology.netlink)?;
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

    /// The longest mean wait among the watched transmit queues. One that was nearly always empty is left out.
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
        for interface in &mut self.counts.interfaces {
            if !interface.is_watched {
                continue;
            }
            if let Some(link) = statistics::link(&mut self.topology.netlink, interface.index)? {
                interface.update_link(&link);
            }
        }
        Ok(())
    }

    fn read_queues(&mut self) -> io::Result<()> {
        statistics::queues(&mut self.topology.netlink, |queue| {
            if let Some(interface) = self.counts.interface_mut(queue.interface) {
                interface.update_queue(queue);
            }
        })
    }
}
