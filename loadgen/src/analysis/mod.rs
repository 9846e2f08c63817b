//! Follows calls and streams from their packets alone, live or in a capture.

pub(crate) mod capture;
pub(crate) mod monp;
pub(crate) mod rtp;
