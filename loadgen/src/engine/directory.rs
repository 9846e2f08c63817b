//! The user IDs, group IDs and SSRCs of emulated UEs, which all follow from their numbers.

use arrayvec::ArrayVec;
use mcptt_calls::User;

pub(super) type Id = ArrayVec<u8, 48>;

const USER_PREFIX: &[u8] = b"sip:ue";
const DOMAIN: &[u8] = b"@mcptt.test";
const FIRST_SSRC: u32 = 0x4D00_0000;

/// A [`User`] is the UE's number among all lanes.
pub(super) struct Directory;

impl mcptt_calls::Directory for Directory {
    type Id = Id;

    fn find(&mut self, id: &[u8]) -> Option<User> {
        find_user(id)
    }

    fn id(&self, user: User) -> Id {
        user_id(user)
    }
}

pub(super) fn user_id(user: User) -> Id {
    numbered(USER_PREFIX, user.0)
}

pub(super) fn find_user(id: &[u8]) -> Option<User> {
    str::from_utf8(id.strip_prefix(USER_PREFIX)?.strip_suffix(DOMAIN)?).ok()?.parse().ok().map(User)
}

pub(super) fn group_id(workload: &str, number: u32) -> Id {
    let prefix: Id = b"sip:".iter().chain(workload.as_bytes()).copied().collect();
    numbered(&prefix, number)
}

/// A UE has one SSRC in private calls and another in its group.
pub(super) fn ssrc(user: User, in_group: bool) -> u32 {
    FIRST_SSRC + 2 * user.0 + u32::from(in_group)
}

pub(super) fn ssrc_owner(ssrc: u32) -> Option<User> {
    Some(User(ssrc.checked_sub(FIRST_SSRC)? / 2))
}

fn numbered(prefix: &[u8], number: u32) -> Id {
    let mut id = Id::new();
    for part in [prefix, itoa::Buffer::new().format(number).as_bytes(), DOMAIN] {
        id.try_extend_from_slice(part).expect("prefixes are short constants");
    }
    id
}
