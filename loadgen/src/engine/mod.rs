//! One worker of the generator. It owns its UEs, their sockets, timers and figures, and shares nothing.
//!
//! Each of these uses only those below it:
//!
//! - `worker` takes the run through its stages, and hands each packet and timer to its owner.
//! - `workloads` play the users: who calls whom, and when.
//! - `sip` is the UEs' SIP agent and their sign-in.
//! - `media` sends and measures voice, and runs floor control.
//! - `net` has the UEs' addresses and sockets, the impairments and the relay's client.
//! - `reporter` and `timer` are what all of them count with and wait with.
//!
//! The state machines themselves are in `mcptt_calls`. A `Turn`, which most functions take, is the handling of one
//! packet or timer: the time, and the means to send, to set timers and to count.

mod media;
mod net;
mod reporter;
mod sip;
mod timer;
mod worker;
mod workloads;

pub(crate) use media::WORST_STREAMS;
pub(crate) use net::{Network, Servers};
pub(crate) use reporter::{Command, Links, Report, SetUpFailure};
pub(crate) use worker::{Engine, GRACE};
#[cfg(test)]
pub(crate) use workloads::SEED_THAT_PANICS;
