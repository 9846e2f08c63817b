//! The keys of `[private_calls]` that bring in other people's UEs.

use std::net::SocketAddr;

use mcptt_codec::monp::PORT;
use mcptt_settings::{Settings, parse};

use super::workloads::read_shares;

const KEY: &str = "private_calls.callees";

#[derive(Clone, Debug, Default)]
pub(crate) struct Outsiders {
    /// Each one's user ID and MONP address.
    pub(crate) callees: Vec<(String, SocketAddr)>,
    /// Whether a UE that is not listed may call us.
    pub(crate) answers: bool,
    /// The shares of their calls in which we withhold the ACCEPT, the ACCEPT ACK and the RELEASE ACK.
    pub(crate) withhold: [f64; 3],
}

impl Outsiders {
    pub(super) fn read(settings: &mut Settings) -> Self {
        let (text, mut callees) = (settings.get(KEY, "ues", |text| Ok(text.to_owned())), Vec::new());
        let mut ids = std::collections::HashSet::new();
        let mut add = |id: &str, address: &str| match parse::address(PORT)(address)? {
            _ if id.is_empty() || id.len() > 255 => Err("a user ID has 1 to 255 octets".to_owned()),
            _ if ids.len() == 10_000 => Err("there are more than 10,000 callees".to_owned()),
            _ if !ids.insert(id.to_owned()) => Err(format!("{id} is listed twice")),
            address => {
                callees.push((id.to_owned(), address));
                Ok(())
            }
        };
        let result = match (text.as_str(), text.rsplit_once('=').filter(|(id, _)| id.contains(':'))) {
            ("ues", _) => Ok(()),
            (_, Some((id, address))) => add(id.trim(), address.trim()),
            (path, None) => mcptt_settings::read_table(&settings.locate(KEY, path), &["user_id", "address"], |row| {
                let cell = |name: &str| {
                    row.iter().find(|cell| cell.0 == name).map(|cell| cell.1).ok_or(format!("{name} is empty"))
                };
                add(cell("user_id")?, cell("address")?)
            }),
        };
        result.unwrap_or_else(|cause| settings.reject(KEY, cause));
        let [accept] = read_shares(settings, "private_calls", ["withhold_accept"]);
        let [accept_ack, release_ack] =
            read_shares(settings, "private_calls", ["withhold_accept_ack", "withhold_release_ack"]);
        let answers = settings.get("private_calls.answer_others", "false", parse::boolean);
        Self { callees, answers, withhold: [accept, accept_ack, release_ack] }
    }

    pub(crate) fn are_there(&self) -> bool {
        self.answers || !self.callees.is_empty()
    }
}
