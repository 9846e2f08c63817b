//! Loss, order and jitter of an RTP stream, from its headers and arrival times.

mod jitter;
mod meter;
mod seen;

pub(crate) use jitter::Jitter;
pub(crate) use meter::{Meter, Order};
pub(crate) use seen::Seen;
