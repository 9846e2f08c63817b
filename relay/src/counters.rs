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

            pub(crate) fn plus(self, other: Self) -> Self {
                Self { $($name: self.$name + other.$name),+ }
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
    /// CPU time of the workers, in microseconds.
    cpu_us,
}
