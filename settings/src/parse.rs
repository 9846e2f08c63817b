//! Values as people type them. An error is the cause, in words for the user.

use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;

pub(crate) const NOT_ONE_OF: &str = " is not one of ";
const MAX_DURATION_NANOS: u128 = 366 * 24 * 3600 * 1_000_000_000;

/// `40ms`, `40 ms`, `1.5s`, `2min` or `1h 30min`, in nanoseconds.
pub fn duration(text: &str) -> Result<u64, String> {
    match text.parse::<f64>() {
        Ok(0.0) => return Ok(0),
        Ok(number) if number > 0.0 && number.is_finite() => {
            return Err(format!("{text} needs a unit, such as \"{text}s\" or \"{text}ms\""));
        }
        _ => no_comma(text)?,
    }
    let plain: String = text.to_lowercase().replace(['µ', 'μ'], "u").split_whitespace().collect();
    let plain = if plain.starts_with('.') { format!("0{plain}") } else { plain };
    let not_a_duration = || format!("\"{text}\" is not a duration, such as \"40ms\", \"1.5s\" or \"2min\"");
    if has_blank_between_digits(text) {
        return Err(not_a_duration());
    }
    let Ok(duration) = humantime::parse_duration(&plain) else { return Err(not_a_duration()) };
    if duration.as_nanos() > MAX_DURATION_NANOS {
        return Err(format!("{text} is longer than the limit of a year"));
    }
    Ok(duration.as_nanos() as u64)
}

/// As in `1 5s`, which must not be read as 15 s.
fn has_blank_between_digits(text: &str) -> bool {
    let is_digit = |letter: char| letter.is_ascii_digit();
    let words: Vec<&str> = text.split_whitespace().collect();
    words.windows(2).any(|pair| pair[0].ends_with(is_digit) && pair[1].starts_with(is_digit))
}

/// A duration between two others, which are given as the user would write them.
pub fn duration_in(least: &'static str, most: &'static str) -> impl Fn(&str) -> Result<u64, String> {
    move |text| {
        let nanos = duration(text)?;
        let is_inside = (duration(least)?..=duration(most)?).contains(&nanos);
        if is_inside { Ok(nanos) } else { Err(format!("{text} is not between {least} and {most}")) }
    }
}

/// A finite number that is not negative: `100`, `0.5`, `1e6`, `20_000`, `10k` or `1.5M`.
pub fn number(text: &str) -> Result<f64, String> {
    no_comma(text)?;
    let plain = text.replace('_', "");
    // Through the decimal exponent, 1.1k is exactly 1100.
    let plain = if let Some(digits) = plain.strip_suffix(['k', 'K']) {
        format!("{}e3", digits.trim_end())
    } else if let Some(digits) = plain.strip_suffix('M') {
        format!("{}e6", digits.trim_end())
    } else {
        plain
    };
    match plain.parse::<f64>() {
        Ok(number) if number < 0.0 => Err(format!("{text} is negative")),
        Ok(number) if number.is_finite() => Ok(number.abs()),
        _ => Err(format!("\"{text}\" is not a number, such as 100, 0.5 or \"10k\"")),
    }
}

/// A [`number`] within the range.
pub fn number_in(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<f64, String> {
    move |text| number(text).and_then(|number| within(text, number, &range))
}

/// A whole [`number`] within the range.
pub fn integer<T: TryFrom<u64> + PartialOrd + Display>(range: RangeInclusive<T>) -> impl Fn(&str) -> Result<T, String> {
    move |text| {
        // Floats are exact up to 2^53, which leaves out only seeds.
        let whole = match text.parse::<u64>() {
            Ok(whole) => whole,
            Err(_) => match number(text)? {
                number if number.fract() != 0.0 => return Err(format!("{text} is not a whole number")),
                number if number > 2_f64.powi(53) => return Err(outside(text, &range)),
                number => number as u64,
            },
        };
        let Ok(value) = T::try_from(whole) else { return Err(outside(text, &range)) };
        within(text, value, &range)
    }
}

/// `0.05` or `5%`.
pub fn share(text: &str) -> Result<f64, String> {
    if let Some(digits) = text.strip_suffix('%') {
        let percent = number_in(0.0..=100.0)(digits.trim_end())?;
        return Ok(percent / 100.0);
    }
    let share = number(text)?;
    if share > 1.0 {
        return Err(format!("a share is between 0 and 1; for a percentage write \"{text}%\""));
    }
    Ok(share)
}

/// `true`, `yes` or `on`, or their opposites, in any letter case.
pub fn boolean(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err(format!("\"{text}\" is neither true nor false")),
    }
}

/// One of some names, in any letter case.
pub fn choice<T: Copy>(options: &[(&'static str, T)]) -> impl Fn(&str) -> Result<T, String> {
    move |text| {
        let wanted = text.to_lowercase().replace(['_', ' '], "-");
        if let Some(&(_, value)) = options.iter().find(|(name, _)| *name == wanted) {
            return Ok(value);
        }
        let names: Vec<&str> = options.iter().map(|&(name, _)| name).collect();
        let hint = crate::suggestion(&wanted, names.iter().copied());
        Err(format!("\"{text}\"{NOT_ONE_OF}{}{hint}", names.join(", ")))
    }
}

/// `None` for the word, and otherwise what `parse` makes of the text.
pub fn or_word<T>(
    word: &'static str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<Option<T>, String> {
    move |text| {
        if text.eq_ignore_ascii_case(word) {
            return Ok(None);
        }
        parse(text).map(Some).map_err(|cause| format!("{cause} (or write \"{word}\")"))
    }
}

/// One value, or several different ones with commas between them, as a TOML array gives them.
pub fn list<T: PartialEq>(
    most: usize,
    parse: impl Fn(&str) -> Result<T, String>,
) -> impl Fn(&str) -> Result<Vec<T>, String> {
    move |text| {
        let mut values = Vec::new();
        for item in text.split(',').map(str::trim) {
            let value = parse(item)?;
            if values.len() == most {
                return Err(format!("there are more than the limit of {most}"));
            }
            if values.contains(&value) {
                return Err(format!("{item} is there twice"));
            }
            values.push(value);
        }
        Ok(values)
    }
}

/// A word that can stand in a URI or a header as it is.
pub fn token(text: &str) -> Result<String, String> {
    let is_plain = !text.is_empty()
        && text.len() <= 128
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if is_plain {
        Ok(text.to_owned())
    } else {
        Err("expected up to 128 letters, digits, dots, dashes or underscores".to_owned())
    }
}

/// A [`token`], which is returned in lower case.
pub fn host_name(text: &str) -> Result<String, String> {
    token(text).map(|name| name.to_ascii_lowercase())
}

/// An IPv4 or IPv6 address, with or without square brackets, or `localhost`.
pub fn ip(text: &str) -> Result<IpAddr, String> {
    if text.eq_ignore_ascii_case("localhost") {
        return Ok(Ipv4Addr::LOCALHOST.into());
    }
    text.trim_matches(['[', ']']).parse().map_err(|_| format!("\"{text}\" is not an IP address"))
}

/// An IP address and a port. The port may be left out, and so may the address, which is then 127.0.0.1.
pub fn address(default_port: u16) -> impl Fn(&str) -> Result<SocketAddr, String> {
    move |text| {
        if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(address);
        }
        if let Ok(port) = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>() {
            return Ok((Ipv4Addr::LOCALHOST, port).into());
        }
        if let Ok(ip) = ip(text) {
            return Ok((ip, default_port).into());
        }
        Err(format!("\"{text}\" is not an IP address and a port, such as \"127.0.0.1:{default_port}\""))
    }
}

fn no_comma(text: &str) -> Result<(), String> {
    if text.contains(',') {
        return Err(format!("the comma in \"{text}\" is ambiguous; write decimals with a point, and thousands plain"));
    }
    Ok(())
}

fn within<T: PartialOrd + Display>(text: &str, value: T, range: &RangeInclusive<T>) -> Result<T, String> {
    if range.contains(&value) { Ok(value) } else { Err(outside(text, range)) }
}

fn outside<T: Display>(text: &str, range: &RangeInclusive<T>) -> String {
    format!("{text} is not between {} and {}", range.start(), range.end())
}
