//! What the relay counts.

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident),+ $(,)?) => {
        /// Totals since the relay started. Those that end in `_live` are levels.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Counters { $($(#[$doc])* pub $name: u64),+ }

        impl Counters {
            /// Each counter under its field's name.
            pub fn entries(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($name), self.$name)),+].into_iter()
            }
        }

        impl std::iter::Sum for Counters {
            fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
                all.fold(Self::default(), |sum, next| Self { $($name: sum.$name + next.$name),+ })
            }
        }
    };
}

counters! {
    /// Datagrams read from the media ports.
    packets_received,
    /// Copies made, of which a packet to a group has many.
    packets_forwarded,
    /// Datagrams that left in a send with segmentation offload.
    packets_segmented,
    /// On a shared port, from an address that no leg has.
    dropped_unknown_source,
    /// On a leg's own port, from another address than the signalled or latched one.
    dropped_wrong_source,
    /// The other side has not answered, has refused the stream, has put it on hold at 0.0.0.0, or is not in the group.
    dropped_no_destination,
    /// RTP of a SIP call from a user who does not have the floor, or before the answer.
    dropped_without_floor,
    /// The destination had become one of the relay's own ports.
    dropped_to_self,
    /// Longer than the receive buffer.
    dropped_oversized,
    /// A receive buffer was full. A leg's own port reports these when it closes.
    dropped_socket_full,
    /// The kernel refused to send them.
    dropped_send_failed,
    /// Calls and groups of the ng protocol that exist now.
    sessions_live,
    /// By a first `offer` or `join`.
    sessions_created,
    /// By `delete`, or by the `leave` of a group's last member.
    sessions_deleted,
    /// After one of the timeouts.
    sessions_expired,
    /// Streams that are on a port of their own now.
    own_ports_live,
    /// Requests of the ng protocol, with their retransmissions.
    control_requests,
    /// Answered from the cookie cache.
    control_repeats,
    /// Answered with an error.
    control_errors,
    /// Left unanswered: there was no cookie, or a worker's queue or the control socket was full.
    control_dropped,
    /// From an address that `allow_control` does not list.
    control_denied,
    /// SIP messages that came, over UDP, TCP and TLS.
    sip_received,
    /// SIP messages that the server sent.
    sip_sent,
    /// Retransmissions on a timer.
    sip_repeats,
    /// The SIP socket or a worker's queue was full.
    sip_dropped,
    /// Requests that the server refused for a reason of its own, other than overload.
    sip_refused,
    /// Requests that the server refused for overload.
    sip_overloaded,
    /// TCP connections that could not be made, failed, or were cut off.
    sip_broken_connections,
    /// SIP and floor control messages that the server could not read.
    malformed,
    /// REGISTER requests that were answered with a challenge.
    registers_challenged,
    /// REGISTER requests that were accepted.
    registers_accepted,
    /// Users who are registered now.
    users_live,
    /// SIP calls that the server let in.
    calls_admitted,
    /// SIP calls that were answered.
    calls_established,
    /// SIP calls that began as emergency calls, or became such.
    calls_emergency,
    /// By the server, on the maximum duration or on inactivity.
    calls_released,
    /// SIP calls that exist now.
    calls_live,
    /// Emergency alerts.
    alerts,
    /// Floor control messages that the server made and sent.
    floor_sent,
    /// Floor Granted messages, with their retransmissions.
    floor_grants,
    /// Floor Revoke messages, with their retransmissions.
    floor_revokes,
    /// CPU time of the workers, in microseconds. That of the XDP program is not in it.
    cpu_us,
    /// By the host, after a send had succeeded: in an interface's queue or driver, or for want of a neighbour entry.
    dropped_by_host_sending,
    /// By the host, before they reached a socket: in a receive ring, an input queue or a traffic-control filter.
    dropped_by_host_receiving,
    /// NAT keep-alives on the media ports that were not forwarded. They are in no count of drops.
    keep_alives,
    /// Requests other than REGISTER that were answered with a challenge.
    requests_challenged,
    /// AKA challenges that a SIM refused for their sequence number, and that were made anew.
    aka_resynchronisations,
    /// Requests that the server sent by TCP because they were too large for UDP.
    sip_large_by_tcp,
    /// TLS handshakes that were completed.
    tls_handshakes,
    /// Connections that ended because TLS failed.
    tls_failures,
    /// Packets that the XDP program forwarded. They are in `packets_received` and `packets_forwarded` too.
    packets_forwarded_in_kernel,
    /// Datagrams that the workers sent through AF_XDP.
    packets_sent_by_xdp,
}
