//! User IDs, group IDs and SSRCs. Those of emulated UEs follow from their numbers, and other people's are listed.

use std::collections::HashMap;
use std::sync::Arc;

use arrayvec::ArrayVec;
use mcptt_calls::User;

/// Floor control has no room for a longer one.
pub(crate) type Id = ArrayVec<u8, 255>;

const USER_PREFIX: &[u8] = b"sip:ue";
const DOMAIN: &[u8] = b"@mcptt.test";
const FIRST_SSRC: u32 = 0x4D00_0000;
/// A [`User`] below this is a UE's number, in this process or in another one like it.
const FIRST_LISTED: u32 = 1 << 31;
const MAX_LISTED: usize = 65_536;

/// The IDs that a profile gives to its first UEs and groups, in place of the numbered ones.
#[derive(Debug, Default)]
pub(crate) struct GivenIds {
    /// The number of the run's first UE.
    first_user: u32,
    users: Vec<String>,
    /// The way back from `users`.
    by_id: HashMap<Box<[u8]>, User>,
    groups: Vec<String>,
}

impl GivenIds {
    /// No ID is too long, and none is there twice.
    pub(crate) fn new(first_user: u32, users: Vec<String>, groups: Vec<String>) -> Self {
        let by_id = (first_user..).zip(&users).map(|(number, id)| (id.as_bytes().into(), User(number))).collect();
        Self { first_user, users, by_id, groups }
    }

    pub(crate) fn users(&self) -> &[String] {
        &self.users
    }

    pub(crate) fn groups(&self) -> &[String] {
        &self.groups
    }

    /// By the group's number among those of all workloads.
    pub(crate) fn of_group(&self, number: u32) -> Option<Id> {
        Some(self.groups.get(number as usize)?.bytes().collect())
    }

    fn of_user(&self, user: User) -> Option<&str> {
        Some(self.users.get(user.0.checked_sub(self.first_user)? as usize)?)
    }
}

#[derive(Default)]
pub(crate) struct Directory {
    given: Arc<GivenIds>,
    /// The IDs of other people, from [`FIRST_LISTED`] on.
    listed: Vec<Box<[u8]>>,
    /// The way back from `listed`.
    by_id: HashMap<Box<[u8]>, User>,
}

impl Directory {
    pub(crate) fn new(given: Arc<GivenIds>) -> Self {
        Self { given, ..Self::default() }
    }

    /// The UE with this ID, in this process or in another one like it.
    pub(crate) fn emulated_user(&self, id: &[u8]) -> Option<User> {
        if let Some(&user) = self.given.by_id.get(id) {
            return Some(user);
        }
        numbered_user(id).filter(|&user| self.given.of_user(user).is_none())
    }

    /// Somebody else who has been listed with this ID.
    pub(crate) fn stranger(&self, id: &[u8]) -> Option<User> {
        self.by_id.get(id).copied()
    }

    /// Lists the ID as somebody else's, even if a UE of ours has it too. `None` as for `find`.
    pub(crate) fn find_stranger(&mut self, id: &[u8]) -> Option<User> {
        if let Some(user) = self.stranger(id) {
            return Some(user);
        }
        let is_valid = !id.is_empty() && Id::try_from(id).is_ok();
        if !is_valid || self.listed.len() == MAX_LISTED {
            return None;
        }
        let user = User(FIRST_LISTED + self.listed.len() as u32);
        self.listed.push(id.into());
        self.by_id.insert(id.into(), user);
        Some(user)
    }
}

impl mcptt_calls::Directory for Directory {
    type Id = Id;

    /// `None` if the ID is too long, or is new and the list is full.
    fn find(&mut self, id: &[u8]) -> Option<User> {
        self.emulated_user(id).or_else(|| self.find_stranger(id))
    }

    fn id(&self, user: User) -> Id {
        if let Some(index) = user.0.checked_sub(FIRST_LISTED) {
            return self.listed[index as usize].iter().copied().collect();
        }
        match self.given.of_user(user) {
            Some(id) => id.bytes().collect(),
            None => numbered(&[USER_PREFIX], user.0),
        }
    }
}

/// The number in an ID such as `sip:ue7@mcptt.test`.
pub(crate) fn numbered_user(id: &[u8]) -> Option<User> {
    let digits = id.strip_prefix(USER_PREFIX)?.strip_suffix(DOMAIN)?;
    // With a leading zero, it is somebody else's ID.
    if !matches!(digits, [b'0'] | [b'1'..=b'9', ..]) {
        return None;
    }
    let mut number: u32 = 0;
    for &digit in digits {
        let value = char::from(digit).to_digit(10)?;
        number = number.checked_mul(10)?.checked_add(value)?;
    }
    if number < FIRST_LISTED { Some(User(number)) } else { None }
}

pub(crate) fn group_id(workload: &str, number: u32) -> Id {
    numbered(&[b"sip:", workload.as_bytes()], number)
}

/// A UE has one SSRC in private calls and another in its group.
pub(crate) fn ssrc(user: User, in_group: bool) -> u32 {
    FIRST_SSRC.wrapping_add(2 * user.0 + u32::from(in_group))
}

pub(crate) fn ssrc_owner(ssrc: u32) -> User {
    User(ssrc.wrapping_sub(FIRST_SSRC) / 2)
}

fn numbered(prefix: &[&[u8]], number: u32) -> Id {
    let mut id = Id::new();
    let mut digits = itoa::Buffer::new();
    let suffix = [digits.format(number).as_bytes(), DOMAIN];
    for part in prefix.iter().chain(&suffix) {
        id.try_extend_from_slice(part).expect("prefixes are short constants");
    }
    id
}
