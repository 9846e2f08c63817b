use mcptt_settings::list::with_sip_scheme;

use crate::*;

#[test]
fn an_operators_export_is_read_with_a_note() {
    let export = "IMSI,MSISDN,MCPTT ID,Ki,Call sign,Password,Name\n00101,+4477,a@x,00ff,Red 1,secret,Ann\n";
    assert_eq!(rows(export), ["user_id=a@x password=secret"]);
    assert_eq!(notes(export), ["the columns IMSI, MSISDN, Ki, Call sign are not read"]);
    assert_eq!(notes("user_id,name,note,note\na@x"), [""; 0]);
    let many: String = (0..25).map(|number| format!(",c{number}")).collect();
    assert!(notes(format!("user_id{many}\na@x"))[0].ends_with("c8, c9 and 15 more are not read"));
}

#[test]
fn a_near_miss_of_a_known_column_is_refused() {
    for (wrong, right) in [
        ("pasword", "password"),
        ("passwd", "password"),
        ("Password*", "password"),
        ("calls", "call"),
        ("clal", "call"),
        ("Prio.", "priority"),
        ("priorty", "priority"),
    ] {
        assert_refused(format!("user_id,{wrong}\na@x,1"), &format!("no column \"{wrong}\"; did you mean {right}?"));
    }
    assert_eq!(notes("user,user_id\nAnn,a@x"), ["the column user is not read"]);
    assert_refused("User ID,MCPTT ID\n7,a@x", "the column user_id is there twice, the second time as \"MCPTT ID\"");
}

#[test]
fn a_title_or_a_comment_is_not_taken_for_the_header() {
    assert_eq!(rows("MCPTT ID\nuser_id,call\na@x,no"), ["user_id=a@x call=no"]);
    assert_eq!(rows("# columns: IMSI, user_id\nuser_id,call\na@x,no"), ["user_id=a@x call=no"]);
    assert_eq!(rows("\"Users, 19\" rack\n#,user_id\n1,a@x"), ["user_id=a@x"]);
}

#[test]
fn quotes_that_lose_no_row_are_read() {
    for (text, expected) in [
        ("user_id,note\na@x,\"two\nlines, and a comma\"\nb@x", "user_id=a@x|user_id=b@x"),
        ("user_id,note\na@x,\"ask\nann@example.org\"\nb@x", "user_id=a@x|user_id=b@x"),
        ("note,user_id\n\"two\nlines\",a@x\n,b@x", "user_id=a@x|user_id=b@x"),
        ("user_id,note\na@x,19\" rack\nb@x,19\" rack", "user_id=a@x|user_id=b@x"),
        ("user_id,note\na@x\nb@x,\"the last cell\n\n", "user_id=a@x|user_id=b@x"),
        ("user_id,password\na@x,\"a \"\"b\"\", c\"", "user_id=a@x password=a \"b\", c"),
        ("user_id,\"IMSI\n(15 digits)\"\na@x,1", "user_id=a@x"),
    ] {
        assert_eq!(rows(text).join("|"), expected, "{text}");
    }
}

#[test]
fn an_unclosed_quote_is_refused_with_its_line() {
    for text in [
        "user_id,note\n\na@x,\"rack A\nb@x,y\n",
        "user_id,password\nz@x\na@x,\"secret",
        "user_id,note,call\nz@x\na@x,\"rack A,no\n",
        "user_id,call\nz@x\n\"a@x,secret\nb@x,no",
        "user_id,call\nz@x\n# so,\"they say\nb@x,no",
        "Users\n\nuser_id,\"password\na@x,secret\n",
    ] {
        assert_refused(text, "line 3: a quote (\") opens in this row and is not closed");
    }
    let long = format!("user_id,note\na@x,\"rack A\n{}", "b@x,y\n".repeat(300_000));
    assert_refused(long, "line 2: a quote (\") opens in this row and is not closed");
}

#[test]
fn two_stray_quotes_do_not_swallow_the_rows_between_them() {
    for (text, last_line) in [
        ("user_id,note\na@x,\"rack A\nb@x,y\nc@x,\"rack B\nd@x,z", 4),
        ("user_id,note\na@x,\"rack A\nb@x,19\"\nc@x,z", 3),
        ("user_id;note\na@x;\"\nb@x;\"\nc@x;z", 3),
        ("user_id,password\na@x,\"secret\nb@x,secret\"", 3),
        ("note,user_id\n\"rack A,a@x\n19\",b@x", 3),
        ("name,user_id,note\n\"Lee, Ann\",a@x,\"rack A\n\"Lee, Bo\",b@x,y", 3),
        ("\"user_id\",\"note\"\n\"a@x\",\"rack A\n\"b@x\",\"y\"\n", 3),
        ("user_id,call\n# so,\"they\na@x,no\n# say\"\nb@x,no", 4),
        ("Users\nuser_id,\"Ki\na@x,secret\"\nb@x,1", 3),
    ] {
        assert_refused(text, &format!("line 2: a quote (\") makes one cell of the rows from here to line {last_line}"));
    }
}

#[test]
fn a_very_wide_row_is_refused() {
    assert_eq!(rows(format!("user_id\na@x{}", ",".repeat(32_767))), ["user_id=a@x"]);
    for text in [format!("user_id\na@x{}", ",".repeat(32_768)), format!("\nuser_id{}\na@x", ",c".repeat(40_000))] {
        assert_refused(text, "line 2: the row has more columns than the limit of 32768");
    }
    assert_refused(format!("user_id\n{}", "x".repeat(2 << 20)), "line 2: the row is longer than the limit of 1 MiB");
}

#[test]
fn a_legacy_code_page_matters_only_in_a_column_that_is_read() {
    assert_eq!(rows(b"user_id,Stra\xDFe\na@x,gr\xFCn"), ["user_id=a@x"]);
    assert_refused(b"user_id,password\na@x,secret\xFC", "line 2: password is in a legacy code page");
}

#[test]
fn what_cannot_be_seen_does_not_become_part_of_a_value() {
    assert_eq!(rows("user_id,password\n\u{FEFF}a@x\u{200B},secret\0\0"), ["user_id=a@x password=secret"]);
    assert_refused("user_id,password\na@x,\x1B[32msecret\x1B[0m", "line 2: password has a control character");
}

#[test]
fn only_an_id_without_a_scheme_gets_one() {
    let ids = ["a@x", "a@x:5060", "+44{1..9}@x", "sip:a@x", "SIPS:a@x", "mailto:a@x", "alice"];
    let expected = ["sip:a@x", "sip:a@x:5060", "sip:+44{1..9}@x", "sip:a@x", "SIPS:a@x", "mailto:a@x", "alice"];
    assert_eq!(ids.map(with_sip_scheme), expected);
}
