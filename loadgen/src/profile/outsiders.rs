//! The keys of `[private_calls]` that bring in other people's UEs.

use std::collections::HashSet;
use std::net::SocketAddr;

use mcptt_codec::monp::PORT;
use mcptt_settings::hosts::{Hosts, name_and_port};
use mcptt_settings::list::{Column, List, MCPTT_ID_NAMES, with_sip_scheme};
use mcptt_settings::{Settings, kind, parse};

use super::workloads::read_shares;

const KEY: &str = "private_calls.callees";
const MAX_CALLEES: usize = 10_000;
const CALLEES: List<'_> = List::new(&[
    Column::required("user_id", |cell| !cell.is_empty() && !cell.contains(' ')).also_named(MCPTT_ID_NAMES),
    Column::required("address", |cell| parse::address(PORT)(cell).is_ok() || name_and_port(cell).is_some()),
]);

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
        let callees = read_callees(settings);
        let [accept] = read_shares(settings, "private_calls", ["withhold_accept"]);
        let [accept_ack, release_ack] =
            read_shares(settings, "private_calls", ["withhold_accept_ack", "withhold_release_ack"]);
        let answers = settings.read("private_calls.answer_others", "false", kind::boolean());
        Self { callees, answers, withhold: [accept, accept_ack, release_ack] }
    }

    pub(crate) fn are_there(&self) -> bool {
        self.answers || !self.callees.is_empty()
    }
}

/// The key holds `ues`, one callee as `ID=ADDRESS`, or the path of a list.
fn read_callees(settings: &mut Settings) -> Vec<(String, SocketAddr)> {
    let text = settings.read(KEY, "ues", kind::text());
    if text == "ues" {
        return Vec::new();
    }
    let hosts = Hosts::beside(settings, "ues.first_address");
    let Some((id, address)) = text.rsplit_once('=').filter(|(id, _)| id.contains(':')) else {
        return read_list(settings, &text, hosts);
    };
    let id = id.trim();
    match check_id(id).and_then(|()| hosts.address(PORT)(address.trim())) {
        Ok(address) => vec![(id.to_owned(), address)],
        Err(cause) => {
            settings.reject(KEY, cause);
            Vec::new()
        }
    }
}

fn read_list(settings: &mut Settings, path: &str, hosts: Hosts) -> Vec<(String, SocketAddr)> {
    let mut callees = Vec::new();
    let mut ids = HashSet::new();
    let mut has_added_scheme = false;
    CALLEES.read(settings, KEY, path, |row| {
        let written = row.require("user_id")?;
        let id = with_sip_scheme(written).into_owned();
        has_added_scheme |= id != written;
        check_id(&id)?;
        let address = hosts.address(PORT)(row.require("address")?).map_err(|_| {
            format!("address must be an IP address or a known host, with or without a port, as in 127.0.0.2:{PORT}")
        })?;
        if callees.len() == MAX_CALLEES {
            return Err("there are more than 10,000 callees".to_owned());
        }
        if !ids.insert(id.clone()) {
            return Err("the user ID is listed twice".to_owned());
        }
        callees.push((id, address));
        Ok(())
    });
    // MONP carries the ID as it stands, so the callee sees the difference.
    if has_added_scheme {
        settings.note(KEY, "IDs such as bob@example.org are called as sip:bob@example.org");
    }
    callees
}

fn check_id(id: &str) -> Result<(), String> {
    if id.is_empty() || id.len() > 255 {
        return Err("a user ID has 1 to 255 octets".to_owned());
    }
    Ok(())
}
