//! What an INVITE or re-INVITE says of an MCPTT private call (3GPP TS 24.379 clause 11.1.1).

use mcptt_codec::sip::xml::{self, Info};
use mcptt_codec::sip::{Message, Name, SDP, Writer};

pub(crate) const SERVICE: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
pub(crate) const FEATURE_TAGS: &str = ";+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

/// The commencement mode that an INVITE asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnswerMode {
    /// `Answer-Mode: Auto`: the callee's UE answers by itself.
    Automatic,
    /// `Answer-Mode: Manual` or `Priv-Answer-Mode: Manual`: the UE rings until its user answers.
    Manual,
    /// `Priv-Answer-Mode: Auto`: the UE answers by itself, whatever the callee has set.
    Forced,
}

/// Values of Resource-Priority (RFC 8101), which each operator chooses.
#[derive(Clone, Debug)]
pub struct Priorities {
    /// The value for a normal call.
    pub normal: String,
    /// The value for an emergency call.
    pub emergency: String,
}

impl Default for Priorities {
    fn default() -> Self {
        Self { normal: "mcpttp.0".to_owned(), emergency: "mcpttp.15".to_owned() }
    }
}

/// The MCPTT headers and bodies of an INVITE or re-INVITE.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Invitation<'a> {
    /// The SDP offer.
    pub sdp: Option<&'a [u8]>,
    /// The `mcptt-info` body. All its fields are `None` if there is no such body.
    pub info: Info<'a>,
    /// The callee's MCPTT ID, which is the only entry of the resource list.
    pub callee: Option<String>,
    /// The commencement mode, if the request asks for one.
    pub mode: Option<AnswerMode>,
    /// The value of the Resource-Priority header.
    pub priority: Option<&'a [u8]>,
    /// The location body, as unparsed XML.
    pub location: Option<&'a [u8]>,
}

impl<'a> Invitation<'a> {
    /// Reads a request. It fails if the `mcptt-info` body or the resource list is not well-formed XML.
    pub fn read(message: &Message<'a>) -> Result<Self, xml::Error> {
        let info = match message.part(xml::INFO) {
            Some(body) => Info::parse(body)?,
            None => Info::default(),
        };
        let callee = match message.part(xml::RESOURCE_LISTS) {
            Some(body) => xml::only_entry(body)?,
            None => None,
        };
        Ok(Self {
            sdp: message.part(SDP),
            info,
            callee,
            mode: answer_mode(message),
            priority: message.header(Name::ResourcePriority),
            location: message.part(xml::LOCATION),
        })
    }

    /// Adds the headers and bodies to a request. A first INVITE, which is one with a session type, also asks for the
    /// MCPTT service.
    pub fn write(&self, out: &mut Writer) {
        if self.info.session_type.is_some() {
            for tag in FEATURE_TAGS.split(';').skip(1) {
                out.header(Name::AcceptContact).add("*;").add(tag).add(";require;explicit");
            }
        }
        if let Some(mode) = self.mode {
            let (name, value) = match mode {
                AnswerMode::Automatic => (Name::AnswerMode, "Auto"),
                AnswerMode::Manual => (Name::AnswerMode, "Manual"),
                AnswerMode::Forced => (Name::PrivAnswerMode, "Auto"),
            };
            out.header(name).add(value);
        }
        if let Some(priority) = self.priority {
            out.header(Name::ResourcePriority).add(priority);
        }
        if let Some(sdp) = self.sdp {
            out.part(SDP, |body| body.extend_from_slice(sdp));
        }
        if self.info != Info::default() {
            out.part(xml::INFO, |body| self.info.write(body));
        }
        if let Some(callee) = &self.callee {
            out.part(xml::RESOURCE_LISTS, |body| xml::write_resource_list(callee, body));
        }
        if let Some(location) = self.location {
            out.part(xml::LOCATION, |body| body.extend_from_slice(location));
        }
    }
}

/// Priv-Answer-Mode goes before Answer-Mode.
fn answer_mode(message: &Message<'_>) -> Option<AnswerMode> {
    if message.lists(Name::PrivAnswerMode, "Auto") {
        Some(AnswerMode::Forced)
    } else if message.lists(Name::PrivAnswerMode, "Manual") {
        Some(AnswerMode::Manual)
    } else if message.lists(Name::AnswerMode, "Auto") {
        Some(AnswerMode::Automatic)
    } else if message.lists(Name::AnswerMode, "Manual") {
        Some(AnswerMode::Manual)
    } else {
        None
    }
}
