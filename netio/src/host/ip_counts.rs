//! The counters in /proc that tell what the IP layer did with packets. One that cannot be read is zero.

use std::collections::HashMap;

/// The SNMP counters of the calling thread's namespace, by names such as `IpInReceives` and `Ip6InReceives`.
/// `procfs` refuses these files on a kernel without UDP-Lite.
#[derive(Default)]
struct Snmp(HashMap<String, u64>);

impl Snmp {
    fn read() -> Self {
        let read = |name: &str| std::fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default();
        Self::parse(&read("snmp"), &read("snmp6"))
    }

    /// For IPv4, each protocol has a line of names and a line of values. For IPv6, each counter has a line.
    fn parse(ipv4: &str, ipv6: &str) -> Self {
        let mut snmp = Self::default();
        let mut lines = ipv4.lines();
        while let (Some(names), Some(values)) = (lines.next(), lines.next()) {
            let Some((protocol, names)) = names.split_once(':') else { continue };
            for (name, value) in names.split_whitespace().zip(values.split_whitespace().skip(1)) {
                snmp.0.insert(format!("{protocol}{name}"), value.parse().unwrap_or(0));
            }
        }
        for line in ipv6.lines() {
            if let Some((name, value)) = line.split_once(char::is_whitespace) {
                snmp.0.insert(name.to_owned(), value.trim().parse().unwrap_or(0));
            }
        }
        snmp
    }

    fn sum(&self, names: &[&str]) -> u64 {
        names.iter().filter_map(|&name| self.0.get(name)).sum()
    }
}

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
    Snmp::read().sum(&["UdpSndbufErrors", "Udp6SndbufErrors"])
}

/// Packets that came in to this namespace and that no counter accounts for. A firewall and the reverse-path filter
/// leave no other trace.
pub(super) fn unaccounted_arrivals() -> u64 {
    let snmp = Snmp::read();
    // A reassembled packet is delivered without having arrived.
    let arrived = snmp.sum(&["IpInReceives", "IpReasmOKs", "Ip6InReceives", "Ip6ReasmOKs"]);
    let mut accounted_for = snmp.sum(&["IpInDelivers", "IpForwDatagrams", "IpReasmReqds"]);
    accounted_for += snmp.sum(&["IpInHdrErrors", "IpInAddrErrors", "IpInUnknownProtos"]);
    accounted_for += snmp.sum(&["Ip6InDelivers", "Ip6OutForwDatagrams", "Ip6ReasmReqds"]);
    accounted_for += snmp.sum(&["Ip6InHdrErrors", "Ip6InAddrErrors", "Ip6InUnknownProtos", "Ip6InNoRoutes"]);
    arrived.saturating_sub(accounted_for)
}

#[test]
fn snmp_counters_are_found_by_name_whichever_protocols_the_kernel_has() {
    let ipv4 = "Tcp: MaxConn\nTcp: -1\nUdp: NoPorts SndbufErrors\nUdp: 2 40\n";
    let snmp = Snmp::parse(ipv4, "Ip6InReceives   \t13\nUdp6SndbufErrors \t5\n");
    assert_eq!(snmp.sum(&["UdpSndbufErrors", "Udp6SndbufErrors", "UdpLiteSndbufErrors"]), 45);
}

#[test]
fn backlog_drops_are_the_second_column_of_every_core() {
    let table = "0034d9f2 0000001a 00000007 00000000\n00a1b2c3 00000100 00000000 00000000\n";
    assert_eq!(sum_backlog_drops(table), 26 + 256);
}
