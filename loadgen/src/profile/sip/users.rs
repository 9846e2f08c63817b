//! `sip.users`: the operator's subscribers, whom the UEs play.

use mcptt_calls::subscribers::{Cells, Row, Subscribers};
use mcptt_codec::sip::Uri;
use mcptt_settings::list::{self, Column, List, MCPTT_ID_NAMES, with_sip_scheme};
use mcptt_settings::{Settings, kind};

pub(super) const KEY: &str = "sip.users";

const USERS: List<'_> = List::new(&[
    Column::required("user_id", |cell| cell.contains('@') && !cell.contains(' ')).also_named(MCPTT_ID_NAMES),
    Column::optional("public_id").also_named(&["IMPU", "public user identity", "SIP URI"]),
    Column::optional("private_id").also_named(&["IMPI", "private user identity"]),
    Column::password("password"),
    Column::optional("client_id").also_named(&["MCPTT client ID"]),
    Column::optional("token").also_named(&["access token"]),
    Column::optional("k").exact().also_named(&["Ki"]),
    Column::optional("opc").exact(),
    Column::optional("op").exact(),
]);

/// The key holds `numbered`, one or more URIs that may have ranges, or the path of a list.
pub(super) fn read(settings: &mut Settings) -> Option<Subscribers> {
    let text = settings.read(KEY, "numbered", kind::or_word("numbered", kind::text()))?;
    let mut users = Subscribers::default();
    if text.starts_with("sip:") {
        if let Err(cause) = add_each(&text, &mut users) {
            settings.reject(KEY, cause);
        }
    } else {
        USERS.read(settings, KEY, &text, |row| users.add_new(read_row(row)?));
    }
    (users.count() > 0).then_some(users)
}

fn add_each(ids: &str, users: &mut Subscribers) -> Result<(), String> {
    for id in ids.split([',', ' ']).filter(|id| !id.is_empty()) {
        users.add_new(Row::read(Cells { user_id: &with_sip_scheme(id), ..Cells::default() })?)?;
    }
    Ok(())
}

fn read_row(row: &list::Row<'_>) -> Result<Row, String> {
    let user_id = with_sip_scheme(row.require("user_id")?);
    let public_id = row.get("public_id").map(with_sip_scheme);
    Row::read(Cells {
        user_id: &user_id,
        public_id: public_id.as_deref(),
        private_id: row.get("private_id"),
        password: row.get("password"),
        client_id: row.get("client_id"),
        token: row.get("token"),
        k: row.get("k"),
        opc: row.get("opc"),
        op: row.get("op"),
    })
}

/// That of the first user's SIP identity, if it can be the value of `sip.domain`.
pub(super) fn domain_of(users: &Subscribers) -> Option<String> {
    let public_id = users.nth(0)?.public_id();
    let host = str::from_utf8(Uri::parse(public_id.as_bytes())?.host).ok()?;
    mcptt_settings::parse::host_name(host).ok()
}
