//! The public service identity, which need have no user part (3GPP TS 23.003 clause 13.5).

use mcptt_codec::sip::Uri;

use super::Config;

impl Config {
    /// Our public service identity, as a URI.
    pub(super) fn identity(&self) -> String {
        if self.service_uri().is_some() { self.service.clone() } else { self.identity_in(&self.domain) }
    }

    /// The identity with our user part in this domain, which is what we take a partner's to be.
    pub(super) fn identity_in(&self, domain: &str) -> String {
        match self.service_user() {
            [] => format!("sip:{domain}"),
            user => format!("sip:{}@{domain}", String::from_utf8_lossy(user)),
        }
    }

    /// Whether a Request-URI names our service. If only a user part is set, any host will do, such as our address.
    pub(super) fn is_service(&self, uri: &[u8]) -> bool {
        let Some(uri) = Uri::parse(uri) else { return false };
        if uri.user != self.service_user() {
            return false;
        }
        let Some(ours) = self.service_uri() else { return true };
        uri.host.eq_ignore_ascii_case(ours.host) || uri.host.eq_ignore_ascii_case(self.domain.as_bytes())
    }

    fn service_uri(&self) -> Option<Uri<'_>> {
        Uri::parse(self.service.as_bytes())
    }

    fn service_user(&self) -> &[u8] {
        self.service_uri().map_or(self.service.as_bytes(), |uri| uri.user)
    }
}
