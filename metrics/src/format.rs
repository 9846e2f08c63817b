//! Figures for people to read.

use crate::Nanos;

/// A count with its thousands set apart, as in `1,234,567`.
pub fn count(count: u64) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// A rate without a unit: three significant digits below 100, and a whole number from there on.
pub fn rate(per_second: f64) -> String {
    if per_second < 100.0 { three_digits(per_second) } else { count(per_second.round() as u64) }
}

/// A time given in microseconds, shown in µs, ms or s.
pub fn micros(micros: f64) -> String {
    match micros {
        ..999.5 => format!("{} µs", three_digits(micros)),
        ..999_500.0 => format!("{} ms", three_digits(micros / 1e3)),
        _ => format!("{} s", three_digits(micros / 1e6)),
    }
}

/// The same as [`micros`], or a dash if there is no time.
pub(crate) fn optional_micros(time: Option<f64>) -> String {
    time.map_or("-".to_owned(), micros)
}

/// A time given in nanoseconds, shown in µs, ms or s.
pub fn nanos(nanos: Nanos) -> String {
    micros(nanos as f64 / 1e3)
}

/// A fraction as a percentage. A share above zero never reads as `0%`.
pub fn percent(share: f64) -> String {
    format!("{}%", three_digits(share * 100.0))
}

/// `+12.5%` or `-3%`
pub(crate) fn signed_percent(share: f64) -> String {
    let sign = if share > 0.0 { "+" } else { "" };
    // Adding zero turns the -0 of a tiny fall into 0.
    let rounded = (share * 1e3).round() / 1e3 + 0.0;
    format!("{sign}{}", percent(rounded))
}

/// A size in KiB or MiB.
pub fn bytes(bytes: u64) -> String {
    match bytes as f64 {
        bytes @ ..1_048_576.0 => format!("{} KiB", rate(bytes / 1024.0)),
        bytes => format!("{} MiB", rate(bytes / 1_048_576.0)),
    }
}

/// A load as a profile would take it, with thousands set apart.
pub fn load(value: f64) -> String {
    if value.fract() == 0.0 { count(value as u64) } else { value.to_string() }
}

/// `unit` is as result files name it.
pub(crate) fn in_unit(value: f64, unit: &str) -> String {
    match unit {
        "us" => micros(value),
        "share" => percent(value),
        "per_s" => format!("{}/s", rate(value)),
        "bytes" => bytes(value as u64),
        _ => rate(value),
    }
}

/// `1 run` or `5 runs`
pub fn plural(number: usize, noun: &str) -> String {
    format!("{} {noun}{}", count(number as u64), if number == 1 { "" } else { "s" })
}

pub(crate) fn three_digits(value: f64) -> String {
    let decimals = if value == 0.0 { 0.0 } else { (2.0 - value.abs().log10().floor()).clamp(0.0, 12.0) };
    let text = format!("{value:.*}", decimals as usize);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text }
}

/// Lines up rows of cells: the first column to the left, the others to the right.
pub fn columns(rows: &[Vec<String>]) -> String {
    let mut widths = Vec::new();
    for row in rows {
        widths.resize(widths.len().max(row.len()), 0);
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    let mut text = String::new();
    for row in rows {
        let mut line = String::new();
        for (column, cell) in row.iter().enumerate() {
            let width = widths[column];
            if column == 0 {
                line += &format!("{cell:<width$}");
            } else {
                line += &format!("  {cell:>width$}");
            }
        }
        text += line.trim_end();
        text.push('\n');
    }
    text
}
