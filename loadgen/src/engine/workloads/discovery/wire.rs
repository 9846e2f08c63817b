//! The discovery messages of one UE.

use mcptt_calls::Directory;
use mcptt_calls::discovery::{Config, Discoverer};
use mcptt_codec::discovery::{Header, Kind, Message};
use mcptt_netio::MILLISECOND;

use crate::engine::net::{Network, Turn};
use crate::model::{Channel, UeId};

/// Whether it is a request for the UE's user, or for its group.
pub(super) fn asks_for(net: &Network, message: &Message<'_>, ue: UeId) -> bool {
    let own = match message.header.kind {
        Kind::UserRequest => Some(net.user_id(ue)),
        Kind::GroupRequest => net.groups.id(Channel::Discovery, ue),
        _ => None,
    };
    own.is_some_and(|own| message.targets().any(|target| target == &own[..]))
}

/// Into the turn's buffer.
pub(super) fn write(
    turn: &mut Turn<'_>,
    config: &Config,
    machine: &Discoverer,
    ue: UeId,
    kind: Kind,
    transaction: u16,
) {
    let header = Header {
        kind,
        transaction,
        layer_2_id: machine.layer_2_id(),
        lifetime_ms: (config.lifetime / MILLISECOND) as u32,
        address: turn.net.address(Channel::Discovery, ue).ip(),
        user: &turn.net.user_id(ue),
    };
    let users = if kind == Kind::UserRequest { machine.missing() } else { &[] };
    let group = if kind == Kind::GroupRequest { turn.net.groups.id(Channel::Discovery, ue) } else { None };
    let targets = users.iter().map(|&user| turn.net.directory.id(user)).chain(group);
    header.write(targets, turn.buffer).expect("our IDs are short, and each kind has its targets");
}
