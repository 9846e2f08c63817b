//! The SIP responses that our UEs send (RFC 3261 section 21).

pub(crate) const RINGING: u16 = 180;
pub(crate) const OK: u16 = 200;
pub(crate) const BAD_REQUEST: u16 = 400;
pub(crate) const FORBIDDEN: u16 = 403;
pub(crate) const TEMPORARILY_UNAVAILABLE: u16 = 480;
pub(crate) const BUSY_HERE: u16 = 486;
pub(crate) const NOT_ACCEPTABLE_HERE: u16 = 488;
