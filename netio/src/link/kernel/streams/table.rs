//! A worker's connections: how one is found, and how much memory they hold.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

use slab::Slab;

use super::connection::Connection;
use crate::{Envelope, SocketId};

/// For the buffers of all connections together.
const MAX_HELD: usize = 64 << 20;
/// Each connection adds this to `MAX_HELD`, so that all may have a request waiting for the handshake.
const ALLOWANCE: usize = 8 << 10;

/// Who opened a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Accepted,
    /// We did, for this owner or for everyone at the address.
    Ours(Option<u32>),
}

impl Origin {
    pub(super) fn owner(self) -> Option<u32> {
        match self {
            Self::Accepted => None,
            Self::Ours(owner) => owner,
        }
    }
}

/// What tells a connection from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    /// The UDP socket that it belongs to.
    pub(super) socket: SocketId,
    pub(super) origin: Origin,
    pub(super) local: IpAddr,
    pub(super) peer: SocketAddr,
}

impl Key {
    pub(super) fn ours(local: IpAddr, envelope: &Envelope, owner: Option<u32>) -> Self {
        let peer = SocketAddr::new(envelope.destination.ip(), envelope.destination.port());
        Self { socket: envelope.socket, origin: Origin::Ours(owner), local, peer }
    }
}

/// Names one connection, and never a later one in its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Id {
    pub(super) slot: usize,
    serial: u64,
}

#[derive(Debug)]
struct Entry {
    serial: u64,
    /// What it adds to `Table::held`.
    counted: usize,
    /// In a box, so that the slab has little to copy when it grows.
    connection: Box<Connection>,
}

#[derive(Debug, Default)]
pub(super) struct Table {
    entries: Slab<Entry>,
    /// A tree, because a large hash table would hold up the voice while it grows.
    by_key: BTreeMap<Key, Id>,
    /// Oldest first. Some may have gone or sent a message since.
    newcomers: VecDeque<Id>,
    added: u64,
    held: usize,
}

impl Table {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn insert(&mut self, connection: Connection) -> Id {
        self.added += 1;
        let id = Id { slot: self.entries.vacant_key(), serial: self.added };
        if self.newcomers.len() > 2 * self.entries.len() {
            self.newcomers.retain(|&id| is_newcomer(&self.entries, id));
        }
        if connection.is_newcomer {
            self.newcomers.push_back(id);
        }
        self.by_key.insert(connection.key, id);
        self.entries.insert(Entry { serial: id.serial, counted: 0, connection: Box::new(connection) });
        id
    }

    pub(super) fn find(&self, key: &Key) -> Option<Id> {
        self.by_key.get(key).copied()
    }

    pub(super) fn in_slot(&self, slot: usize) -> Option<Id> {
        Some(Id { slot, serial: self.entries.get(slot)?.serial })
    }

    pub(super) fn get_mut(&mut self, id: Id) -> Option<&mut Connection> {
        let entry = self.entries.get_mut(id.slot)?;
        (entry.serial == id.serial).then_some(&mut entry.connection)
    }

    /// From now on `find` misses it, so that another can take its key.
    pub(super) fn unlist(&mut self, id: Id) {
        let Some(connection) = self.get_mut(id) else { return };
        let key = connection.key;
        if self.find(&key) == Some(id) {
            self.by_key.remove(&key);
        }
    }

    pub(super) fn remove(&mut self, id: Id) -> Option<Box<Connection>> {
        self.get_mut(id)?;
        self.unlist(id);
        let entry = self.entries.remove(id.slot);
        self.held -= entry.counted;
        Some(entry.connection)
    }

    /// The oldest connection that has never sent a whole message. The caller must remove it.
    pub(super) fn pop_newcomer(&mut self) -> Option<Id> {
        while let Some(id) = self.newcomers.pop_front() {
            if is_newcomer(&self.entries, id) {
                return Some(id);
            }
        }
        None
    }

    /// Counts a connection's buffers anew. If all together hold too much, returns the one that holds the most.
    pub(super) fn recount(&mut self, id: Id) -> Option<Id> {
        let held = self.get_mut(id)?.held();
        let entry = &mut self.entries[id.slot];
        debug_assert!(entry.counted <= self.held, "the total includes every connection");
        self.held = self.held - entry.counted + held;
        entry.counted = held;
        if self.held <= MAX_HELD + ALLOWANCE * self.entries.len() {
            return None;
        }
        let (slot, _) = self.entries.iter().max_by_key(|(_, entry)| entry.counted)?;
        self.in_slot(slot)
    }
}

fn is_newcomer(entries: &Slab<Entry>, id: Id) -> bool {
    entries.get(id.slot).is_some_and(|entry| entry.serial == id.serial && entry.connection.is_newcomer)
}

#[cfg(test)]
mod tests {
    use super::super::connection::Layer;
    use super::*;

    fn add(table: &mut Table, owner: u32, unsent: usize) -> Id {
        let envelope = Envelope::new(SocketId(0), "127.0.0.1:5061".parse().unwrap());
        let key = Key::ours(envelope.destination.ip(), &envelope, Some(owner));
        let mut connection = Connection::new(key, Layer::Plain, 0);
        connection.unsent.reserve_exact(unsent);
        table.insert(connection)
    }

    #[test]
    fn a_storm_of_requests_is_within_the_limit() {
        let mut table = Table::default();
        for owner in 0..100_000 {
            let id = add(&mut table, owner, 2048);
            assert_eq!(table.recount(id), None);
        }
    }

    #[test]
    fn past_the_limit_the_largest_must_go() {
        let mut table = Table::default();
        let largest = add(&mut table, 0, 40 << 20);
        assert_eq!(table.recount(largest), None);
        let last = add(&mut table, 1, 30 << 20);
        assert_eq!(table.recount(last), Some(largest));
        table.remove(largest);
        assert_eq!(table.recount(last), None);
        assert_eq!(add(&mut table, 2, 0).slot, largest.slot);
        assert!(table.get_mut(largest).is_none(), "an old id does not name the slot's new connection");
    }
}
