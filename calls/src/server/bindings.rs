//! Which of a user's UEs a REGISTER or a PUBLISH is from. A UE that restarts comes back with another Contact, and is
//! then known by its client ID (TS 24.379 clause 7.3.3) or its instance ID (RFC 5626 section 4.1).

use super::Refusal;
use super::registry::{Device, Presence};
use crate::sip::Flow;
use crate::{Nanos, SECOND};

const MAX_DEVICES: usize = 4;

/// What a PUBLISH tells of the UE that sent it.
pub(super) struct Publisher<'a> {
    pub(super) flow: Flow,
    /// As [`Device::origin`].
    pub(super) origin: u64,
    pub(super) client_id: Option<&'a str>,
    /// It names an earlier publication.
    pub(super) is_refresh: bool,
}

impl Device {
    /// A UE may register over UDP and call over TCP, so the port does not count.
    pub(super) fn is_at(&self, flow: Flow) -> bool {
        self.is_mcptt && self.flow.peer.ip() == flow.peer.ip()
    }

    pub(super) fn has_client_id(&self, id: &str) -> bool {
        self.client_id.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(id))
    }

    fn is_same_ue(&self, other: &Self) -> bool {
        self.contact == other.contact
            || (self.instance.is_some() && self.instance == other.instance)
            || other.client_id.as_ref().is_some_and(|id| self.has_client_id(id))
    }

    fn follows(&self, old: &Self) -> bool {
        old.call_id_hash != self.call_id_hash || old.sequence <= self.sequence
    }
}

impl Presence {
    /// Adds, refreshes or removes one Contact.
    pub(super) fn bind(&mut self, now: Nanos, mut device: Device) -> Result<(), Refusal> {
        let is_in_order = self.devices.iter().all(|old| !old.is_same_ue(&device) || device.follows(old));
        Refusal::OutOfOrder.unless(is_in_order)?;
        if device.expires_at <= now {
            // Only by its Contact, as a UE that has restarted may remove its old one after it has bound the new.
            self.devices.retain(|old| old.contact != device.contact);
            return Ok(());
        }
        while let Some(index) = self.devices.iter().position(|old| old.is_same_ue(&device)) {
            let old = self.devices.remove(index);
            device.client_id = device.client_id.or(old.client_id);
            if device.is_mcptt {
                device.is_authorised |= old.is_authorised;
                device.settings = device.settings.or(old.settings);
            }
        }
        if self.devices.len() == MAX_DEVICES {
            // The limit is on authorised clients. A Contact that never said which client it is makes room.
            let oldest = self.devices.iter().position(|old| old.client_id.is_none());
            self.devices.remove(oldest.ok_or(Refusal::TooManyDevices)?);
        }
        self.devices.reserve_exact(1);
        self.devices.push(device);
        Ok(())
    }

    /// Each Contact that is registered, with the seconds that it has left.
    pub(super) fn contacts(&self, now: Nanos) -> Vec<(Box<[u8]>, u32)> {
        let mut contacts = Vec::new();
        for device in &self.devices {
            let seconds = (device.expires_at - now).div_ceil(SECOND) as u32;
            contacts.push((device.contact.clone(), seconds));
        }
        contacts
    }

    /// The index of the UE that has sent a PUBLISH. Where it came from counts for more than the client ID, which may
    /// still be bound to the Contact that the UE had before a restart. Of equals, it is the last to have registered.
    pub(super) fn find_publisher(&self, publisher: &Publisher<'_>) -> Option<usize> {
        let candidates = (0..self.devices.len()).filter(|&index| self.devices[index].is_at(publisher.flow));
        candidates.max_by_key(|&index| {
            let device = &self.devices[index];
            let id_fits = device.client_id.is_none() || publisher.client_id.is_none_or(|id| device.has_client_id(id));
            [
                device.origin == publisher.origin,
                device.flow.peer == publisher.flow.peer,
                id_fits,
                publisher.is_refresh && device.settings.is_some(),
            ]
        })
    }

    /// Gives a UE its client ID, and drops any Contact that had the ID before.
    pub(super) fn identify(&mut self, index: usize, client_id: &str) {
        self.devices[index].client_id = Some(client_id.into());
        let contact = self.devices[index].contact.clone();
        self.devices.retain(|device| device.contact == contact || !device.has_client_id(client_id));
    }
}
