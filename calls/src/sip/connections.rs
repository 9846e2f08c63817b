//! Requests that are under way on a connection, and what becomes of them when it breaks.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use super::session::Session;
use super::{Agent, Host, SessionId};

/// A connection that has ended, or could not be made.
#[derive(Clone, Copy, Debug)]
pub struct BrokenConnection {
    /// The peer's address and port.
    pub peer: SocketAddr,
    /// Our end, or `None` if all our ends shared it.
    pub local: Option<u32>,
    /// A new one would fail in the same way, as with a wrong certificate.
    pub is_final: bool,
}

/// The sessions that have a request under way on a connection, by peer and then by our end.
#[derive(Debug, Default)]
pub(super) struct AtRisk(BTreeSet<(IpAddr, u32, u32)>);

impl AtRisk {
    /// Called after each event of a session.
    pub(super) fn follow(&mut self, id: SessionId, session: &mut Session) {
        let client = session.clients.iter().find(|client| client.depends_on_connection());
        let peer = client.map(|client| client.flow.peer.ip());
        if peer == session.at_risk_with {
            return;
        }
        let local = session.flow.local;
        if let Some(old) = std::mem::replace(&mut session.at_risk_with, peer) {
            self.0.remove(&(old, local, id.0));
        }
        if let Some(new) = peer {
            self.0.insert((new, local, id.0));
        }
    }
}

impl Agent {
    /// Has the requests that the connection may have lost sent again, on a new one. The timers do that, and they also
    /// end the requests that cannot be sent.
    #[doc(hidden)]
    pub fn on_broken_connection(&mut self, host: &mut impl Host, broken: BrokenConnection) {
        let ip = broken.peer.ip();
        let first = (ip, broken.local.unwrap_or(0), 0);
        let last = (ip, broken.local.unwrap_or(u32::MAX), u32::MAX);
        for &(_, _, id) in self.at_risk.0.range(first..=last) {
            let session = &mut self.sessions[id as usize];
            for client in session.clients.iter_mut() {
                client.on_broken_connection(host.now(), broken.peer, broken.is_final);
            }
            host.set_timer(SessionId(id), session.deadline());
        }
    }
}
