//! `sip.headers`: lines that the UEs add to their requests.

use mcptt_codec::sip::Name;
use mcptt_settings::kind::Kind;
use mcptt_settings::{Form, parse};

/// Leaves room in a request for the rest, and for a token.
const MAX_OCTETS: usize = 8192;
/// A second one of these would break the request.
const OUR_OWN: [Name; 13] = [
    Name::Via,
    Name::From,
    Name::To,
    Name::CallId,
    Name::CSeq,
    Name::Contact,
    Name::ContentLength,
    Name::ContentType,
    Name::MaxForwards,
    Name::Route,
    Name::Expires,
    Name::Authorization,
    Name::ProxyAuthorization,
];

pub(super) fn kind() -> Kind<'static, Vec<String>> {
    Kind::new(Form::Addresses, headers)
}

/// An error repeats no value, as a header may hold a secret.
fn headers(text: &str) -> Result<Vec<String>, String> {
    if text.is_empty() || text == "none" {
        return Ok(Vec::new());
    }
    if text.len() > MAX_OCTETS {
        return Err(format!("the headers are longer than the limit of {MAX_OCTETS} octets"));
    }
    let mut headers = Vec::new();
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        for header in split(line) {
            headers.push(checked(header)?);
        }
    }
    Ok(headers)
}

/// An array comes joined by commas, which a value may have too. So a header starts only at a name, a colon and a blank.
fn split(line: &str) -> Vec<&str> {
    let mut headers = Vec::new();
    let mut start = 0;
    let mut is_quoted = false;
    for (at, letter) in line.char_indices() {
        is_quoted ^= letter == '"';
        if letter == ',' && !is_quoted && starts_with_name(line[at + 1..].trim_start()) {
            headers.push(&line[start..at]);
            start = at + 1;
        }
    }
    headers.push(&line[start..]);
    headers
}

fn starts_with_name(text: &str) -> bool {
    text.split_once(": ").is_some_and(|(name, _)| parse::token(name).is_ok())
}

fn checked(header: &str) -> Result<String, String> {
    const FORM: &str = "expected headers such as \"P-Access-Network-Info: 3GPP-E-UTRAN-FDD\"";
    let (name, value) = header.split_once(':').ok_or(FORM)?;
    let name = parse::token(name.trim()).map_err(|_| FORM)?;
    if value.contains(|letter: char| letter.is_control() && letter != '\t') {
        return Err(format!("the value of {name} has a control character"));
    }
    if OUR_OWN.contains(&Name::of(name.as_bytes())) {
        return Err(format!("the UEs write {name} themselves"));
    }
    if super::tokens::PLACES.iter().any(|place| value.contains(place)) {
        return Err(format!("all UEs send the same {name}, so it cannot have a user's own ID"));
    }
    Ok(format!("{name}: {}", value.trim()))
}

#[cfg(test)]
mod tests {
    use super::headers;

    #[test]
    fn a_comma_parts_two_headers_only_before_a_name() {
        let text = "Allow: INVITE, BYE, X-Route: <sip:a>, sip:b, X-Note: \"a, b: c\"\nUser-Agent:bench";
        let expected = ["Allow: INVITE, BYE", "X-Route: <sip:a>, sip:b", "X-Note: \"a, b: c\"", "User-Agent: bench"];
        assert_eq!(headers(text).unwrap(), expected);
    }

    #[test]
    fn what_would_break_a_request_is_refused() {
        for (text, cause) in [
            ("v: SIP/2.0/UDP x", "write v themselves"),
            ("content-length: 0", "write content-length themselves"),
            ("X-A: b\rVia: c", "control character"),
            ("X A: b", "expected headers"),
            ("Authorization: Bearer x", "write Authorization themselves"),
            ("X-Me: <{public_id}>", "cannot have a user's own ID"),
            ("no colon", "expected headers"),
        ] {
            assert!(headers(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
