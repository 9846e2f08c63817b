//! The state machines of MCPTT (mission critical push-to-talk) UEs and servers. Time and randomness come from the host,
//! which is the program that runs them, so they run in virtual time too.
//!
//! On the network, [`client`] and [`server`] set up calls with [`sip`], and [`network_floor`] decides who talks.
//!
//! Off the network, [`private`], [`group`] and [`broadcast`] calls use MONP, the MCPTT off-network protocol. The group
//! calls in [`sap`] use SAP, the Session Announcement Protocol. In all of them, [`floor`] decides who talks.
//!
//! SIP sends through a [`sip::Host`].
//!
//! Every other machine has the same contract. An event is a method that returns what the host must do. After each
//! event the host reads `deadline()`, and calls `expire` when that time has come. An event that the state has no rule
//! for is ignored.
//!
//! ```
//! use mcptt_calls::private::{CallKey, Config, Output, PrivateCall, Signal};
//! use mcptt_calls::User;
//! use mcptt_codec::monp::Commencement;
//!
//! let config = Config::default();
//! let mut ue = PrivateCall::default();
//! let call = CallKey { peer: User(7), id: 0x1234 };
//! let outputs = ue.call(&config, 0, call, Commencement::Automatic);
//! assert!(matches!(outputs[0], Output::Send { signal: Signal::Setup(_), .. }));
//! assert_eq!(ue.deadline(), Some(config.t1));
//! ```

#![warn(missing_docs)]

pub mod broadcast;
pub mod client;
mod deadlines;
pub mod discovery;
pub mod floor;
pub mod group;
pub mod network_floor;
pub mod private;
pub mod sap;
pub mod server;
pub mod sip;
#[doc(hidden)]
pub mod subscribers;
#[doc(hidden)]
pub mod token;

/// An instant on the host's monotonic clock, or a span of it, in nanoseconds.
pub type Nanos = u64;

const MILLISECOND: Nanos = 1_000_000;
const SECOND: Nanos = 1_000 * MILLISECOND;

/// Draws a number that is uniform between 0 and 1.
pub trait Random: FnMut() -> f64 {}

impl<F: FnMut() -> f64> Random for F {}

/// A span between `least` and `most` times `span`.
fn between(least: f64, most: f64, span: Nanos, random: &mut impl Random) -> Nanos {
    (span as f64 * (least + (most - least) * random())) as Nanos
}

/// The host's handle for an MCPTT user ID. It keeps the machines small and free of strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct User(pub u32);

/// Maps user IDs on the wire to handles and back.
pub trait Directory {
    /// A user ID as it is written on the wire.
    type Id: AsRef<[u8]>;

    /// The handle of a user ID, or `None` if the host does not take that user.
    fn find(&mut self, id: &[u8]) -> Option<User>;

    /// The user ID behind a handle.
    fn id(&self, user: User) -> Self::Id;
}

/// What one event asks of the host, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "the host has to act on these"]
pub struct Outputs<T>(arrayvec::ArrayVec<T, 4>);

impl<T> Outputs<T> {
    fn none() -> Self {
        Self(arrayvec::ArrayVec::new())
    }

    fn one(output: T) -> Self {
        Self::none().and(output)
    }

    /// No event has more outputs than fit, which the property tests confirm.
    fn and(mut self, output: T) -> Self {
        self.0.push(output);
        self
    }

    /// Appends the outputs of a later step.
    fn then(mut self, more: Self) -> Self {
        for output in more.0 {
            self.0.push(output);
        }
        self
    }
}

impl<T> std::ops::Deref for Outputs<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}
