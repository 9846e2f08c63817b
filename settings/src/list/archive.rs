//! Looks through a workbook's ZIP archive before calamine opens it.
//!
//! Calamine keeps all shared strings and styles in memory and limits neither, so a small file that unpacks to a great
//! deal would end the program. The sizes that an archive declares can be false, so every part is unpacked and counted.

use std::io::{self, BufReader, Cursor, Read};

use quick_xml::events::Event;
use zip::ZipArchive;

use super::{MAX_LINES, MAX_MIB, MAX_ROW_BYTES, MAX_ROW_MIB};

pub(super) const DAMAGED: &str = "the workbook is damaged or cut short; save it again, as .xlsx or as CSV";
/// The archive's own index takes several times its size in memory.
const MAX_PACKED_MIB: usize = 64;
const MAX_PARTS: usize = 10_000;
/// The XML reader keeps the name of every element that is open.
const MAX_DEPTH: usize = 100;
const MAX_STRINGS: usize = 2 * MAX_LINES;
/// The elements of ECMA-376 that calamine keeps. Some hold a copy of another, as a style does of its font's name.
const DEFINITIONS: [&str; 9] =
    ["xf", "font", "name", "fill", "border", "numFmt", "sheet", "definedName", "Relationship"];
/// What a definition takes in memory without its text, rounded up.
const DEFINITION_BYTES: u64 = 512;

#[derive(Default)]
struct Census {
    bytes: u64,
    strings: usize,
    definitions: u64,
    longest_definition: u64,
}

/// An error is the cause.
pub(super) fn check(bytes: &[u8]) -> Result<(), String> {
    if bytes.len() > MAX_PACKED_MIB << 20 {
        return Err(too_large(&format!("is larger than the limit of {MAX_PACKED_MIB} MiB")));
    }
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(|_| DAMAGED)?;
    if archive.len() > MAX_PARTS {
        return Err(too_large(&format!("has more parts than the limit of {MAX_PARTS}")));
    }
    check_format(&archive)?;
    let mut census = Census::default();
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(|_| DAMAGED)?;
        let name = part.name_raw().to_ascii_lowercase();
        census.add(part, name.ends_with(b".xml") || name.ends_with(b".rels"))?;
    }
    Ok(())
}

fn check_format(archive: &ZipArchive<Cursor<&[u8]>>) -> Result<(), &'static str> {
    let has = |name: &str| archive.index_for_name(name).is_some();
    if has("content.xml") {
        return Err("it is an OpenDocument spreadsheet (.ods); save it as .xlsx or as CSV");
    }
    if has("xl/workbook.bin") {
        return Err("it is a binary Excel workbook (.xlsb); save it as .xlsx or as CSV");
    }
    if !has("[Content_Types].xml") && !has("_rels/.rels") {
        return Err("it is a ZIP archive, but not an Excel workbook; unpack it, or save the list as .xlsx or as CSV");
    }
    Ok(())
}

fn too_large(how: &str) -> String {
    format!("the workbook {how}; save the list as CSV")
}

impl Census {
    fn add(&mut self, part: impl Read, is_xml: bool) -> Result<(), String> {
        let room = (MAX_MIB << 20) + 1 - self.bytes;
        let mut part = part.take(room);
        if is_xml {
            self.count_elements(&mut part)?;
        }
        io::copy(&mut part, &mut io::sink()).map_err(|_| DAMAGED)?;
        self.bytes += room - part.limit();
        if self.bytes > MAX_MIB << 20 {
            return Err(too_large(&format!("unpacks to more than the limit of {MAX_MIB} MiB")));
        }
        if self.strings > MAX_STRINGS {
            return Err(too_large(&format!("has more texts than the limit of {MAX_STRINGS}")));
        }
        if self.definitions * (DEFINITION_BYTES + self.longest_definition) > MAX_MIB << 20 {
            return Err(too_large("has too many styles, names or links"));
        }
        Ok(())
    }

    fn count_elements(&mut self, part: impl Read) -> Result<(), String> {
        let mut reader = quick_xml::Reader::from_reader(BufReader::new(part).take(0));
        // As in calamine, so that both stop at the same mistake.
        reader.config_mut().check_end_names = false;
        reader.config_mut().expand_empty_elements = true;
        let mut buffer = Vec::new();
        let mut is_in_cell = false;
        let mut depth: usize = 0;
        loop {
            // A cell's text can come in many pieces, which share one limit.
            if !is_in_cell {
                reader.get_mut().set_limit(MAX_ROW_BYTES as u64);
            }
            buffer.clear();
            match reader.read_event_into(&mut buffer) {
                Ok(Event::Start(element)) => {
                    depth += 1;
                    if depth > MAX_DEPTH {
                        return Err(DAMAGED.to_owned());
                    }
                    let name = element.local_name();
                    is_in_cell |= matches!(name.as_ref(), "c" | "si");
                    self.count(name.as_ref(), element.len());
                }
                Ok(Event::End(element)) => {
                    depth = depth.saturating_sub(1);
                    is_in_cell &= !matches!(element.local_name().as_ref(), "c" | "si");
                }
                // The checksum is compared only once, by the read that reaches the end.
                Err(quick_xml::Error::Io(_)) => return Err(DAMAGED.to_owned()),
                Ok(Event::Eof) | Err(_) => break,
                Ok(_) => {}
            }
        }
        if reader.get_ref().limit() == 0 {
            return Err(too_large(&format!("has a text that is longer than the limit of {MAX_ROW_MIB} MiB")));
        }
        Ok(())
    }

    fn count(&mut self, element: &str, length: usize) {
        // A merged range takes less memory than a string, and so can share the limit.
        if matches!(element, "si" | "mergeCell") {
            self.strings += 1;
        } else if DEFINITIONS.contains(&element) {
            self.definitions += 1;
            self.longest_definition = self.longest_definition.max(length as u64);
        }
    }
}
