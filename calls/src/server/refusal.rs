//! Why a request is refused, and how that is said (3GPP TS 24.379 clause 4.4).

use mcptt_codec::sip::xml::{self, Info};
use mcptt_codec::sip::{Name, Writer};

use super::Config;

macro_rules! refusals {
    ($($(#[$doc:meta])* $name:ident = $status:literal $($warning:literal)?),+ $(,)?) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Refusal { $($(#[$doc])* $name),+ }

        impl Refusal {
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
    Overloaded = 500,
    Unreadable = 400,
    UnknownService = 404,
    UnknownBody = 415,
    UnknownEvent = 489,
    UnknownSettings = 412,
    OutOfOrder = 500,
    /// Another change of the call is under way.
    Pending = 491,
    NotListed = 403 "101 service authorisation failed",
    WrongPassword = 403,
    TooManyDevices = 486 "164 maximum number of service authorizations reached",
    UnknownCaller = 404 "141 user unknown to the participating function",
    NoCallee = 403 "145 unable to determine called party",
    MayNotCall = 403 "107 user not authorised to make private calls",
    NoAutomatic = 403 "125 user not authorised to make private call with automatic commencement",
    NoManual = 403 "126 user not authorised to make private call with manual commencement",
    NoCodec = 488,
    NoForcing = 403 "143 not authorised to force auto answer",
    BadIndicators = 403 "150 invalid combinations of data received in MIME body",
    NoEmergency = 403,
    NoCancelling = 403,
    /// An emergency's priority without the emergency.
    WrongPriority = 403,
    NotAPartner = 403,
    NoFocus = 403 "104 isfocus not assigned",
    UnknownCallee = 404,
    /// The designated UE is not registered, or nobody answers.
    Unavailable = 480,
    NoSettings = 480 "146 T-PF unable to determine the service settings for the called user",
    MayNotBeCalled = 403 "127 user not authorised to be called in private call",
}

impl Refusal {
    pub(super) fn write(self, config: &Config, out: &mut Writer) {
        if !self.warning().is_empty() {
            write_warning(config, self.warning(), out);
        }
        let mut info = Info::default();
        match self {
            Self::Overloaded => _ = out.header(Name::RetryAfter).add(config.retry_after),
            Self::UnknownBody => _ = out.header(Name::Accept).add("application/sdp, multipart/mixed"),
            Self::NoEmergency => (info.emergency, info.alert) = (Some(false), Some(false)),
            Self::NoCancelling => info.emergency = Some(true),
            _ => {}
        }
        if info.emergency.is_some() {
            out.part(xml::INFO, |body| info.write(body));
        }
    }

    /// Refuses unless `condition` holds.
    pub(super) fn unless(self, condition: bool) -> Result<(), Self> {
        if condition { Ok(()) } else { Err(self) }
    }
}

pub(super) fn write_warning(config: &Config, text: &str, out: &mut Writer) {
    out.header(Name::Warning).add("399 ").add(config.domain.as_str()).add(" ").quoted(text.as_bytes());
}
