//! A SIP user agent (RFC 3261): transactions, dialogs and session timers, for any number of UEs or for a server.
//!
//! The host gives the [`Agent`] each message and each timer, and gets back at most one [`Event`]. A request that is
//! answered at once and in the same way each time keeps no transaction (section 8.2.7), so a flood of them costs no
//! memory.

mod agent;
mod authentication;
mod connections;
mod dialog;
mod invitation;
mod prack;
mod remains;
mod requests;
mod responses;
mod session;
mod session_timer;
mod tools;
mod transaction;

use std::net::{IpAddr, SocketAddr};

pub use agent::Agent;
#[doc(hidden)]
pub use authentication::{Credentials, Sim};
#[doc(hidden)]
pub use connections::BrokenConnection;
pub use invitation::{AnswerMode, Invitation, Priorities};
pub(crate) use invitation::{FEATURE_TAGS, SERVICE};
#[doc(hidden)]
pub use prack::Reliability;
pub(crate) use requests::way_back;
pub(crate) use responses::MAX_RETRIES;

use crate::{MILLISECOND, Nanos, SECOND};

/// The timers and the password of a user agent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// T1, the estimate of the round-trip time. It is the first retransmission interval (RFC 3261 section 17).
    pub t1: Nanos,
    /// T2, the longest retransmission interval of a response, or of a request other than INVITE.
    pub t2: Nanos,
    /// The Session-Expires that we ask for. In seconds (RFC 4028). With zero we ask for no session timer, and still
    /// follow a peer's.
    pub session_expires: u32,
    /// The shortest session interval that we accept (Min-SE), in seconds.
    pub min_session_expires: u32,
    /// Whether we take on the refreshes of a session that we answer, where the caller leaves that open.
    pub refreshes: bool,
    /// For digest challenges. The user name is that of the From URI.
    pub password: Option<String>,
    /// A longer request goes by TCP, even on a flow of UDP (RFC 3261 section 18.1.1). In octets.
    #[doc(hidden)]
    pub max_udp: usize,
    /// Whether provisional responses are reliable.
    #[doc(hidden)]
    pub reliability: Reliability,
    /// Whole header lines for each request other than ACK and CANCEL.
    #[doc(hidden)]
    pub headers: Vec<String>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            t1: 500 * MILLISECOND,
            t2: 4 * SECOND,
            session_expires: 3600,
            min_session_expires: 90,
            refreshes: true,
            password: None,
            max_udp: usize::MAX,
            reliability: Reliability::Off,
            headers: Vec::new(),
        }
    }
}

impl Config {
    /// How long a transaction may last: 64 times T1, as for timers B, D, F, H, J, L and M.
    pub fn timeout(&self) -> Nanos {
        64 * self.t1
    }
}

/// The transport protocol of a [`Flow`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// UDP, over which transactions retransmit.
    Udp,
    /// TCP.
    Tcp {
        /// The peer's port for a new connection, if the present one has gone.
        listens_on: u16,
    },
}

/// The path between one of our ends and a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    /// The host's number for our end, such as a UE.
    pub local: u32,
    /// The peer's address and port.
    pub peer: SocketAddr,
    /// Whether the path is UDP or TCP.
    pub transport: Transport,
}

impl Flow {
    /// A flow to the address at which a peer listens.
    pub fn to(local: u32, peer: SocketAddr, tcp: bool) -> Self {
        let transport = if tcp { Transport::Tcp { listens_on: peer.port() } } else { Transport::Udp };
        Self { local, peer, transport }
    }

    pub(crate) fn is_tcp(&self) -> bool {
        self.transport != Transport::Udp
    }
}

/// A call's leg, or a request outside any. It is good until [`Notice::Ended`], and may then be used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionId(pub u32);

/// The clock, the sockets and the timers that an [`Agent`] runs on.
pub trait Host {
    /// The present time on a monotonic clock.
    fn now(&self) -> Nanos;

    /// Where our end listens.
    fn address(&self, local: u32) -> SocketAddr;

    /// Whether an address that a peer names may be used. If not, requests go to where its messages came from.
    fn may_send_to(&self, ip: IpAddr) -> bool;

    /// Sends one whole SIP message.
    fn send(&mut self, flow: &Flow, message: &[u8]);

    /// What was just sent is a retransmission, which was `due` then.
    fn repeated(&mut self, due: Nanos);

    /// When to call [`Agent::expire`], and whether that is for a retransmission.
    fn set_timer(&mut self, session: SessionId, next: Option<(bool, Nanos)>);

    /// Whether messages with this Call-ID come to this agent, where a host has several.
    fn owns(&self, _call_id: &[u8]) -> bool {
        true
    }

    /// Whether the connections of our end have TLS.
    #[doc(hidden)]
    fn uses_tls(&self, _local: u32) -> bool {
        false
    }

    /// What our end answers a challenge with, if not with [`Config::password`].
    #[doc(hidden)]
    fn credentials(&mut self, _local: u32) -> Option<Credentials<'_>> {
        None
    }

    /// Something has happened to a request of our end, for the host to count.
    #[doc(hidden)]
    fn tell(&mut self, _local: u32, _incident: Incident) {}
}

/// What can happen to a request on its way to a final response.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Incident {
    /// It goes by TCP, being longer than [`Config::max_udp`].
    TooLargeForUdp,
    /// The peer took no connection for it, so it goes by UDP after all.
    BackToUdp,
    /// We have answered a challenge.
    Challenged,
    /// We have no password or SIM for any of the challenge's algorithms.
    UnanswerableChallenge,
    /// We have refused an AKA challenge that was not made with the SIM's keys.
    WrongNetworkMac,
    /// We have refused an AKA challenge for its sequence number, and asked the network to resynchronise.
    OldSequenceNumber,
}

/// Our Contact. The address is the host's.
#[derive(Clone, Copy, Debug)]
pub struct Contact<'a> {
    /// The user part of the URI.
    pub user: &'a [u8],
    /// Header parameters such as feature tags, each with its leading semicolon.
    pub parameters: &'a str,
}

/// A request outside any dialog.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// Where the request is sent.
    pub flow: Flow,
    /// The Request-URI.
    pub uri: &'a [u8],
    /// The URI of the From header.
    pub from: &'a [u8],
    /// The URI of the To header.
    pub to: &'a [u8],
    /// The Contact, which only an INVITE, an UPDATE or a REGISTER carries.
    pub contact: Contact<'a>,
    /// The value of a Route header, or empty.
    pub route: &'a [u8],
    /// The Call-ID and the CSeq, for a request that follows earlier ones.
    pub series: Option<(u64, u32)>,
}

/// What a message or a timer asks of the agent's owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A REGISTER or PUBLISH, for [`Agent::reply`].
    Request,
    /// A new call, for [`Agent::reply`] or [`Agent::open`].
    Invite,
    /// Something has happened in a session. The number is the one that the session's owner gave it.
    Session(u32, Notice),
}

/// What has happened in a session. Where a message caused it, that message has the details.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// A provisional response to the first INVITE, other than 100.
    Progress,
    /// A 2xx for our first INVITE has come, and has been acknowledged.
    Answered,
    /// The ACK for a 2xx of ours, to the first INVITE or to a re-INVITE. If that had no offer, the ACK has the answer
    /// to ours, and always comes before the next [`Notice::Reinvite`]. If it had one, a re-INVITE that overtakes the
    /// ACK stands in for it.
    Confirmed,
    /// The peer has sent a re-INVITE, which waits for [`Agent::respond`].
    Reinvite,
    /// The final response to a re-INVITE of ours. The call goes on either way.
    Changed,
    /// The session needs a refresh, and the peer takes no UPDATE, so the owner must send a re-INVITE.
    RefreshDue,
    /// The peer has sent an INFO, which has already been answered.
    Info,
    /// The session is over. This is its last notice.
    Ended(Ending),
}

/// Why a session has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// The final response to a request outside a dialog, or the failure of the first INVITE.
    Response,
    /// The first request timed out (timer B or F).
    NoResponse,
    /// The caller sent CANCEL before we answered.
    Cancelled,
    /// The peer sent BYE.
    Bye,
    /// No ACK or no refresh came, or the peer no longer knows the dialog.
    Lost,
    /// What [`Agent::hang_up`] began is done.
    HungUp {
        /// Whether the peer responded or sent its ACK before the transaction timed out.
        acknowledged: bool,
    },
}
