//! The user list: who there is, and what each may do.

use crate::subscribers::{Cells, Row, Subscriber, Subscribers, canonical};

/// What a user is authorised to do. The default allows everything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rights {
    /// May make private calls.
    pub call: bool,
    /// May receive private calls.
    pub be_called: bool,
    /// May ask for automatic commencement.
    pub automatic: bool,
    /// May ask for manual commencement.
    pub manual: bool,
    /// May force the callee's UE to answer by itself.
    pub force_answer: bool,
    /// May make emergency calls, and cancel an emergency.
    pub emergency: bool,
    /// May raise an emergency alert.
    pub alert: bool,
    /// The highest floor priority that the user gets.
    pub priority: u8,
}

impl Default for Rights {
    fn default() -> Self {
        Self {
            call: true,
            be_called: true,
            automatic: true,
            manual: true,
            force_answer: true,
            emergency: true,
            alert: true,
            priority: u8::MAX,
        }
    }
}

/// An entry of the user list.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct User {
    /// The digest password. Empty where the SIP core has done the authentication.
    pub password: String,
    /// What the user is authorised to do.
    pub rights: Rights,
    /// The client ID of the only UE that takes the user's private calls.
    pub designated: Option<String>,
    /// The mission critical organisation, which the callee is told with an emergency alert.
    pub organisation: Option<String>,
}

/// The user list of an MCPTT system.
#[derive(Debug, Default)]
pub struct Users {
    subscribers: Subscribers,
    /// One for each row of `subscribers`.
    users: Vec<User>,
}

/// A user who has been found in the list.
pub(super) struct Listed<'a> {
    /// The MCPTT ID, as `canonical` gives it.
    pub(super) id: String,
    pub(super) user: &'a User,
    pub(super) subscriber: Subscriber<'a>,
}

impl Users {
    /// Adds a user. `id` may have one range in it, as in `sip:ue{0..999}@example.org`, and then `public_id` needs one
    /// of the same length. A user's own entry goes before a range, and a later range before an earlier one. An error is
    /// the cause. It repeats neither ID, as a slipped cell of a list can put a password there.
    pub fn add(&mut self, id: &str, public_id: Option<&str>, user: User) -> Result<(), String> {
        self.add_row(Row::read(Cells { user_id: id, public_id, ..Cells::default() })?, user)
    }

    /// As `add`, with a private identity, SIM keys, or a password that goes before that of `user`.
    #[doc(hidden)]
    pub fn add_row(&mut self, row: Row, user: User) -> Result<(), String> {
        self.subscribers.add(row)?;
        self.users.push(user);
        Ok(())
    }

    /// All these subscribers, with what they have in common.
    #[doc(hidden)]
    pub fn of(subscribers: Subscribers, user: &User) -> Self {
        Self { users: vec![user.clone(); subscribers.rows().len()], subscribers }
    }

    /// Whether no user has been added.
    pub fn is_empty(&self) -> bool {
        self.users.is_empty()
    }

    /// By MCPTT ID, as `canonical` gives it.
    pub(super) fn get(&self, id: &str) -> Option<&User> {
        self.users.get(self.subscribers.with_user_id(id)?.row)
    }

    /// The user with this public user identity.
    pub(super) fn behind(&self, uri: &[u8]) -> Option<Listed<'_>> {
        let id = self.subscribers.user_id_behind(canonical(uri)?)?;
        let position = self.subscribers.with_user_id(&id)?;
        Some(Listed { id, user: &self.users[position.row], subscriber: self.subscribers.at(position) })
    }
}
