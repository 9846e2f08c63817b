//! Lists as CSV files and as workbooks.

mod invariants;
mod text;
mod workbook;

use invariants::{USERS, read};

/// Each row as `column=cell column=cell`.
#[track_caller]
fn rows(bytes: impl AsRef<[u8]>) -> Vec<String> {
    read(bytes.as_ref()).unwrap().rows
}

#[track_caller]
fn notes(bytes: impl AsRef<[u8]>) -> Vec<String> {
    read(bytes.as_ref()).unwrap().notes
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, cause: &str) {
    let error = read(bytes.as_ref()).unwrap_err();
    assert!(error.contains(cause), "{error}");
    assert!(!error.contains("secret"), "{error}");
}

#[test]
fn notes_and_errors_are_left_under_the_key() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "IMSI,user_id\n1,a@x").unwrap();
    let mut settings = mcptt_settings::Settings::default();
    USERS.read(&mut settings, "users", file.path().to_str().unwrap(), |_| Ok(()));
    assert_eq!(settings.notes(), ["users: the column IMSI is not read"]);
    USERS.read(&mut settings, "users", file.path().to_str().unwrap(), |_| Err("no good".to_owned()));
    let error = settings.finish().unwrap_err().to_string();
    assert!(error.ends_with(&format!("users: {}, line 2: no good", file.path().display())), "{error}");
}

#[test]
fn no_damage_breaks_the_invariants() {
    let samples: [&[u8]; 3] = [
        b"Users\r\nIMSI;MCPTT ID;password;note\r\n1;a@x;\"se;cret\";\"two\r\nlines\"\r\n# the end\r\n",
        br#"<row r="1"><c r="A1" t="inlineStr"><is><t>user_id</t></is></c></row><row><c><f>A1</f><v>12</v></c></row>"#,
        include_bytes!("workbooks/openpyxl.xlsx"),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for sample in samples {
        for _ in 0..300 {
            let mut bytes = sample.to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                match random.u8(..3) {
                    0 => bytes[at] = random.u8(..),
                    1 => bytes.insert(at, *random.choice(b"\";\n#<>09").unwrap()),
                    _ => _ = bytes.remove(at),
                }
            }
            invariants::check(&bytes);
        }
    }
}

#[test]
#[allow(deprecated)]
fn read_table_gives_rows_and_refuses_other_columns() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let read = |text: &str| {
        std::fs::write(&file, text).unwrap();
        let mut rows = Vec::new();
        let result = mcptt_settings::read_table(file.path(), &["site", "size"], |row| {
            rows.push(format!("{row:?}"));
            Ok(())
        });
        result.map(|()| rows.join(" "))
    };
    let rows = read("Sites\nSite;Note;SIZE\nA;\"one;\ntwo;three\";1\nB\n").unwrap();
    assert_eq!(rows, r#"[("site", "A"), ("size", "1")] [("site", "B")]"#);
    assert!(read("site,colour\nA,red").unwrap_err().contains("line 1: there is no column \"colour\""));
    assert!(read("site,note\nA,\"x\nB,y\n").unwrap_err().contains("line 2: a quote"));
}
