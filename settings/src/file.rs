//! Text files as editors save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Reads UTF-8 or UTF-16, with any line ends. Bytes of a legacy code page become U+FFFD, for the caller to report where
/// they matter. An error is the cause.
pub fn read_text(path: &Path, max_mib: u64) -> Result<String, String> {
    let text = decode(read_bytes(path, max_mib)?)?;
    match String::from_utf8(text) {
        Ok(text) => Ok(text),
        Err(error) => Ok(String::from_utf8_lossy(error.as_bytes()).into_owned()),
    }
}

/// Reads a whole file of at most `max_mib` MiB. An error is the cause.
#[doc(hidden)]
pub fn read_bytes(path: &Path, max_mib: u64) -> Result<Vec<u8>, String> {
    let limit = max_mib << 20;
    let too_large = || format!("the file is larger than the limit of {max_mib} MiB");
    let file = File::open(path).map_err(cannot_read)?;
    let size = file.metadata().map_err(cannot_read)?.len();
    if size > limit {
        return Err(too_large());
    }
    // A pipe has no size, so the limit is checked again.
    let mut bytes = with_room_for(size as usize)?;
    file.take(limit + 1).read_to_end(&mut bytes).map_err(cannot_read)?;
    if bytes.len() as u64 > limit {
        return Err(too_large());
    }
    Ok(bytes)
}

/// Returns UTF-8 with `\n` for each line end and no byte-order mark. Bytes of a legacy code page stay as they are.
pub(crate) fn decode(bytes: Vec<u8>) -> Result<Vec<u8>, String> {
    const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();
    let mut text = match bytes[..] {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => from_utf16(&bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => from_utf16(&bytes, u16::from_be_bytes)?,
        _ => bytes,
    };
    let mut start = 0;
    while text[start..].starts_with(BYTE_ORDER_MARK) {
        start += BYTE_ORDER_MARK.len();
    }
    text.drain(..start);
    if text.contains(&b'\r') {
        unify_line_ends(&mut text);
    }
    Ok(text)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, String> {
    let units = bytes.as_chunks().0;
    // A unit of UTF-16 takes at most three bytes in UTF-8.
    let mut text = with_room_for(3 * units.len())?;
    for character in char::decode_utf16(units.iter().copied().map(unit)) {
        let character = character.unwrap_or(char::REPLACEMENT_CHARACTER);
        text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
    }
    Ok(text)
}

/// Works in place, as a list can take a good part of the memory that there is.
fn unify_line_ends(text: &mut Vec<u8>) {
    let mut follows_return = false;
    text.retain_mut(|byte| {
        let is_second_half = follows_return && *byte == b'\n';
        follows_return = *byte == b'\r';
        if follows_return {
            *byte = b'\n';
        }
        !is_second_half
    });
}

fn with_room_for(size: usize) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(size).map_err(|error| cannot_read(error.into()))?;
    Ok(bytes)
}

fn cannot_read(error: io::Error) -> String {
    format!("cannot read it: {error}")
}
