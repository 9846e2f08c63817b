//! What must hold for any bytes at all. The property tests and the fuzz targets both check these.

use mcptt_calls::subscribers::{Cells, Row, Subscribers};
use mcptt_calls::token::{Claims, Fault, Issuer, Verifier};

/// Each line is a row, with commas between its cells. The first and last user of a row can be found by their ID.
pub fn subscribers(bytes: &[u8]) {
    let mut list = Subscribers::default();
    for line in String::from_utf8_lossy(bytes).lines() {
        let Ok(row) = Row::read(cells(line)) else { continue };
        let first = list.count();
        if list.add_new(row).is_err() || list.count() == first {
            continue;
        }
        for number in [first, list.count() - 1] {
            let user = list.nth(number).unwrap();
            assert_eq!(user.keys().is_some(), user.has_sim());
            assert!(list.number_of(user.public_id().as_bytes()).is_some(), "{line}");
        }
    }
}

/// In the order of the fields of `Cells`.
pub fn cells(line: &str) -> Cells<'_> {
    let mut texts = line.split(',');
    let mut next = || texts.next().filter(|text| !text.is_empty());
    Cells {
        user_id: next().unwrap_or_default(),
        public_id: next(),
        private_id: next(),
        password: next(),
        client_id: next(),
        token: next(),
        k: next(),
        opc: next(),
        op: next(),
    }
}

/// As a token, the bytes let in nobody but the one user whom the issuer has signed for.
pub fn token(bytes: &[u8]) {
    let verifier = Verifier::new(include_bytes!("token/key-set.json")).unwrap();
    if let Ok(user) = verifier.check(&String::from_utf8_lossy(bytes), 1_850_000_000) {
        assert_eq!(user, "sip:alice@x");
    }
}

/// As a key file, they verify no token without a signature, and an issuer's tokens pass its own verifier.
pub fn key_file(bytes: &[u8]) {
    // The headers that name RS256, ES256 and EdDSA.
    const HEADERS: [&str; 3] = ["eyJhbGciOiJSUzI1NiJ9", "eyJhbGciOiJFUzI1NiJ9", "eyJhbGciOiJFZERTQSJ9"];
    let Ok(verifier) = Verifier::new(bytes) else { return };
    for header in HEADERS {
        assert_eq!(verifier.check(&format!("{header}.e30."), 0), Err(Fault::Unsigned));
    }
    if let Ok(issuer) = Issuer::new(bytes, None, None)
        && let Ok(own) = issuer.verifier()
    {
        assert_eq!(own.check(&issuer.sign(&Claims::new()).unwrap(), 0), Err(Fault::Incomplete));
    }
}
