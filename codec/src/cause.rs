//! The names under which results count what could not be read. They are part of the result format.

use crate::{amr, discovery, floor, monp, ng, rtcp, rtp, sap, sdp, sip};

/// An error that says why a datagram could not be read.
#[doc(hidden)]
pub trait Cause: std::fmt::Display {
    /// The same for all errors of one variant, and never changed once released.
    fn name(&self) -> &'static str;
}

impl Cause for amr::Error {
    fn name(&self) -> &'static str {
        match self {
            Self::Truncated => "truncated",
            Self::ReservedType(..) => "reserved_type",
            Self::SeveralFrames => "several_frames",
            Self::Length { .. } => "length",
            Self::CargoTooLong(..) => "cargo_too_long",
        }
    }
}

impl Cause for discovery::Error {
    fn name(&self) -> &'static str {
        match self {
            Self::Truncated(..) => "truncated",
            Self::Preamble => "preamble",
            Self::Reserved { .. } => "reserved",
            Self::IdLength => "id_length",
            Self::Targets => "targets",
        }
    }
}

impl Cause for floor::Error {
    fn name(&self) -> &'static str {
        match self {
            Self::Truncated(..) => "truncated",
            Self::Version(..) => "version",
            Self::NotApp(..) => "not_app",
            Self::Name(..) => "name",
            Self::Subtype(..) => "subtype",
            Self::Padding(..) => "padding",
            Self::FieldTooLong(..) => "field_too_long",
            Self::TooLong => "too_long",
        }
    }
}

impl Cause for monp::Error {
    fn name(&self) -> &'static str {
        match self {
            Self::Truncated(..) => "truncated",
            Self::Reserved { .. } => "reserved",
            Self::OtherService(..) => "other_service",
            Self::Empty(..) => "empty",
            Self::TooLong(..) => "too_long",
            Self::Time(..) => "time",
        }
    }
}

impl Cause for ng::Error {
    fn name(&self) -> &'static str {
        match self {
            Self::NoCookie => "no_cookie",
            Self::NoPayload => "no_payload",
            Self::NotADictionary => "not_a_dictionary",
            Self::Truncated => "truncated",
            Self::Number => "number",
            Self::Type(..) => "type",
            Self::Key => "key",
            Self::TooDeep => "too_deep",
        }
    }
}

impl Cause for rtcp::Error {
    fn name(&self) -> &'static str {
        match self {
            Self::Truncated => "truncated",
            Self::Version(..) => "version",
        }
    }
}

impl Cause for rtp::Error {
    fn name(&self) -> &'static str {
        match self {
            Self::Truncated => "truncated",
            Self::Version(..) => "version",
            Self::Padding(..) => "padding",
            Self::Rtcp(..) => "rtcp",
            Self::PayloadType(..) => "payload_type",
        }
    }
}

impl Cause for sap::Error {
    fn name(&self) -> &'static str {
        match self {
            Self::Truncated(..) => "truncated",
            Self::Version(..) => "version",
            Self::UnterminatedType => "unterminated_type",
            Self::AuthenticationLength(..) => "authentication_length",
            Self::AuthenticationHeader => "authentication_header",
            Self::Compression => "compression",
            Self::InflatedTooLong => "inflated_too_long",
        }
    }
}

impl Cause for sdp::Error {
    fn name(&self) -> &'static str {
        match self {
            Self::Version => "version",
            Self::Line(..) => "line",
            Self::Connection(..) => "connection",
            Self::Media(..) => "media",
            Self::NoConnection(..) => "no_connection",
            Self::Origin => "origin",
            Self::NoAudio => "no_audio",
            Self::NoAmrWb => "no_amr_wb",
        }
    }
}

impl Cause for sip::Error {
    fn name(&self) -> &'static str {
        match self {
            Self::StartLine => "start_line",
            Self::Version => "version",
            Self::HeaderLine => "header_line",
            Self::Unterminated => "unterminated",
            Self::Header(..) => "header",
            Self::ShortBody => "short_body",
            Self::TooLarge => "too_large",
        }
    }
}
