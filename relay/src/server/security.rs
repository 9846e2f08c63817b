//! The keys of `[server]` that say how a user proves itself, and what secures its connection.

use mcptt_calls::server;
use mcptt_calls::token::Verifier;
use mcptt_codec::sip::digest::Algorithm;
use mcptt_netio::tls::{Authorities, Credentials};
use mcptt_settings::{Settings, kind};

const DIGESTS: [(&str, &[Algorithm]); 3] =
    [("md5", &[Algorithm::MD5]), ("sha-256", &[Algorithm::SHA_256]), ("both", &[Algorithm::SHA_256, Algorithm::MD5])];
const AKA: [(&str, Algorithm); 3] = [
    ("akav1-md5", Algorithm::AKA_V1_MD5),
    ("akav2-md5", Algorithm::AKA_V2_MD5),
    ("akav2-sha-256", Algorithm::AKA_V2_SHA_256),
];

/// What a server shows on its TLS port, and asks for there.
#[derive(Clone, Debug)]
pub struct ServerTls {
    /// Without them, it makes a certificate of its own when it starts.
    pub credentials: Option<Credentials>,
    /// With them, each client needs a certificate.
    pub clients: Option<Authorities>,
}

impl ServerTls {
    pub(super) fn read(settings: &mut Settings) -> Self {
        Self {
            credentials: read_credentials(settings, "server"),
            clients: settings.optional_file("server.client_ca", "none", Authorities::from_pem),
        }
    }
}

pub(super) fn read_authentication(settings: &mut Settings, machine: &mut server::Config) {
    machine.digests = settings.read("server.digest", "md5", kind::choice(&DIGESTS)).to_vec();
    machine.aka = settings.read("server.aka", "akav1-md5", kind::choice(&AKA));
    machine.challenges_all =
        settings.read("server.challenge", "register", kind::choice(&[("register", false), ("all", true)]));
    machine.tokens = settings.optional_file("server.token_key", "none", Verifier::new);
    machine.wall_offset = mcptt_netio::wall_clock_offset();
}

/// From the section's `certificate` and `key`. The key may stand in the certificate's file.
pub fn read_credentials(settings: &mut Settings, section: &str) -> Option<Credentials> {
    let certificate_key = format!("{section}.certificate");
    let key_key = format!("{section}.key");
    let certificate = settings.optional_file(&certificate_key, "none", |pem| Ok(pem.to_vec()));
    let key = settings.optional_file(&key_key, "none", |pem| Ok(pem.to_vec()));
    let Some(certificate) = certificate else {
        if key.is_some() && settings.is_sound() {
            settings.reject(&key_key, format!("it needs {certificate_key} beside it"));
        }
        return None;
    };
    match Credentials::from_pem(&certificate, key.as_ref().unwrap_or(&certificate)) {
        Ok(credentials) => Some(credentials),
        // A key that could not be read has its own error.
        Err(_) if !settings.is_sound() => None,
        Err(cause) if key.is_some() => {
            settings.reject(&certificate_key, format!("with {key_key}: {cause}"));
            None
        }
        Err(cause) => {
            settings.reject(&certificate_key, format!("{key_key} is not set, so this file must hold both: {cause}"));
            None
        }
    }
}
