//! Numbers and addresses as ASCII, for the text formats.

use std::io::Write;
use std::net::IpAddr;

pub(crate) fn push_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

pub(crate) fn push_ip(out: &mut Vec<u8>, ip: IpAddr) {
    match ip {
        IpAddr::V4(ip) => {
            let mut text = [b'.'; 16];
            let mut length = 0;
            for octet in ip.octets() {
                // Every digit is written, and the next overwrites a leading zero. That needs no branch.
                for (digit, least) in [(octet / 100, 100), (octet / 10 % 10, 10), (octet % 10, 0)] {
                    text[length % 16] = b'0' + digit;
                    length += usize::from(octet >= least);
                }
                length += 1;
            }
            // A copy of a fixed length needs no call.
            let end = out.len() + length - 1;
            out.extend_from_slice(&text);
            out.truncate(end);
        }
        IpAddr::V6(ip) => write!(out, "{ip}").expect("a Vec accepts every write"),
    }
}

/// Decimal digits only: no sign, no blanks.
pub(crate) fn number<T: TryFrom<u64>>(digits: &[u8]) -> Option<T> {
    if digits.is_empty() {
        return None;
    }
    let mut value = 0_u64;
    for digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        value = value.checked_mul(10)?.checked_add(u64::from(digit - b'0'))?;
    }
    T::try_from(value).ok()
}

/// As strict as the standard library's parser, which wants UTF-8 checked first.
pub(crate) fn ipv4(mut text: &[u8]) -> Option<IpAddr> {
    let mut octets = [0; 4];
    for (index, octet) in octets.iter_mut().enumerate() {
        if index > 0 {
            text = text.strip_prefix(b".")?;
        }
        let length = text.iter().take(3).take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = text.split_at(length);
        let has_leading_zero = matches!(digits, [b'0', _, ..]);
        if has_leading_zero {
            return None;
        }
        *octet = number(digits)?;
        text = rest;
    }
    if text.is_empty() { Some(octets.into()) } else { None }
}

/// Looks at eight bytes at a time, which on short values beats a call to `memchr`.
#[inline]
pub(crate) fn position(text: &[u8], wanted: u8) -> Option<usize> {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    // A byte above a match may show as one too, but the lowest is always true.
    let first = |word: &[u8; 8]| {
        let difference = u64::from_le_bytes(*word) ^ (ONES * u64::from(wanted));
        let matches = difference.wrapping_sub(ONES) & !difference & (ONES << 7);
        if matches == 0 { None } else { Some(matches.trailing_zeros() as usize / 8) }
    };
    let Some(last) = text.last_chunk() else {
        return text.iter().position(|&byte| byte == wanted);
    };
    let (words, _) = text.as_chunks();
    for (index, word) in words.iter().enumerate() {
        if let Some(offset) = first(word) {
            return Some(8 * index + offset);
        }
    }
    // The last eight bytes overlap the last whole word, and so cover what is left.
    Some(text.len() - 8 + first(last)?)
}

/// The part before the first `separator` and the part after it, which is empty when there is none.
#[inline]
pub(crate) fn cut(text: &[u8], separator: u8) -> (&[u8], &[u8]) {
    match position(text, separator) {
        Some(at) => (&text[..at], &text[at + 1..]),
        None => (text, &[]),
    }
}

pub(crate) fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn position_is_that_of_a_plain_search() {
        for (length, filler) in (0..20).flat_map(|length| [0, b':', b'<', 0xBB, 0xFF].map(|filler| (length, filler))) {
            for at in 0..=length {
                let text: Vec<u8> =
                    (0..length).map(|index| if index == at || index == at + 3 { b';' } else { filler }).collect();
                assert_eq!(position(&text, b';'), (at < length).then_some(at));
            }
        }
    }

    #[test]
    fn addresses_are_written_and_read_as_the_standard_library_does() {
        for text in ["", "1.2.3", "1.2.3.4.5", "1.2.3.256", "1.2.3.04", "1..2.3", "1.2.3.4 ", "1.2.3.1000", "+1.2.3.4"]
        {
            assert_eq!(ipv4(text.as_bytes()), None, "{text}");
        }
        for octet in 0..=255 {
            for ip in [[octet; 4], [octet, 0, 255, 7], [1, 20, octet, 255 - octet]].map(IpAddr::from) {
                let mut out = b"x".to_vec();
                push_ip(&mut out, ip);
                assert_eq!((&out[..], ipv4(&out[1..])), (format!("x{ip}").as_bytes(), Some(ip)));
            }
        }
    }
}
