//! What holds for any bytes as a list. The fuzzer checks it too.

use std::io::{Cursor, Write};

use mcptt_settings::list::{Column, List, MCPTT_ID_NAMES};
use zip::write::SimpleFileOptions;

pub const USERS: List<'_> = List::new(&[
    Column::required("user_id", |cell| cell.contains('@') && !cell.contains(' ')).also_named(MCPTT_ID_NAMES),
    Column::password("password"),
    Column::optional("call"),
    Column::optional("priority"),
]);

#[derive(Debug, PartialEq)]
pub struct Read {
    pub rows: Vec<String>,
    pub notes: Vec<String>,
}

pub fn read(bytes: &[u8]) -> Result<Read, String> {
    let mut rows = Vec::new();
    let notes = USERS.read_bytes("list", bytes.to_vec(), |row| {
        let mut cells = Vec::new();
        for (column, cell) in row.cells() {
            assert!(!cell.is_empty() && cell.trim() == *cell, "{cell:?}");
            assert_eq!(row.get(column), Some(*cell), "a column is there twice");
            cells.push(format!("{column}={cell}"));
        }
        rows.push(cells.join(" "));
        Ok(())
    })?;
    assert!(!rows.is_empty());
    Ok(Read { rows, notes })
}

pub fn check(bytes: &[u8]) {
    let as_it_is = read(bytes);
    // Without quotes, no line below the header goes missing unless it is blank or a comment.
    if let Ok(text) = str::from_utf8(bytes)
        && !text.contains(['"', '#', '\r', '\0', '\u{200B}', '\u{FEFF}'])
        && let Ok(list) = read(format!("user_id\n{text}").as_bytes())
    {
        let lines = text.lines().filter(|line| line.split(',').any(|cell| !cell.trim().is_empty()));
        assert_eq!(list.rows.len(), lines.count());
    }
    // A damaged archive fails its checksum, so the bytes also go into a sound one.
    let as_a_sheet = read(&workbook(&[b"<sheetData>", bytes, b"</sheetData>"].concat(), &[]));
    for error in [as_it_is, as_a_sheet].into_iter().filter_map(Result::err) {
        assert!(error.starts_with("list"), "{error}");
    }
}

/// A workbook with one sheet of these contents, and more parts by name.
pub fn workbook(sheet: &[u8], more: &[(&str, &[u8])]) -> Vec<u8> {
    const KINDS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |kind: &str, target: &str| {
        format!(r#"<Relationships><Relationship Id="r1" Type="{KINDS}/{kind}" Target="{target}"/></Relationships>"#)
    };
    let book = format!(r#"<workbook xmlns:r="{KINDS}"><sheets><sheet name="S" r:id="r1"/></sheets></workbook>"#);
    archive(
        &[
            &[
                ("_rels/.rels", link("officeDocument", "xl/workbook.xml").as_bytes()),
                ("xl/_rels/workbook.xml.rels", link("worksheet", "sheet.xml").as_bytes()),
                ("xl/workbook.xml", book.as_bytes()),
                ("xl/sheet.xml", &[b"<worksheet>", sheet, b"</worksheet>"].concat()),
            ],
            more,
        ]
        .concat(),
    )
}

pub fn archive(parts: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in parts {
        archive.start_file(*name, SimpleFileOptions::default().compression_level(Some(1))).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}
