//! The kinds of finding, and the subclause that each one breaks.

use std::fmt;

use mcptt_codec::{floor, monp, rtp, sdp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    Malformed,
    WrongCallId,
    WrongUserId,
    UnexpectedMessage,
    TooManySends,
    TooFewSends,
    RtpWithoutFloor,
    TwoTalkers,
}

impl Fault {
    /// Its key in a result.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::WrongCallId => "wrong_call_id",
            Self::WrongUserId => "wrong_user_id",
            Self::UnexpectedMessage => "unexpected_message",
            Self::TooManySends => "too_many_sends",
            Self::TooFewSends => "too_few_sends",
            Self::RtpWithoutFloor => "rtp_without_floor",
            Self::TwoTalkers => "two_talkers",
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Clause {
    /// Of TS 24.379.
    CallControl(&'static str),
    /// Of TS 24.380.
    FloorControl(&'static str),
    RtpHeader,
}

impl fmt::Display for Clause {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CallControl(number) => write!(out, "TS 24.379 clause {number}"),
            Self::FloorControl(number) => write!(out, "TS 24.380 clause {number}"),
            Self::RtpHeader => out.write_str("RFC 3550 section 5.1"),
        }
    }
}

/// The subclause that lays out each MONP message, from message type 1 on.
const LAYOUTS: [&str; 20] = [
    "15.1.2", "15.1.3", "15.1.4", "15.1.15", "15.1.14", "15.1.20", "15.1.21", "15.1.5", "15.1.6", "15.1.7", "15.1.8",
    "15.1.9", "15.1.10", "15.1.11", "15.1.12", "15.1.13", "15.1.16", "15.1.17", "15.1.18", "15.1.19",
];

/// What is wrong with a packet.
pub(super) struct Violation {
    pub(super) fault: Fault,
    pub(super) clause: Clause,
    pub(super) detail: String,
}

impl Violation {
    pub(super) fn new(fault: Fault, clause: Clause, detail: impl Into<String>) -> Self {
        Self { fault, clause, detail: detail.into() }
    }

    pub(super) fn malformed_monp(datagram: &[u8], error: monp::Error) -> Self {
        let number = match error {
            monp::Error::Reserved { .. } => "15.2.1",
            _ => layout_of(datagram).unwrap_or("15.2.1"),
        };
        Self::new(Fault::Malformed, Clause::CallControl(number), format!("MONP: {error}"))
    }

    pub(super) fn malformed_sdp(error: sdp::Error) -> Self {
        Self::new(Fault::Malformed, Clause::CallControl("11.2.1.1.2"), format!("SDP: {error}"))
    }

    pub(super) fn malformed_floor_control(error: floor::Error) -> Self {
        let number = match error {
            floor::Error::Truncated(part) if part.0.starts_with("field") => "8.1.3",
            _ => "8.1.2",
        };
        Self::new(Fault::Malformed, Clause::FloorControl(number), format!("floor control: {error}"))
    }

    pub(super) fn malformed_rtp(error: rtp::Error) -> Self {
        Self::new(Fault::Malformed, Clause::RtpHeader, format!("RTP: {error}"))
    }
}

fn layout_of(datagram: &[u8]) -> Option<&'static str> {
    let message_type = usize::from(*datagram.first()?);
    LAYOUTS.get(message_type.checked_sub(1)?).copied()
}
