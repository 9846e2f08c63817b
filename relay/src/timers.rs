//! The kinds of a worker's timers.

/// One for each ng session, which expires without packets or is deleted after a delay.
pub(crate) const IDLE: u8 = 0;
/// The worker shows its counters to other threads.
pub(crate) const PUBLISH: u8 = 1;
/// One for each SIP session.
pub(crate) const SIP_SESSION: u8 = 2;
/// One for each call of the MCPTT server.
pub(crate) const CALL: u8 = 3;
