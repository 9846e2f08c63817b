//! What a response says of when to ask again.

use std::net::SocketAddr;

use mcptt_codec::sip::{Address, Message, Name, Uri, parameter};

use super::Client;
use crate::{Nanos, SECOND};

/// In seconds, where the registrar's response does not say.
const DEFAULT_EXPIRES: u32 = 3600;

/// How sure it is that a Contact in the registrar's response is ours.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    None,
    SameUser,
    SameInstance,
    SameAddress,
}

/// The seconds that the 2xx to a REGISTER grants us. A border controller may have rewritten our Contact, so the most
/// like ours counts. Of several, it is the one that ends first, since an early refresh does no harm.
pub(super) fn granted_seconds(client: &Client<'_>, address: SocketAddr, response: &Message<'_>) -> u32 {
    let for_all = response.number(Name::Expires);
    let mut best: Option<(Likeness, u32)> = None;
    for contact in response.items(Name::Contact).filter_map(Address::parse) {
        let seconds = contact.expires().or(for_all).unwrap_or(DEFAULT_EXPIRES.min(client.plan.expires));
        let likeness = likeness(client, address, &contact);
        let is_better = match best {
            None => true,
            // One that has ended is an earlier binding, if there is another as like ours.
            Some((known, least)) if known == likeness => seconds > 0 && (seconds < least || least == 0),
            Some((known, _)) => likeness > known,
        };
        if is_better {
            best = Some((likeness, seconds));
        }
    }
    match best {
        Some((Likeness::None, seconds)) => seconds.min(for_all.unwrap_or(seconds)),
        Some((_, seconds)) => seconds,
        None => for_all.unwrap_or(DEFAULT_EXPIRES.min(client.plan.expires)),
    }
}

fn likeness(client: &Client<'_>, address: SocketAddr, contact: &Address<'_>) -> Likeness {
    let Some(uri) = Uri::parse(contact.uri) else { return Likeness::None };
    if uri.socket_address() == Some(address) {
        return Likeness::SameAddress;
    }
    if let Some(ours) = client.instance()
        && let Some([b'<', theirs @ .., b'>']) = parameter(contact.parameters, "+sip.instance")
        && theirs.eq_ignore_ascii_case(ours.as_bytes())
    {
        return Likeness::SameInstance;
    }
    if uri.user == client.contact().user { Likeness::SameUser } else { Likeness::None }
}

/// When to refresh what was granted for so many seconds (TS 24.229 clause 5.1.1.4.1).
pub(super) fn refresh_delay(seconds: u32) -> Nanos {
    let seconds = Nanos::from(seconds.max(1));
    if seconds > 1200 { (seconds - 600) * SECOND } else { seconds * SECOND / 2 }
}

/// A failure's Retry-After (RFC 3261 section 20.33), but at least a second.
pub(super) fn retry_after(failure: &Message<'_>) -> Option<Nanos> {
    let seconds = failure.number(Name::RetryAfter)?;
    Some(Nanos::from(seconds.max(1)) * SECOND)
}
