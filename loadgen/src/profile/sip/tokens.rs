//! The `[token]` section, which has the generator play the identity management server (TS 33.180 annex B.2.2).

use mcptt_calls::token::{ALGORITHMS, Claims, Issuer, SCOPE};
use mcptt_netio::{Nanos, SECOND};
use mcptt_settings::kind::Kind;
use mcptt_settings::{Form, Settings, kind};
use serde_json::Value;

const KEY: &str = "token.key";
/// Leaves the token within what a request can carry.
const MAX_CLAIMS: usize = 8192;

/// What [`Holder`] fills in.
pub(super) const PLACES: [&str; 3] = ["{user_id}", "{public_id}", "{client_id}"];

#[derive(Clone, Debug)]
pub(crate) struct Tokens {
    pub(super) issuer: Issuer,
    /// `None` outlasts the run.
    pub(crate) lifetime: Option<Nanos>,
    /// All but the times. Their texts may have the places that `Holder` fills.
    claims: Claims,
}

/// Whom a token is for.
pub(crate) struct Holder<'a> {
    pub(crate) user_id: &'a str,
    pub(crate) public_id: &'a str,
    pub(crate) client_id: &'a str,
}

impl Tokens {
    /// `None` after a problem, which is left in the settings.
    pub(super) fn read(settings: &mut Settings) -> Option<Self> {
        let path = settings.read(KEY, "generated", kind::or_word("generated", kind::text()));
        let algorithm =
            settings.read("token.algorithm", "auto", kind::or_word("auto", Kind::new(Form::Text, algorithm)));
        let key_id = settings.read("token.key_id", "none", kind::or_word("none", kind::text()));
        let lifetime = settings.read("token.lifetime", "auto", kind::or_word("auto", kind::duration_in("1s", "365d")));

        let mut claims = Claims::new();
        claims.insert("mcptt_id".to_owned(), "{user_id}".into());
        claims.insert("scope".to_owned(), settings.read("token.scope", SCOPE, kind::text()).into());
        claims.insert("client_id".to_owned(), settings.read("token.client_id", "mcptt-bench", kind::text()).into());
        claims.extend(settings.read("token.claims", "{}", Kind::new(Form::Text, extra_claims)));

        let issuer_of = |pem: &[u8]| Issuer::new(pem, algorithm, key_id.as_deref());
        let issuer = match path {
            Some(path) => settings.read_file(KEY, &path, issuer_of),
            None if settings.has("token") => {
                let made = mcptt_netio::tls::generate_key().and_then(|pem| issuer_of(pem.as_bytes()));
                made.map_err(|cause| settings.reject(KEY, format!("a generated key is for ES256: {cause}"))).ok()
            }
            None => None,
        };
        Some(Self { issuer: issuer?, lifetime, claims })
    }

    /// `issued` is on the wall clock. An error is the cause.
    pub(crate) fn sign(&self, holder: &Holder<'_>, issued: Nanos, lifetime: Nanos) -> Result<String, String> {
        let mut claims = Claims::new();
        claims.insert("iat".to_owned(), (issued / SECOND).into());
        claims.insert("exp".to_owned(), ((issued + lifetime) / SECOND).into());
        for (name, value) in &self.claims {
            if value.is_null() {
                claims.remove(name);
            } else {
                claims.insert(name.clone(), holder.fill(value));
            }
        }
        self.issuer.sign(&claims)
    }
}

impl Holder<'_> {
    fn fill(&self, value: &Value) -> Value {
        match value {
            Value::String(text) => {
                let text = text.replace("{user_id}", self.user_id);
                let text = text.replace("{public_id}", self.public_id);
                text.replace("{client_id}", self.client_id).into()
            }
            Value::Array(items) => items.iter().map(|item| self.fill(item)).collect(),
            Value::Object(fields) => fields.iter().map(|(name, field)| (name.clone(), self.fill(field))).collect(),
            other => other.clone(),
        }
    }
}

fn algorithm(text: &str) -> Result<&'static str, String> {
    let known = ALGORITHMS.into_iter().find(|name| name.eq_ignore_ascii_case(text));
    known.ok_or_else(|| format!("expected one of {}", ALGORITHMS.join(", ")))
}

fn extra_claims(text: &str) -> Result<Claims, String> {
    if text.len() > MAX_CLAIMS {
        return Err(format!("the claims are longer than the limit of {MAX_CLAIMS} octets"));
    }
    for (start, _) in text.match_indices('{') {
        let Some((name, _)) = text[start + 1..].split_once('}') else { continue };
        let is_word = !name.is_empty() && name.chars().all(|letter| letter.is_ascii_alphabetic() || letter == '_');
        if is_word && !PLACES.contains(&&text[start..][..name.len() + 2]) {
            return Err(format!("{{{name}}} stands for nothing; there are {}", PLACES.join(", ")));
        }
    }
    serde_json::from_str(text)
        .map_err(|error| format!("expected a JSON object in a text, such as '{{\"aud\": \"mcptt\"}}': {error}"))
}
