//! One row of a subscriber list: a user, or a range of users whose cells run in step.

use std::borrow::Cow;
use std::fmt;

use mcptt_codec::sip::aka::Keys;

use super::{MAX_ID, Pattern, canonical};

/// So that a request with the token stays well within what SIP carries.
const MAX_TOKEN: usize = 16_384;

/// A row's cells as they are written. Each may have a range.
#[derive(Clone, Copy, Default)]
pub struct Cells<'a> {
    /// The MCPTT ID.
    pub user_id: &'a str,
    /// The public user identity, where that is another.
    pub public_id: Option<&'a str>,
    /// The private user identity, which is the digest user name.
    pub private_id: Option<&'a str>,
    /// The digest password.
    pub password: Option<&'a str>,
    /// The MCPTT client ID.
    pub client_id: Option<&'a str>,
    /// The access token.
    pub token: Option<&'a str>,
    /// The SIM's key, in hexadecimal.
    pub k: Option<&'a str>,
    /// The SIM's OPc.
    pub opc: Option<&'a str>,
    /// The operator's OP, from which OPc follows.
    pub op: Option<&'a str>,
}

#[derive(Clone)]
struct SimCells {
    k: Pattern,
    operator_key: Pattern,
    /// `operator_key` is OP, and not OPc.
    is_op: bool,
}

/// A row that has been checked.
#[derive(Clone)]
pub struct Row {
    pub(super) user_id: Pattern,
    pub(super) public_id: Option<Pattern>,
    private_id: Option<Pattern>,
    password: Option<Pattern>,
    client_id: Option<Pattern>,
    token: Option<Pattern>,
    sim: Option<Box<SimCells>>,
}

/// It holds secrets.
impl fmt::Debug for Row {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "a row of {} users", self.count())
    }
}

impl Row {
    /// An error is the cause. It repeats no cell, as a slipped one can put a secret anywhere.
    pub fn read(cells: Cells<'_>) -> Result<Self, String> {
        let user_id = read_id("user ID", cells.user_id)?;
        let count = user_id.count();
        let in_step = |name: &str, cell: Option<&str>| cell.map(|text| read_in_step(name, text, count)).transpose();
        let public_id = cells.public_id.map(|text| read_id("public ID", text)).transpose()?;
        if let Some(public_id) = &public_id {
            check_step("public ID", public_id, count)?;
        }
        let password = match cells.password {
            // One user's password may hold any text.
            Some(text) if count.is_none() => Some(Pattern::literal(text)),
            cell => in_step("password", cell)?,
        };
        let row = Self {
            user_id,
            public_id,
            private_id: in_step("private ID", cells.private_id)?,
            password,
            client_id: in_step("client ID", cells.client_id)?,
            token: in_step("token", cells.token)?,
            sim: read_sim(&cells, count)?,
        };
        row.check()?;
        Ok(row)
    }

    /// How many users it stands for.
    pub fn count(&self) -> u64 {
        self.user_id.count().unwrap_or(1)
    }

    /// Whether its users have SIM keys.
    pub fn has_sim(&self) -> bool {
        self.sim.is_some()
    }

    /// Whether its users have an access token.
    pub fn has_token(&self) -> bool {
        self.token.is_some()
    }

    fn check(&self) -> Result<(), String> {
        for (name, cell) in [("public ID", &self.public_id), ("client ID", &self.client_id)] {
            if self.count() > 1 && cell.as_ref().is_some_and(|pattern| pattern.count().is_none()) {
                return Err(format!("the user ID has a range, so the {name} needs one of the same length"));
            }
        }
        let words = [
            ("private ID", &self.private_id, MAX_ID),
            ("client ID", &self.client_id, MAX_ID),
            ("token", &self.token, MAX_TOKEN),
        ];
        for (name, cell, most) in words {
            let Some(last) = cell.as_ref().map(Pattern::last) else { continue };
            if last.len() > most {
                return Err(format!("the {name} is longer than the limit of {most} octets"));
            }
            if last.contains(|letter: char| letter.is_whitespace() || letter.is_control() || "<>\"".contains(letter)) {
                return Err(format!("the {name} has a blank, a quote or an angle bracket in it"));
            }
        }
        Ok(())
    }
}

fn read_id(name: &str, text: &str) -> Result<Pattern, String> {
    let pattern = Pattern::parse(text).map_err(|cause| format!("the {name} {cause}"))?;
    let last = pattern.last();
    if last.len() > MAX_ID || canonical(last.as_bytes()).is_none() {
        return Err(format!("the {name} is not a URI such as sip:alice@example.org, of at most {MAX_ID} octets"));
    }
    if last.contains('{') {
        return Err(format!("the {name} has no rising range such as {{0..999}}"));
    }
    if pattern.count() > Some(1) && canonical(pattern.at(0).as_bytes()) == canonical(last.as_bytes()) {
        return Err(format!("the range in the {name} must be in its user part or its host"));
    }
    Ok(pattern)
}

/// `count` is that of the user ID's range.
fn read_in_step(name: &str, text: &str, count: Option<u64>) -> Result<Pattern, String> {
    let pattern = Pattern::parse(text).map_err(|cause| format!("the {name} {cause}"))?;
    check_step(name, &pattern, count)?;
    Ok(pattern)
}

fn check_step(name: &str, pattern: &Pattern, count: Option<u64>) -> Result<(), String> {
    match (pattern.count(), count) {
        (Some(_), None) => Err(format!("the {name} has a range, and the user ID has none")),
        (Some(own), Some(users)) if own != users => {
            Err(format!("the range in the {name} has {own} numbers, and that in the user ID has {users}"))
        }
        _ => Ok(()),
    }
}

fn read_sim(cells: &Cells<'_>, count: Option<u64>) -> Result<Option<Box<SimCells>>, String> {
    // An export that has both has made one from the other.
    let (name, operator_key) = if cells.opc.is_some() { ("opc", cells.opc) } else { ("op", cells.op) };
    match (cells.k, operator_key) {
        (None, None) => Ok(None),
        (Some(_), None) => Err("k needs opc or op beside it".to_owned()),
        (None, Some(_)) => Err(format!("{name} needs k beside it")),
        (Some(k), Some(operator_key)) => Ok(Some(Box::new(SimCells {
            k: read_key("k", k, count)?,
            operator_key: read_key(name, operator_key, count)?,
            is_op: cells.opc.is_none(),
        }))),
    }
}

fn read_key(name: &str, text: &str, count: Option<u64>) -> Result<Pattern, String> {
    let digits = text.trim_start_matches("0x").replace([' ', ':', '-'], "");
    let pattern = read_in_step(&format!("key {name}"), &digits, count)?;
    if key_of(&pattern.at(0)).is_none() || key_of(&pattern.last()).is_none() {
        return Err(format!("{name} must be 32 hexadecimal digits"));
    }
    Ok(pattern)
}

fn key_of(digits: &str) -> Option<u128> {
    let mut octets = [0; 16];
    hex::decode_to_slice(digits, &mut octets).ok()?;
    Some(u128::from_be_bytes(octets))
}

/// One user of a list.
#[derive(Clone, Copy, Debug)]
pub struct Subscriber<'a> {
    pub(super) row: &'a Row,
    /// In the row's ranges.
    pub(super) place: u64,
}

impl<'a> Subscriber<'a> {
    /// The MCPTT ID.
    pub fn user_id(self) -> Cow<'a, str> {
        self.row.user_id.at(self.place)
    }

    /// The public user identity, which is the MCPTT ID unless the list has another.
    pub fn public_id(self) -> Cow<'a, str> {
        self.row.public_id.as_ref().unwrap_or(&self.row.user_id).at(self.place)
    }

    /// The private user identity.
    pub fn private_id(self) -> Option<Cow<'a, str>> {
        self.cell(&self.row.private_id)
    }

    /// The digest password.
    pub fn password(self) -> Option<Cow<'a, str>> {
        self.cell(&self.row.password)
    }

    /// The MCPTT client ID.
    pub fn client_id(self) -> Option<Cow<'a, str>> {
        self.cell(&self.row.client_id)
    }

    /// The access token.
    pub fn token(self) -> Option<Cow<'a, str>> {
        self.cell(&self.row.token)
    }

    /// Whether `keys` gives any, which is cheaper to ask.
    pub fn has_sim(self) -> bool {
        self.row.has_sim()
    }

    /// The SIM's keys.
    pub fn keys(self) -> Option<Keys> {
        let sim = self.row.sim.as_ref()?;
        let k = key_of(&sim.k.at(self.place))?;
        let operator_key = key_of(&sim.operator_key.at(self.place))?;
        Some(if sim.is_op { Keys::with_op(k, operator_key) } else { Keys::new(k, operator_key) })
    }

    fn cell(self, pattern: &'a Option<Pattern>) -> Option<Cow<'a, str>> {
        Some(pattern.as_ref()?.at(self.place))
    }
}
