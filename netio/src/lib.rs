//! The per-core worker loop, its timer queue, and three drivers: io_uring, mio and a seeded simulator.
//!
//! A [`Worker`] gets datagrams and timers, and answers through its [`Io`]. It cannot tell the drivers apart.
//!
//! ```
//! use mcptt_netio::{Datagram, Envelope, Io, Nanos, TimerKey, Worker};
//!
//! struct Echo;
//!
//! impl Worker for Echo {
//!     fn on_datagram(&mut self, io: &mut Io, datagram: &Datagram<'_>) {
//!         io.send(&Envelope::new(datagram.socket, datagram.source), datagram.payload);
//!     }
//!     fn on_timer(&mut self, _: &mut Io, _: TimerKey, _: Nanos) {}
//!     fn is_finished(&self) -> bool {
//!         false
//!     }
//! }
//! ```
#![warn(missing_docs)]
#![allow(unsafe_code, reason = "this crate holds all of the project's system calls")]

#[cfg(not(target_os = "linux"))]
compile_error!("mcptt-bench runs on Linux only");

#[doc(hidden)]
pub mod host;
mod io;
mod kernel;
mod link;
mod outbox;
mod remedy;
mod run;
pub mod sim;
mod socket;
mod spinning;
mod tap;
mod timers;
#[doc(hidden)]
pub mod tls;
#[doc(hidden)]
pub mod xdp;

pub use io::{Datagram, Io, Stats, Waker};
#[doc(hidden)]
pub use kernel::allocator::{ExitWhenRefused, report_refusal_as_json};
#[doc(hidden)]
pub use kernel::cache::prefetch;
pub use kernel::clock::{now, thread_cpu_time, wall_clock_offset};
pub use kernel::process::{allowed_cores, raise_descriptor_limit};
pub use kernel::socket::interface_index;
pub use link::kernel::driver::{Backend, BackendChoice, Driver, DriverError, Drivers};
#[doc(hidden)]
pub use link::kernel::streams::{Closing, StreamChange, StreamEvent};
pub use link::kernel::streams::{Frame, Framing};
pub use outbox::Envelope;
#[doc(hidden)]
pub use outbox::MAX_SEGMENTS;
pub use remedy::with_remedy;
pub use run::{Tuning, Worker, spawn};
pub use socket::{SocketId, SocketSpec};
pub use tap::{Tap, Tapped};
pub use timers::{TimerKey, Timers};

/// An instant on the monotonic clock, or a span of it, in nanoseconds.
pub type Nanos = u64;

/// One microsecond in [`Nanos`].
pub const MICROSECOND: Nanos = 1_000;
/// One millisecond in [`Nanos`].
pub const MILLISECOND: Nanos = 1_000 * MICROSECOND;
/// One second in [`Nanos`].
pub const SECOND: Nanos = 1_000 * MILLISECOND;
