//! Why a request is refused, and how that is said (3GPP TS 24.379 clause 4.4).

use mcptt_codec::sip::xml::{self, Info};
use mcptt_codec::sip::{Name, Writer};

use super::Config;

macro_rules! refusals {
    ($($(#[$doc:meta])* $name:ident = $status:literal $($warning:literal)?),+ $(,)?) => {
        /// Why the server refuses a request (3GPP TS 24.379 clause 4.4).
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Refusal { $($(#[$doc])* $name),+ }

        impl Refusal {
            /// The status code of the SIP response.
            pub fn status(self) -> u16 {
                match self { $(Self::$name => $status),+ }
            }

            /// The code and the text, as the standard words them.
            fn warning(self) -> &'static str {
                match self { $(Self::$name => concat!("" $(, $warning)?)),+ }
            }
        }
    };
}

refusals! {
    /// There is no room for another call or registration, or no media port is free.
    Overloaded = 500,
    /// A body or a Contact is missing, too long, or cannot be parsed.
    Unreadable = 400,
    /// The Request-URI is not our public service identity.
    UnknownService = 404,
    /// The INVITE has no SDP, and a body of a type that we do not know.
    UnknownBody = 415,
    /// The PUBLISH is not for the `poc-settings` event.
    UnknownEvent = 489,
    /// The PUBLISH refreshes settings that we do not have.
    UnknownSettings = 412,
    /// The REGISTER has a lower CSeq than an earlier one with its Call-ID.
    OutOfOrder = 500,
    /// Another change of the call is under way.
    Pending = 491,
    /// The user who registers is not in the user list.
    NotListed = 403 "101 service authorisation failed",
    /// The digest credentials are wrong, or are another user's.
    WrongPassword = 403,
    /// The user already has as many UEs registered as it may.
    TooManyDevices = 486 "164 maximum number of service authorizations reached",
    /// The sender is not a user who is registered at that address.
    UnknownCaller = 404 "141 user unknown to the participating function",
    /// The INVITE does not name exactly one callee, or is not for a private call.
    NoCallee = 403 "145 unable to determine called party",
    /// The caller has no right to make private calls.
    MayNotCall = 403 "107 user not authorised to make private calls",
    /// The caller has no right to ask for automatic commencement.
    NoAutomatic = 403 "125 user not authorised to make private call with automatic commencement",
    /// The caller has no right to ask for manual commencement.
    NoManual = 403 "126 user not authorised to make private call with manual commencement",
    /// The SDP is missing or unusable, or an offer has neither AMR-WB nor a codec that is in use.
    NoCodec = 488,
    /// The caller has no right to force an automatic answer.
    NoForcing = 403 "143 not authorised to force auto answer",
    /// The emergency, alert and imminent peril indicators do not go together.
    BadIndicators = 403 "150 invalid combinations of data received in MIME body",
    /// The user has no right to make emergency calls.
    NoEmergency = 403,
    /// The user has no right to cancel an emergency.
    NoCancelling = 403,
    /// An emergency's priority, where none is declared and none is in progress between the two users.
    WrongPriority = 403,
    /// The INVITE is a controlling function's, but does not come from the partner of the caller's domain.
    NotAPartner = 403,
    /// The Contact of a partner's INVITE lacks `isfocus`.
    NoFocus = 403 "104 isfocus not assigned",
    /// The callee is not listed, or has no MCPTT client registered.
    UnknownCallee = 404,
    /// The designated UE is not registered, or nobody answers.
    Unavailable = 480,
    /// None of the callee's UEs has published its answer mode.
    NoSettings = 480 "146 T-PF unable to determine the service settings for the called user",
    /// The callee has no right to receive private calls.
    MayNotBeCalled = 403 "127 user not authorised to be called in private call",
    /// The UE has answered an AKA challenge with an empty response, so its SIM has other keys than the list.
    ChallengeRefused = 403,
    /// The `auts` of a resynchronisation was not made with the user's keys.
    WrongAuts = 403,
    /// The client has shown no access token, or no client ID beside it.
    NoToken = 403 "101 service authorisation failed",
    /// The access token is not one that the issuer has signed.
    UnsignedToken = 403 "101 service authorisation failed",
    /// The access token's time is over, or has not begun.
    ExpiredToken = 403 "101 service authorisation failed",
    /// The access token lacks a claim that is required, or the MCPTT scope.
    IncompleteToken = 403 "101 service authorisation failed",
    /// The access token is for another MCPTT ID.
    OthersToken = 403 "101 service authorisation failed",
}

impl Refusal {
    pub(super) fn write(self, config: &Config, out: &mut Writer) {
        if !self.warning().is_empty() {
            write_warning(config, self.warning(), out);
        }
        if let Some(explanation) = self.explanation() {
            write_warning(config, explanation, out);
        }
        let mut info = Info::default();
        match self {
            Self::Overloaded => {
                out.header(Name::RetryAfter).add(config.retry_after);
            }
            Self::UnknownBody => {
                out.header(Name::Accept).add("application/sdp, multipart/mixed");
            }
            Self::NoEmergency => {
                info.emergency = Some(false);
                info.alert = Some(false);
            }
            Self::NoCancelling => info.emergency = Some(true),
            _ => {}
        }
        if info.emergency.is_some() {
            out.part(xml::INFO, |body| info.write(body));
        }
    }

    /// For a second Warning, where the standard's says too little.
    fn explanation(self) -> Option<&'static str> {
        Some(match self {
            Self::ChallengeRefused => "the UE has refused the AKA challenge",
            Self::WrongAuts => "the AUTS was not made with the user's keys",
            Self::NoToken => "an access token and a client ID are required",
            Self::UnsignedToken => "the access token is not signed by the issuer",
            Self::ExpiredToken => "the access token has expired, or is not valid yet",
            Self::IncompleteToken => "the access token lacks mcptt_id, exp, client_id or the MCPTT scope",
            Self::OthersToken => "the access token is another user's",
            _ => return None,
        })
    }

    /// Refuses unless `condition` holds.
    pub(super) fn unless(self, condition: bool) -> Result<(), Self> {
        if condition { Ok(()) } else { Err(self) }
    }
}

pub(super) fn write_warning(config: &Config, text: &str, out: &mut Writer) {
    out.header(Name::Warning).add("399 ").add(config.domain.as_str()).add(" ").quoted(text.as_bytes());
}
