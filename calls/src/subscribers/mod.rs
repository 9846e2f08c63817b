//! An operator's subscribers, as both a server and the UEs know them. A range of users takes no more memory than one.

mod pattern;
mod row;

use std::fmt;

use foldhash::HashMap;
use mcptt_codec::sip::Uri;
pub use pattern::Pattern;
pub use row::{Cells, Row, Subscriber};

/// What a floor control message has room for.
const MAX_ID: usize = 255;
/// Each request looks through them all.
const MAX_RANGES: usize = 1000;

/// Where a user stands in a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// The row, from 0.
    pub row: usize,
    /// The place in the row's range.
    place: u64,
}

/// From one kind of ID, as `canonical` gives it, to the rows.
#[derive(Clone, Default)]
struct Index {
    singles: HashMap<Box<str>, usize>,
    ranges: Vec<(Pattern, usize)>,
}

impl Index {
    /// A user's own row goes before a range, and a later range before an earlier one.
    fn find(&self, id: &str) -> Option<Position> {
        if let Some(&row) = self.singles.get(id) {
            return Some(Position { row, place: 0 });
        }
        for (range, row) in self.ranges.iter().rev() {
            if let Some(place) = range.place_of(id) {
                return Some(Position { row: *row, place });
            }
        }
        None
    }

    fn has_row_for(&self, key: &Pattern) -> bool {
        key.count().is_none() && self.singles.contains_key(key.text())
    }

    /// Ranges are compared by their ends, which finds any overlap between two that differ only in their numbers.
    fn overlaps(&self, key: &Pattern) -> bool {
        if self.find(&key.at(0)).is_some() || self.find(&key.last()).is_some() {
            return true;
        }
        if key.count().is_none() {
            return false;
        }
        let is_in_key = |id: &str| key.place_of(id).is_some();
        self.ranges.iter().any(|(range, _)| is_in_key(&range.at(0)) || is_in_key(&range.last()))
            || self.singles.keys().any(|id| is_in_key(id))
    }

    fn add(&mut self, key: Pattern, row: usize) {
        if key.count().is_some() {
            self.ranges.push((key, row));
        } else {
            self.singles.insert(key.text().into(), row);
        }
    }
}

/// The rows of a list, in their order.
#[derive(Clone, Default)]
pub struct Subscribers {
    rows: Vec<Row>,
    /// For each row, how many users it and the rows before it have.
    ends: Vec<u64>,
    by_user_id: Index,
    /// Only of the rows that have one.
    by_public_id: Index,
}

/// It holds secrets.
impl fmt::Debug for Subscribers {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "a list of {} users", self.count())
    }
}

impl Subscribers {
    /// Adds a row, which may override part of an earlier range. An error is the cause.
    pub fn add(&mut self, row: Row) -> Result<(), String> {
        let user_key = key_of(&row.user_id);
        let public_key = row.public_id.as_ref().map(key_of);
        if self.by_user_id.has_row_for(&user_key) {
            return Err("the user ID is listed twice".to_owned());
        }
        if public_key.as_ref().is_some_and(|key| self.by_public_id.has_row_for(key)) {
            return Err("another user has this public ID too".to_owned());
        }
        if user_key.count().is_some() && self.by_user_id.ranges.len() == MAX_RANGES {
            return Err(format!("there are more ranges than the limit of {MAX_RANGES}"));
        }
        self.by_user_id.add(user_key, self.rows.len());
        if let Some(key) = public_key {
            self.by_public_id.add(key, self.rows.len());
        }
        self.ends.push(self.count().saturating_add(row.count()));
        self.rows.push(row);
        Ok(())
    }

    /// As `add`, for a list in which each user must stand once.
    pub fn add_new(&mut self, row: Row) -> Result<(), String> {
        if self.by_user_id.overlaps(&key_of(&row.user_id)) {
            return Err("the user ID is listed twice, here and in an earlier row or range".to_owned());
        }
        if row.public_id.as_ref().is_some_and(|id| self.by_public_id.overlaps(&key_of(id))) {
            return Err("another user has this public ID too".to_owned());
        }
        self.add(row)
    }

    /// How many users the rows have together.
    pub fn count(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// All of them, in their order.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// The user with this number, counted from 0 through all rows.
    pub fn nth(&self, number: u64) -> Option<Subscriber<'_>> {
        let row = self.ends.partition_point(|&end| end <= number);
        Some(Subscriber { row: self.rows.get(row)?, place: number - self.first_number_of(row) })
    }

    /// The number of the user who has this URI as its public user identity or its MCPTT ID.
    pub fn number_of(&self, uri: &[u8]) -> Option<u64> {
        let id = canonical(uri)?;
        let Position { row, place } = self.by_public_id.find(&id).or_else(|| self.by_user_id.find(&id))?;
        self.first_number_of(row).checked_add(place)
    }

    /// By MCPTT ID, as `canonical` gives it.
    pub(crate) fn with_user_id(&self, id: &str) -> Option<Position> {
        self.by_user_id.find(id)
    }

    /// The MCPTT ID that goes with a public user identity. Both are as `canonical` gives them.
    pub(crate) fn user_id_behind(&self, public_id: String) -> Option<String> {
        match self.by_public_id.find(&public_id) {
            Some(position) => canonical(self.at(position).user_id().as_bytes()),
            None => Some(public_id),
        }
    }

    pub(crate) fn at(&self, position: Position) -> Subscriber<'_> {
        Subscriber { row: &self.rows[position.row], place: position.place }
    }

    fn first_number_of(&self, row: usize) -> u64 {
        if row == 0 { 0 } else { self.ends[row - 1] }
    }
}

/// The pattern of an ID that has been checked, in the form in which IDs are compared.
fn key_of(id: &Pattern) -> Pattern {
    // With a range in its port, the text is no URI.
    let text = comparable(id.text().as_bytes()).or_else(|| comparable(id.at(0).as_bytes())).unwrap_or_default();
    Pattern::parse(&text).unwrap_or_else(|_| Pattern::literal(&text))
}

/// The form in which IDs are compared: without port and parameters, and with the host in lower case.
pub(crate) fn canonical(uri: &[u8]) -> Option<String> {
    comparable(uri).filter(|id| id.len() <= MAX_ID)
}

fn comparable(uri: &[u8]) -> Option<String> {
    let uri = Uri::parse(uri).filter(|uri| !uri.user.is_empty())?;
    let mut id = [b"sip:", uri.user, b"@", uri.host].concat();
    let host = id.len() - uri.host.len();
    id[host..].make_ascii_lowercase();
    String::from_utf8(id).ok()
}
