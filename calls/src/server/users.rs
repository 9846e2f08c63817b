//! The user list: who there is, and what each may do. A range of users takes no more memory than one.

use std::ops::RangeInclusive;

use foldhash::HashMap;
use mcptt_codec::sip::Uri;

/// What a floor control message has room for.
const MAX_ID: usize = 255;
/// Each request looks through them all.
const MAX_RANGES: usize = 1000;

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

#[derive(Debug)]
struct Range {
    prefix: String,
    suffix: String,
    numbers: RangeInclusive<u32>,
    /// Numbers have leading zeros up to this many digits.
    width: usize,
    user: usize,
}

/// The user list of an MCPTT system.
#[derive(Debug, Default)]
pub struct Users {
    users: Vec<User>,
    by_id: HashMap<Box<str>, usize>,
    ranges: Vec<Range>,
    /// From a public user identity to its MCPTT ID, where the two differ.
    aliases: HashMap<Box<str>, Box<str>>,
}

impl Users {
    /// Adds a user. `id` may have one range in it, as in `sip:ue{0..999}@example.org`. A user's own entry goes before a
    /// range, and a later range before an earlier one. An error is the cause. It repeats neither ID, as a slipped cell
    /// of a list can put a password there.
    pub fn add(&mut self, id: &str, public_id: Option<&str>, user: User) -> Result<(), String> {
        let id = read_id("user ID", id)?;
        let public_id = public_id.map(|public_id| read_id("public ID", public_id)).transpose()?;
        match id.split_once('{') {
            Some(_) if public_id.is_some() => return Err("a range cannot have a public ID".to_owned()),
            Some((prefix, rest)) => self.add_range(prefix, rest)?,
            None => self.add_one(id, public_id)?,
        }
        self.users.push(user);
        Ok(())
    }

    fn add_range(&mut self, prefix: &str, rest: &str) -> Result<(), String> {
        if self.ranges.len() == MAX_RANGES {
            return Err(format!("there are more ranges than the limit of {MAX_RANGES}"));
        }
        let range = Range::parse(prefix, rest, self.users.len());
        self.ranges.push(range.ok_or("the user ID has no rising range such as {0..999}")?);
        Ok(())
    }

    fn add_one(&mut self, id: String, public_id: Option<String>) -> Result<(), String> {
        if self.by_id.contains_key(id.as_str()) {
            return Err("the user ID is listed twice".to_owned());
        }
        if let Some(public_id) = public_id {
            if self.aliases.contains_key(public_id.as_str()) {
                return Err("another user has this public ID too".to_owned());
            }
            self.aliases.insert(public_id.into(), id.as_str().into());
        }
        self.by_id.insert(id.into(), self.users.len());
        Ok(())
    }

    /// Whether no user has been added.
    pub fn is_empty(&self) -> bool {
        self.users.is_empty()
    }

    /// By MCPTT ID, as `canonical` gives it.
    pub(super) fn get(&self, id: &str) -> Option<&User> {
        if let Some(&index) = self.by_id.get(id) {
            return self.users.get(index);
        }
        let range = self.ranges.iter().rfind(|range| range.has(id))?;
        self.users.get(range.user)
    }

    /// The user with this public user identity, and its MCPTT ID.
    pub(super) fn behind(&self, uri: &[u8]) -> Option<(String, &User)> {
        let public_id = canonical(uri)?;
        let id = self.aliases.get(public_id.as_str()).map_or(public_id, |id| id.to_string());
        let user = self.get(&id)?;
        Some((id, user))
    }
}

impl Range {
    fn parse(prefix: &str, rest: &str, user: usize) -> Option<Self> {
        let (numbers, suffix) = rest.split_once('}')?;
        let (first, last) = numbers.split_once("..")?;
        let numbers: RangeInclusive<u32> = first.parse().ok()?..=last.parse().ok()?;
        if numbers.is_empty() || suffix.contains('{') {
            return None;
        }
        let width = if first.starts_with('0') { first.len() } else { 1 };
        Some(Self { prefix: prefix.to_owned(), suffix: suffix.to_owned(), numbers, width, user })
    }

    fn has(&self, id: &str) -> bool {
        let Some(rest) = id.strip_prefix(&self.prefix) else { return false };
        let Some(digits) = rest.strip_suffix(&self.suffix) else { return false };
        let has_right_width = digits.len() == self.width || (digits.len() > self.width && !digits.starts_with('0'));
        // `parse` would accept a sign.
        if !has_right_width || digits.starts_with('+') {
            return false;
        }
        digits.parse().is_ok_and(|number| self.numbers.contains(&number))
    }
}

fn read_id(what: &str, id: &str) -> Result<String, String> {
    canonical(id.as_bytes())
        .ok_or_else(|| format!("the {what} is not a URI such as sip:alice@example.org, of at most {MAX_ID} octets"))
}

/// The form in which IDs are compared: without port and parameters, and with the host in lower case.
pub(super) fn canonical(uri: &[u8]) -> Option<String> {
    let uri = Uri::parse(uri).filter(|uri| !uri.user.is_empty())?;
    let mut id = [b"sip:", uri.user, b"@", uri.host].concat();
    let host = id.len() - uri.host.len();
    id[host..].make_ascii_lowercase();
    String::from_utf8(id).ok().filter(|id| id.len() <= MAX_ID)
}
