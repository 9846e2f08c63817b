//! The counters in /proc that tell what the IP layer did with packets. One that cannot be read is zero.

use procfs::net::{snmp, snmp6};

/// Packets that a core dropped because its input queue was full (`net.core.netdev_max_backlog`), in all namespaces.
/// `procfs` does not read this file.
pub(super) fn backlog_drops() -> u64 {
    sum_backlog_drops(&std::fs::read_to_string("/proc/net/softnet_stat").unwrap_or_default())
}

/// There is a line of hexadecimal numbers for each core, and its drops are the second.
fn sum_backlog_drops(table: &str) -> u64 {
    let mut drops = 0;
    for line in table.lines() {
        let column = line.split_whitespace().nth(1).unwrap_or_default();
        drops += u64::from_str_radix(column, 16).unwrap_or(0);
    }
    drops
}

/// UDP sends of this namespace that the kernel had no room for. It counts those that it reports as successful too.
pub(super) fn udp_send_errors() -> u64 {
    let over_ipv4 = snmp().map_or(0, |counts| counts.udp_sndbuf_errors);
    let over_ipv6 = snmp6().map_or(0, |counts| counts.udp_sndbuf_errors);
    over_ipv4 + over_ipv6
}

/// Packets that came in to this namespace and that no counter accounts for. A firewall and the reverse-path filter
/// leave no other trace.
pub(super) fn unaccounted_arrivals() -> u64 {
    let mut arrived = 0;
    let mut accounted_for = 0;
    if let Ok(ip) = snmp() {
        // A reassembled packet is delivered without having arrived.
        arrived += ip.ip_in_receives + ip.ip_reasm_oks;
        accounted_for += ip.ip_in_delivers + ip.ip_forw_datagrams + ip.ip_reasm_reqds;
        accounted_for += ip.ip_in_hdr_errors + ip.ip_in_addr_errors + ip.ip_in_unknown_protos;
    }
    if let Ok(ip) = snmp6() {
        arrived += ip.ip_in_receives + ip.ip_reasm_oks;
        accounted_for += ip.ip_in_delivers + ip.ip_out_forw_datagrams + ip.ip_reasm_reqds;
        accounted_for += ip.ip_in_hdr_errors + ip.ip_in_addr_errors + ip.ip_in_unknown_protos + ip.ip_in_no_routes;
    }
    arrived.saturating_sub(accounted_for)
}

#[test]
fn backlog_drops_are_the_second_column_of_every_core() {
    let table = "0034d9f2 0000001a 00000007 00000000\n00a1b2c3 00000100 00000000 00000000\n";
    assert_eq!(sum_backlog_drops(table), 26 + 256);
}
