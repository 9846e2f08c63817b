//! The methods, header names and reason phrases that we know.

// In both lists, what stands after the semicolon is declared after `Other`, which so keeps the number that it was
// released with.
macro_rules! methods {
    ($($variant:ident = $text:literal),+; $($later:ident = $later_text:literal),+ $(,)?) => {
        /// The method of a SIP request.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Method {
            $(#[doc = concat!("The ", $text, " method.")] $variant,)+
            /// A method that we do not implement.
            Other,
            $(#[doc = concat!("The ", $later_text, " method.")] $later,)+
        }

        impl Method {
            /// The method as it is written on the wire. It is empty for `Other`.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $text,)+ $(Self::$later => $later_text,)+ Self::Other => "" }
            }

            /// Methods are case-sensitive, unlike header names.
            pub(super) fn of(text: &[u8]) -> Self {
                $(if text == $text.as_bytes() { return Self::$variant; })+
                $(if text == $later_text.as_bytes() { return Self::$later; })+
                Self::Other
            }
        }
    };
}

methods! {
    Invite = "INVITE", Ack = "ACK", Bye = "BYE", Cancel = "CANCEL", Register = "REGISTER", Publish = "PUBLISH",
    Options = "OPTIONS", Update = "UPDATE", Info = "INFO";
    Prack = "PRACK",
}

macro_rules! names {
    ($($variant:ident = $text:literal $(| $compact:literal)?),+; $($later:ident = $later_text:literal),+ $(,)?) => {
        /// The name of a SIP header, in any letter case and in its long or compact form.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Name {
            $(#[doc = concat!("The `", $text, "` header.")] $variant,)+
            /// A header that we neither read nor write.
            Other,
            $(#[doc = concat!("The `", $later_text, "` header.")] $later,)+
        }

        impl Name {
            /// The long form of the name. It is empty for `Other`.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $text,)+ $(Self::$later => $later_text,)+ Self::Other => "" }
            }

            pub(super) const COUNT: usize = Self::Other as usize + 1 + [$($later_text),+].len();

            /// The header with this name, in any form.
            #[doc(hidden)]
            pub fn of(text: &[u8]) -> Self {
                // Most senders write names as the standard does, and that compiles to a jump on the length.
                $(if text == $text.as_bytes() { return Self::$variant; })+
                Self::in_any_form(text)
            }

            #[cold]
            fn in_any_form(text: &[u8]) -> Self {
                $(if text.eq_ignore_ascii_case($text.as_bytes()) $(|| text.eq_ignore_ascii_case($compact))? {
                    return Self::$variant;
                })+
                $(if text.eq_ignore_ascii_case($later_text.as_bytes()) { return Self::$later; })+
                Self::Other
            }
        }
    };
}

names! {
    Via = "Via" | b"v",
    From = "From" | b"f",
    To = "To" | b"t",
    CallId = "Call-ID" | b"i",
    CSeq = "CSeq",
    Contact = "Contact" | b"m",
    ContentLength = "Content-Length" | b"l",
    ContentType = "Content-Type" | b"c",
    MaxForwards = "Max-Forwards",
    Route = "Route",
    RecordRoute = "Record-Route",
    AcceptContact = "Accept-Contact" | b"a",
    Accept = "Accept",
    Allow = "Allow",
    AnswerMode = "Answer-Mode",
    Authorization = "Authorization",
    Event = "Event" | b"o",
    Expires = "Expires",
    InfoPackage = "Info-Package",
    MinExpires = "Min-Expires",
    MinSe = "Min-SE",
    PAssertedIdentity = "P-Asserted-Identity",
    PAssertedService = "P-Asserted-Service",
    PPreferredIdentity = "P-Preferred-Identity",
    PPreferredService = "P-Preferred-Service",
    Path = "Path",
    PrivAnswerMode = "Priv-Answer-Mode",
    ProxyAuthenticate = "Proxy-Authenticate",
    ProxyAuthorization = "Proxy-Authorization",
    Require = "Require",
    ResourcePriority = "Resource-Priority",
    RetryAfter = "Retry-After",
    ServiceRoute = "Service-Route",
    SessionExpires = "Session-Expires" | b"x",
    SipEtag = "SIP-ETag",
    SipIfMatch = "SIP-If-Match",
    Supported = "Supported" | b"k",
    Unsupported = "Unsupported",
    Warning = "Warning",
    WwwAuthenticate = "WWW-Authenticate";
    RAck = "RAck",
    RSeq = "RSeq",
}

pub(super) fn reason_phrase(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        183 => "Session Progress",
        200 => "OK",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        407 => "Proxy Authentication Required",
        408 => "Request Timeout",
        412 => "Conditional Request Failed",
        415 => "Unsupported Media Type",
        416 => "Unsupported URI Scheme",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        483 => "Too Many Hops",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        500 => "Server Internal Error",
        501 => "Not Implemented",
        504 => "Server Time-out",
        505 => "Version Not Supported",
        513 => "Message Too Large",
        ..200 => "Progress",
        _ => "Failure",
    }
}
