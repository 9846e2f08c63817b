//! Asks the kernel for the statistics of links, queues and neighbour tables. Nothing here allocates.

use std::io;

use crate::host::netlink::{Message, Netlink, Request, u32_at, u64_at};
use crate::host::topology::{INDEX_OFFSET, LINK_HEADER_LEN};

/// The lengths of `tcmsg` and `ndtmsg`.
const QUEUE_HEADER_LEN: usize = 20;
const NEIGHBOUR_TABLE_HEADER_LEN: usize = 4;
/// The parents of an interface's topmost queue, and of its ingress or clsact filters (linux/pkt_sched.h).
const TC_H_ROOT: u32 = 0xFFFF_FFFF;
const TC_H_INGRESS: u32 = 0xFFFF_FFF1;
const NDTA_STATS: u16 = 7;

/// The drops in an interface's `rtnl_link_stats64`.
pub(super) struct Link {
    pub(super) rx_dropped: u64,
    pub(super) tx_dropped: u64,
    /// Packets that found the receive ring full.
    pub(super) ring_drops: u64,
}

/// The `tc_stats` of one queueing discipline.
pub(super) struct Queue {
    pub(super) interface: u32,
    pub(super) kind: QueueKind,
    pub(super) drops: u64,
    pub(super) sent_bytes: u64,
    /// What is in the queue now.
    pub(super) backlog_bytes: u64,
}

pub(super) enum QueueKind {
    /// An interface's topmost transmit queue. Its counts include those of the queues inside it.
    Root,
    /// The holder of an interface's filters.
    Ingress,
}

/// `None` if the interface has been removed.
pub(super) fn link(netlink: &mut Netlink, index: u32) -> io::Result<Option<Link>> {
    let mut header = [0; LINK_HEADER_LEN];
    header[INDEX_OFFSET..][..4].copy_from_slice(&index.to_ne_bytes());
    let request = Request { kind: libc::RTM_GETLINK, is_dump: false, header: &header, attributes: &[] };
    let mut link = None;
    match netlink.ask(&request, |message| link = read_link(message)) {
        Ok(()) => Ok(link),
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
        Err(error) => Err(error),
    }
}

fn read_link(message: &Message<'_>) -> Option<Link> {
    const RX_DROPPED: usize = 6;
    const TX_DROPPED: usize = 7;
    const RX_OVER_ERRORS: usize = 11;
    const RX_FIFO_ERRORS: usize = 14;
    const RX_MISSED_ERRORS: usize = 15;
    let statistics = message.attribute(libc::IFLA_STATS64)?;
    let field = |number: usize| u64_at(statistics, 8 * number).unwrap_or(0);
    // Drivers differ in which of these a full ring counts in, and some use two.
    let ring_drops = field(RX_MISSED_ERRORS).max(field(RX_FIFO_ERRORS)).max(field(RX_OVER_ERRORS));
    Some(Link { rx_dropped: field(RX_DROPPED), tx_dropped: field(TX_DROPPED), ring_drops })
}

/// Gives `on_queue` the root and ingress queues of every interface.
pub(super) fn queues(netlink: &mut Netlink, mut on_queue: impl FnMut(&Queue)) -> io::Result<()> {
    let request = Request::dump(libc::RTM_GETQDISC, &[0; QUEUE_HEADER_LEN]);
    let result = netlink.ask(&request, |message| {
        if let Some(queue) = read_queue(message) {
            on_queue(&queue);
        }
    });
    match result {
        // The kernel was built without traffic control.
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(()),
        result => result,
    }
}

fn read_queue(message: &Message<'_>) -> Option<Queue> {
    const PARENT_OFFSET: usize = 12;
    const BYTES_OFFSET: usize = 0;
    const DROPS_OFFSET: usize = 12;
    const BACKLOG_OFFSET: usize = 32;
    let kind = match u32_at(message.header, PARENT_OFFSET)? {
        TC_H_ROOT => QueueKind::Root,
        TC_H_INGRESS => QueueKind::Ingress,
        _ => return None,
    };
    let statistics = message.attribute(libc::TCA_STATS)?;
    Some(Queue {
        interface: u32_at(message.header, INDEX_OFFSET)?,
        kind,
        drops: u32_at(statistics, DROPS_OFFSET).unwrap_or(0).into(),
        sent_bytes: u64_at(statistics, BYTES_OFFSET).unwrap_or(0),
        backlog_bytes: u32_at(statistics, BACKLOG_OFFSET).unwrap_or(0).into(),
    })
}

/// Of the IPv4 and the IPv6 table together, from `ndt_stats`.
pub(super) fn neighbour_table_overflows(netlink: &mut Netlink) -> io::Result<u64> {
    const TABLE_FULLS_OFFSET: usize = 80;
    let request = Request::dump(libc::RTM_GETNEIGHTBL, &[0; NEIGHBOUR_TABLE_HEADER_LEN]);
    let mut overflows = 0;
    netlink.ask(&request, |message| {
        let statistics = message.attribute(NDTA_STATS).unwrap_or_default();
        overflows += u64_at(statistics, TABLE_FULLS_OFFSET).unwrap_or(0);
    })?;
    Ok(overflows)
}
