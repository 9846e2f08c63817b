//! What an `offer`, an `answer` or a `join` says of the party whose SDP it carries.

use std::net::{IpAddr, SocketAddr};

use mcptt_codec::sdp::{Media, Sdp};

use crate::streams::Sources;

/// Which dialog of a call a request is about. The tags are in the order of the offer.
#[derive(Clone, Copy)]
pub(crate) struct DialogName<'a> {
    pub(crate) from_tag: &'a [u8],
    pub(crate) to_tag: Option<&'a [u8]>,
    pub(crate) via_branch: Option<&'a [u8]>,
}

/// A request that carries a party's description.
pub(crate) struct Description<'a> {
    pub(crate) call_id: &'a [u8],
    pub(crate) name: DialogName<'a>,
    pub(crate) sdp: Sdp<'a>,
    /// One for each `m=` line. Their addresses have been checked.
    pub(crate) lines: Vec<Line>,
    pub(crate) dscp: Option<u8>,
    /// It is from a provisional response, so the callee is still ringing.
    pub(crate) is_provisional: bool,
}

/// What the relay needs of one `m=` line.
#[derive(Clone, Copy, Default)]
pub(crate) struct Line {
    /// It is neither refused (RFC 3264, sections 6 and 8.2) nor on another transport than UDP.
    pub(crate) is_relayed: bool,
    pub(crate) has_rtcp: bool,
    /// Its address is the unspecified one, so nothing may be sent to the party (RFC 3264, section 8.4).
    pub(crate) is_held: bool,
    pub(crate) sources: Sources,
}

impl Line {
    /// `sip_source` takes the place of every address, for a party behind a NAT.
    pub(crate) fn of(media: &Media<'_>, sip_source: Option<IpAddr>) -> Self {
        if media.address.port() == 0 || !media.is_relayable() {
            return Self::default();
        }
        let rtcp = media.rtcp_address();
        let mut sources = Sources { media: source_at(media.address, sip_source), rtcp: None };
        if sources.media.is_some()
            && let Some(rtcp) = rtcp
        {
            sources.rtcp = source_at(rtcp, sip_source);
        }
        Self { is_relayed: true, has_rtcp: rtcp.is_some(), is_held: media.address.ip().is_unspecified(), sources }
    }

    /// The other party's side of this line before its answer. RTCP is expected from the port above the media's
    /// (RFC 3550, section 11).
    pub(crate) fn counterpart(self, expected: Option<SocketAddr>) -> Self {
        let mut sources = Sources { media: expected, rtcp: None };
        if self.has_rtcp
            && let Some(media) = expected
            && let Some(port) = media.port().checked_add(1)
        {
            sources.rtcp = Some(SocketAddr::new(media.ip(), port));
        }
        Self { is_held: false, sources, ..self }
    }
}

fn source_at(address: SocketAddr, sip_source: Option<IpAddr>) -> Option<SocketAddr> {
    let ip = sip_source.unwrap_or(address.ip());
    if address.port() == 0 || ip.is_unspecified() {
        return None;
    }
    Some(SocketAddr::new(ip, address.port()))
}
