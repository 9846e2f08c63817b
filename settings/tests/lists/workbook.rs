//! The files in `workbooks/` were written by other programs, through `make.py`.

use crate::invariants::{archive, workbook};
use crate::*;

fn text(text: &str) -> String {
    format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#)
}

/// The columns `user_id` and `password`, above these rows.
fn sheet_data(rows: &str) -> String {
    format!("<sheetData><row>{}{}</row>{rows}</sheetData>", text("user_id"), text("password"))
}

fn with_password(cell: &str) -> Vec<u8> {
    workbook(sheet_data(&format!("<row>{}{cell}</row>", text("a@x"))).as_bytes(), &[])
}

#[test]
fn workbooks_of_other_programs_are_read() {
    for bytes in [&include_bytes!("workbooks/openpyxl.xlsx")[..], include_bytes!("workbooks/xlsxwriter.xlsx")] {
        let expected_rows = [
            "user_id=ann@example.org password=007 & <ü> call=TRUE priority=200",
            "user_id=sip:bo@example.org password=123456 call=FALSE priority=7",
        ];
        let expected_notes = [
            "only the sheet \"Users\" is read",
            "the columns IMSI, Since are not read",
            "password holds numbers, which are read without leading zeros; format it as text",
        ];
        assert_eq!(rows(bytes), expected_rows);
        assert_eq!(notes(bytes), expected_notes);
    }
}

#[test]
fn exactly_one_visible_sheet_must_have_the_header() {
    assert_refused(include_bytes!("workbooks/two-lists.xlsx"), "the sheets \"Users\" and \"Old users\" both have");
    assert_refused(
        workbook(b"<sheetData/>", &[]),
        "no visible sheet of the workbook names a column user_id or MCPTT ID",
    );
    assert_refused(workbook(sheet_data("").as_bytes(), &[]), "it has no rows");
}

#[test]
fn a_cell_that_has_lost_its_value_is_refused_with_its_sheet_and_row() {
    assert_refused(include_bytes!("workbooks/date.xlsx"), "sheet \"Sheet\", row 2: password has become a date");
    for (cell, cause) in [
        ("<c><v>1.2345678901234568E+17</v></c>", "row 2: password is a number that has lost its last digits"),
        ("<c t=\"e\"><v>#N/A</v></c>", "row 2: password holds the error of a formula"),
        ("<c><f>\"secret\"</f><v/></c>", "row 2: password is a formula without a stored result"),
        ("<c/><c t=\"str\"><v>secret</v></c>", "row 2: cell 3 stands under no column's name"),
        ("<c t=\"n\"><v>secret</v></c>", "the workbook is damaged"),
        ("<c r=\"A2\" t=\"str\"><v>secret</v></c>", "the workbook is damaged"),
    ] {
        assert_refused(with_password(cell), cause);
    }
    assert_eq!(rows(with_password("<c t=\"str\"><f>\"\"</f><v></v></c>")), ["user_id=a@x"]);
}

#[test]
fn a_value_that_is_merged_over_several_rows_is_refused() {
    let data = sheet_data(&format!("<row>{}{}</row><row>{}</row>", text("a@x"), text("secret"), text("b@x")));
    let merged = |range: &str| format!(r#"{data}<mergeCells><mergeCell ref="{range}"/></mergeCells>"#);
    assert_refused(workbook(merged("B2:B3").as_bytes(), &[]), "row 2: password is merged with the cells below it");
    assert_eq!(rows(workbook(merged("C2:C3").as_bytes(), &[])).len(), 2);
}

#[test]
fn the_size_that_a_sheet_declares_or_spans_costs_nothing() {
    let last_row = format!(r#"<row r="1048576">{}<c r="XFD1048576" s="0"/></row>"#, text("a@x"));
    let sheet = format!(r#"<dimension ref="A1:XFD1048576"/>{}"#, sheet_data(&last_row));
    assert_eq!(rows(workbook(sheet.as_bytes(), &[])), ["user_id=a@x"]);
}

#[test]
fn a_workbook_that_would_fill_the_memory_is_refused() {
    let with_part = |name: &str, part: &[u8]| workbook(sheet_data("").as_bytes(), &[(name, part)]);
    assert_refused(with_part("xl/media/a.bmp", &vec![0; 257 << 20]), "unpacks to more than the limit of 256 MiB");

    let strings = format!("<sst>{}</sst>", "<si/>".repeat(4_200_000));
    assert_refused(with_part("xl/sharedStrings.xml", strings.as_bytes()), "more texts than the limit");

    let nested = "<sst>".repeat(1000) + "</sst>";
    assert_refused(with_part("xl/sharedStrings.xml", nested.as_bytes()), "the workbook is damaged");

    let pieces = "<r><t>a piece</t></r>".repeat(100_000);
    assert_refused(
        with_password(&format!("<c t=\"inlineStr\"><is>{pieces}</is></c>")),
        "longer than the limit of 1 MiB",
    );

    let font = format!(r#"<fonts><font><name val="{}"/></font></fonts>"#, "x".repeat(500_000));
    let styles = format!("<styleSheet>{font}<cellXfs>{}</cellXfs></styleSheet>", r#"<xf fontId="0"/>"#.repeat(1000));
    assert_refused(with_part("xl/styles.xml", styles.as_bytes()), "too many styles");

    let strings = format!("<sst><si><t>{}</t></si></sst>", "x".repeat(1_000_000));
    let sheet = format!("<sheetData>{}</sheetData>", r#"<row><c t="s"><v>0</v></c></row>"#.repeat(300));
    let shared = workbook(sheet.as_bytes(), &[("xl/sharedStrings.xml", strings.as_bytes())]);
    assert_refused(shared, "its cells hold more text than the limit of 256 MiB");
}

#[test]
fn another_format_is_named() {
    assert_refused(b"\xD0\xCF\x11\xE0\xA1\xB1\x1A\xE1", "the old .xls format, or an encrypted one");
    assert_refused(b"\x1F\x8B\x08", "gzip");
    assert_refused(archive(&[("mimetype", b""), ("content.xml", b"")]), "OpenDocument spreadsheet (.ods)");
    assert_refused(archive(&[("xl/workbook.bin", b"")]), "(.xlsb)");
    assert_refused(archive(&[("users.csv", b"user_id\na@x")]), "a ZIP archive, but not an Excel workbook");
    assert_refused(&include_bytes!("workbooks/openpyxl.xlsx")[..3000], "damaged or cut short");
}
