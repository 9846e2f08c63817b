//! User IDs, group IDs and SSRCs. Those of emulated UEs follow from their numbers, and other people's are listed.

use std::collections::HashMap;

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

#[derive(Default)]
pub(crate) struct Directory {
    /// The IDs of other people, from [`FIRST_LISTED`] on.
    listed: Vec<Box<[u8]>>,
    /// The way back from `listed`.
    by_id: HashMap<Box<[u8]>, User>,
}

impl mcptt_calls::Directory for Directory {
    type Id = Id;

    /// `None` if the ID is too long, or is new and the list is full.
    fn find(&mut self, id: &[u8]) -> Option<User> {
        if let Some(user) = numbered_user(id) {
            return Some(user);
        }
        if let Some(&user) = self.by_id.get(id) {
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

    fn id(&self, user: User) -> Id {
        match user.0.checked_sub(FIRST_LISTED) {
            Some(index) => self.listed[index as usize].iter().copied().collect(),
            None => user_id(user),
        }
    }
}

/// Of an emulated UE.
pub(crate) fn user_id(user: User) -> Id {
    numbered(&[USER_PREFIX], user.0)
}

/// The emulated UE with this ID.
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
