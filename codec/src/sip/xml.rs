//! The XML bodies of MCPTT (3GPP TS 24.379 annex F, RFC 5366, RFC 4354). They are written strictly, and read by local
//! names in any order, as real clients differ.

use std::borrow::Cow;

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion, escape};

/// The MIME type of the `mcptt-info` body.
pub const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
/// The MIME type of a location report.
pub const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";
/// The MIME type of a resource list (RFC 5366), which names the callee.
pub const RESOURCE_LISTS: &str = "application/resource-lists+xml";
/// The MIME type of a client's service settings (RFC 4354).
pub const SETTINGS: &str = "application/poc-settings+xml";

/// An emergency report from a client that does not know where it is.
pub const NO_LOCATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n\
    <location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\">\
    <Report ReportType=\"Emergency\"><CurrentLocation/></Report></location-info>";

/// The deepest body of TS 24.379 has fewer than ten levels.
const MAX_DEPTH: usize = 32;
const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n";

/// The body is not well-formed XML in UTF-8, or is nested too deeply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the body is not well-formed XML in UTF-8, or is nested deeper than the limit of {MAX_DEPTH}")]
#[non_exhaustive]
pub struct Error;

/// The parameters of `mcptt-info` that a private call uses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info<'a> {
    /// `mcptt-access-token`: the token for service authorisation.
    pub access_token: Option<Cow<'a, str>>,
    /// `session-type`, which is `private` for a private call.
    pub session_type: Option<Cow<'a, str>>,
    /// `mcptt-request-uri`: the MCPTT ID that the request is for.
    pub request_uri: Option<Cow<'a, str>>,
    /// `mcptt-calling-user-id`: the caller's MCPTT ID.
    pub calling_user: Option<Cow<'a, str>>,
    /// `emergency-ind`: true declares an emergency, and false cancels one.
    pub emergency: Option<bool>,
    /// `alert-ind`: true raises an emergency alert, and false raises none or cancels one.
    pub alert: Option<bool>,
    /// `imminentperil-ind`: whether the call is an imminent peril call.
    pub imminent_peril: Option<bool>,
    /// `mc-org`: the user's mission critical organisation.
    pub organisation: Option<Cow<'a, str>>,
    /// `originated-by`: the MCPTT ID of the user who raised the alert that is being cancelled.
    pub originated_by: Option<Cow<'a, str>>,
    /// `mcptt-client-id`, which tells a user's UEs apart.
    pub client_id: Option<Cow<'a, str>>,
    /// `mcptt-called-party-id`: the callee's MCPTT ID.
    pub called_party: Option<Cow<'a, str>>,
}

impl<'a> Info<'a> {
    /// Reads an `mcptt-info` body. Unknown elements are skipped.
    pub fn parse(body: &'a [u8]) -> Result<Self, Error> {
        let mut info = Self::default();
        let on_text = |name: &str, text: Cow<'a, str>| {
            let flag = Some(matches!(&*text, "true" | "1"));
            match name {
                "mcptt-access-token" => info.access_token = Some(text),
                "session-type" => info.session_type = Some(text),
                "mcptt-request-uri" => info.request_uri = Some(text),
                "mcptt-calling-user-id" => info.calling_user = Some(text),
                "mcptt-called-party-id" => info.called_party = Some(text),
                "emergency-ind" => info.emergency = flag,
                "alert-ind" => info.alert = flag,
                "imminentperil-ind" => info.imminent_peril = flag,
                "mc-org" => info.organisation = Some(text),
                "originated-by" => info.originated_by = Some(text),
                "mcptt-client-id" => info.client_id = Some(text),
                _ => {}
            }
        };
        walk(body, |_| {}, on_text)?;
        Ok(info)
    }

    /// Appends an `mcptt-info` body with the parameters that are set.
    pub fn write(&self, out: &mut Vec<u8>) {
        let flag = |flag: Option<bool>| flag.map(|flag| if flag { "true" } else { "false" });
        push(out, &[DECLARATION, "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>"]);
        for (name, wrapper, value) in [
            ("mcptt-access-token", "mcpttString", self.access_token.as_deref()),
            ("session-type", "", self.session_type.as_deref()),
            ("mcptt-request-uri", "mcpttURI", self.request_uri.as_deref()),
            ("mcptt-calling-user-id", "mcpttURI", self.calling_user.as_deref()),
            ("mcptt-called-party-id", "mcpttURI", self.called_party.as_deref()),
            ("emergency-ind", "mcpttBoolean", flag(self.emergency)),
            ("alert-ind", "mcpttBoolean", flag(self.alert)),
            ("imminentperil-ind", "mcpttBoolean", flag(self.imminent_peril)),
            ("mc-org", "", self.organisation.as_deref()),
            ("originated-by", "mcpttURI", self.originated_by.as_deref()),
            ("mcptt-client-id", "mcpttString", self.client_id.as_deref()),
        ] {
            let Some(value) = value else { continue };
            let text = escape::escape(value);
            if wrapper.is_empty() {
                push(out, &["<", name, ">", &text, "</", name, ">"]);
            } else {
                push(out, &["<", name, " type=\"Normal\"><", wrapper, ">", &text, "</", wrapper, "></", name, ">"]);
            }
        }
        push(out, &["</mcptt-Params></mcpttinfo>"]);
    }
}

/// The URI of a resource list's entry, if it has exactly one.
pub fn only_entry(body: &[u8]) -> Result<Option<String>, Error> {
    let mut entries = 0;
    let mut uri = None;
    let on_start = |element: &BytesStart<'_>| {
        if element.local_name().as_ref() == "entry" {
            uri = uri_attribute(element);
            entries += 1;
        }
    };
    walk(body, on_start, |_, _| {})?;
    Ok(if entries == 1 { uri } else { None })
}

fn uri_attribute(element: &BytesStart<'_>) -> Option<String> {
    let attribute = element.try_get_attribute("uri").ok().flatten()?;
    let value = attribute.normalized_value(XmlVersion::Explicit1_0).ok()?;
    Some(value.trim().to_owned())
}

/// Appends a resource list whose only entry is `uri`.
pub fn write_resource_list(uri: &str, out: &mut Vec<u8>) {
    let open = "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list><entry uri=\"";
    push(out, &[DECLARATION, open, &escape::escape(uri), "\"/></list></resource-lists>"]);
}

/// Whether the settings say that the client answers by itself. `None` if they have no answer mode.
pub fn answers_automatically(body: &[u8]) -> Result<Option<bool>, Error> {
    let mut automatic = None;
    let on_text = |name: &str, text: Cow<'_, str>| {
        if name == "answer-mode" {
            automatic = Some(text.starts_with("auto"));
        }
    };
    walk(body, |_| {}, on_text)?;
    Ok(automatic)
}

/// Appends the `poc-settings` body with which a client publishes its answer mode.
pub fn write_settings(client_id: &str, automatic: bool, out: &mut Vec<u8>) {
    let open = "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"";
    let mode = if automatic { "automatic" } else { "manual" };
    push(out, &[DECLARATION, open, &escape::escape(client_id), "\"><am-settings><answer-mode>", mode]);
    push(out, &["</answer-mode></am-settings><selected-user-profile-index xmlns=\"urn:3gpp:mcsSettings:1.0\">"]);
    push(out, &["<user-profile-index>1</user-profile-index></selected-user-profile-index></entity></poc-settings>"]);
}

fn push(out: &mut Vec<u8>, pieces: &[&str]) {
    for piece in pieces {
        out.extend_from_slice(piece.as_bytes());
    }
}

/// Shows every element that opens, and the text of each that has some. Text in a wrapper is its parent's.
fn walk<'a>(
    body: &'a [u8],
    mut on_start: impl FnMut(&BytesStart<'a>),
    mut on_text: impl FnMut(&str, Cow<'a, str>),
) -> Result<(), Error> {
    let mut reader = Reader::from_str(str::from_utf8(body).map_err(|_| Error)?);
    let mut text = Cow::Borrowed("");
    let mut depth = 0_usize;
    let mut has_root = false;
    let is_wrapper = |name: &str| matches!(name, "mcpttURI" | "mcpttString" | "mcpttBoolean");
    loop {
        let piece = match reader.read_event().map_err(|_| Error)? {
            Event::Start(_) if depth == MAX_DEPTH => return Err(Error),
            Event::Start(element) => {
                text = Cow::Borrowed("");
                depth += 1;
                has_root = true;
                on_start(&element);
                continue;
            }
            Event::Empty(element) => {
                has_root = true;
                on_start(&element);
                continue;
            }
            Event::End(element) => {
                depth = depth.checked_sub(1).ok_or(Error)?;
                if !is_wrapper(element.local_name().as_ref()) {
                    match std::mem::take(&mut text) {
                        whole if whole.trim().is_empty() => {}
                        Cow::Borrowed(whole) => on_text(element.local_name().as_ref(), whole.trim().into()),
                        Cow::Owned(whole) => on_text(element.local_name().as_ref(), whole.trim().to_owned().into()),
                    }
                }
                continue;
            }
            Event::Text(piece) => piece.into_inner(),
            Event::CData(piece) => piece.into_inner(),
            Event::GeneralRef(entity) => match entity.resolve_char_ref().map_err(|_| Error)? {
                Some(character) => character.to_string().into(),
                None => escape::resolve_xml_entity(&entity).ok_or(Error)?.into(),
            },
            Event::Eof => return if depth == 0 && has_root { Ok(()) } else { Err(Error) },
            _ => continue,
        };
        text += piece;
    }
}
