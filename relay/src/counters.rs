//! What the relay counts.

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident),+ $(,)?) => {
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
    /// The other side has not answered, has refused the stream, or is not in the group.
    dropped_no_destination,
    /// RTP of a SIP call from a user who does not have the floor, or before the answer.
    dropped_without_floor,
    /// The destination had become one of the relay's own ports.
    dropped_to_self,
    dropped_oversized,
    /// A receive buffer was full. A leg's own port reports these when it closes.
    dropped_socket_full,
    dropped_send_failed,
    sessions_live,
    sessions_created,
    sessions_deleted,
    sessions_expired,
    /// Streams that are on a port of their own now.
    own_ports_live,
    control_requests,
    /// Answered from the cookie cache.
    control_repeats,
    /// Answered with an error.
    control_errors,
    /// Left unanswered: there was no cookie, or a worker's queue or the control socket was full.
    control_dropped,
    /// From an address that `allow_control` does not list.
    control_denied,
    sip_received,
    sip_sent,
    /// Retransmissions on a timer.
    sip_repeats,
    /// The SIP socket or a worker's queue was full.
    sip_dropped,
    /// Requests that the server refused for a reason of its own, other than overload.
    sip_refused,
    sip_overloaded,
    /// TCP connections that could not be made, failed, or were cut off.
    sip_broken_connections,
    /// SIP and floor control messages that the server could not read.
    malformed,
    registers_challenged,
    registers_accepted,
    users_live,
    calls_admitted,
    calls_established,
    calls_emergency,
    /// By the server, on the maximum duration or on inactivity.
    calls_released,
    calls_live,
    alerts,
    floor_sent,
    /// These two count messages, with their repeats.
    floor_grants,
    floor_revokes,
    /// CPU time of the workers, in microseconds.
    cpu_us,
    /// By the host, after a send had succeeded: in an interface's queue or driver, or for want of a neighbour entry.
    dropped_by_host_sending,
    /// By the host, before they reached a socket: in a receive ring, an input queue or a traffic-control filter.
    dropped_by_host_receiving,
}
