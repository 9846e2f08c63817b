//! The keys that give our UEs and groups the IDs that a real UE knows.

use std::collections::HashSet;

use mcptt_calls::subscribers::Pattern;
use mcptt_settings::kind::Kind;
use mcptt_settings::list::{Column, List, MCPTT_ID_NAMES, with_sip_scheme};
use mcptt_settings::{Form, Settings};

use super::Profile;
use crate::model::Lane;
use crate::model::directory::{GivenIds, numbered_user};

const USERS_KEY: &str = "ues.user_ids";
const GROUPS_KEY: &str = "groups.ids";
/// As many as a list can have lines. Each is kept whole.
const MOST_IDS: usize = 1 << 21;
const NUMBERED: &str = "numbered";
const USERS: [Column<'_>; 1] = [Column::required("user_id", looks_like_id).also_named(MCPTT_ID_NAMES)];
const GROUPS: [Column<'_>; 1] = [Column::required("group_id", looks_like_id).also_named(&["MCPTT group ID"])];

pub(super) fn read(settings: &mut Settings, first_user: u32) -> GivenIds {
    let users = read_ids(settings, USERS_KEY, "user_id", &List::new(&USERS));
    let groups = read_ids(settings, GROUPS_KEY, "group_id", &List::new(&GROUPS));
    GivenIds::new(first_user, users, groups)
}

/// The key holds `numbered`, one or more URIs, or the path of a list.
fn read_ids(settings: &mut Settings, key: &str, column: &str, list: &List<'_>) -> Vec<String> {
    let text = settings.read(key, NUMBERED, Kind::new(Form::Addresses, |text| Ok(text.to_owned())));
    let mut ids = Vec::new();
    let mut known = HashSet::new();
    let mut has_added_scheme = false;
    let mut add = |written: &str| {
        let with_scheme = with_sip_scheme(written);
        has_added_scheme |= with_scheme != written;
        let pattern = Pattern::parse(&with_scheme).map_err(|cause| format!("an ID {cause}"))?;
        let count = pattern.count().unwrap_or(1);
        if count > (MOST_IDS - ids.len()) as u64 {
            return Err(format!("there are more IDs than the limit of {MOST_IDS}"));
        }
        for place in 0..count {
            let id = pattern.at(place).into_owned();
            check_id(&id)?;
            if !known.insert(id.clone()) {
                return Err("an ID is listed twice".to_owned());
            }
            ids.push(id);
        }
        Ok(())
    };
    if text.contains(['@', ':']) {
        if let Err(cause) = text.split(',').map(str::trim).try_for_each(add) {
            settings.reject(key, cause);
        }
    } else if text != NUMBERED {
        list.read(settings, key, &text, |row| add(row.require(column)?));
    }
    if has_added_scheme {
        settings.note(key, "IDs such as bob@example.org are sent as sip:bob@example.org");
    }
    ids
}

fn looks_like_id(cell: &str) -> bool {
    !cell.is_empty() && !cell.contains(' ')
}

/// An ID also stands in the `o=` and `s=` lines of SAP's descriptions.
fn check_id(id: &str) -> Result<(), String> {
    if id.is_empty() || id.len() > 255 {
        return Err("an ID has 1 to 255 octets".to_owned());
    }
    if !id.contains(':') {
        return Err("an ID is a URI, such as sip:bob@example.org".to_owned());
    }
    if id.contains(['{', '}']) {
        return Err("braces in an ID must hold a rising range, such as {0..999}".to_owned());
    }
    if id.contains(|letter: char| letter.is_whitespace() || letter.is_control()) {
        return Err("an ID has no blanks or control characters".to_owned());
    }
    Ok(())
}

impl Profile {
    pub(super) fn check_ids(&self, settings: &mut Settings) {
        let users = self.ids.users();
        if users.len() > self.ues.count as usize {
            settings.reject(USERS_KEY, format!("there are {} IDs, and ues.count is {}", users.len(), self.ues.count));
        }
        let still_numbered = self.ues.first_number + users.len() as u32..self.ues.first_number + self.ues.count;
        if users.iter().filter_map(|id| numbered_user(id.as_bytes())).any(|user| still_numbered.contains(&user.0)) {
            settings.reject(USERS_KEY, "one of the IDs is that of a numbered UE of this run");
        }
        let own: HashSet<&String> = users.iter().collect();
        if self.outsiders.callees.iter().any(|(callee, _)| own.contains(callee)) {
            settings
                .reject(USERS_KEY, "one of the IDs is also in private_calls.callees, which lists other people's UEs");
        }
        let groups: u32 = self.blocks(Lane::WHOLE).iter().map(|block| block.groups).sum();
        if groups > 0 && self.ids.groups().len() > groups as usize {
            settings.reject(GROUPS_KEY, format!("there are {} IDs for {groups} groups", self.ids.groups().len()));
        }
    }
}
