//! Subscriber lists. Rows are written as `invariants::cells` reads them.

use mcptt_calls::subscribers::{Pattern, Row, Subscribers};
use mcptt_codec::sip::digest::Algorithm;

use crate::invariants::{self, cells};

fn list(lines: &[&str]) -> Result<Subscribers, String> {
    let mut list = Subscribers::default();
    for line in lines {
        list.add_new(Row::read(cells(line))?)?;
    }
    Ok(list)
}

#[test]
fn a_range_keeps_its_leading_zeros_and_other_braces_are_text() {
    for (text, count, first, last) in [
        ("u{008..100}@x", Some(93), "u008@x", "u100@x"),
        ("{0..10}", Some(11), "0", "10"),
        ("{a}{09..100}", Some(92), "{a}09", "{a}100"),
        ("{1..}{1...2}{1..2", None, "{1..}{1...2}{1..2", "{1..}{1...2}{1..2"),
    ] {
        let pattern = Pattern::parse(text).unwrap();
        assert_eq!(pattern.count(), count);
        assert_eq!(pattern.at(0), first);
        assert_eq!(pattern.last(), last);
    }
}

#[test]
fn a_user_is_found_by_either_id_with_exactly_its_digits() {
    let list = list(&["sip:a@x", "sip:u{008..100}@X,sip:+49{108..200}@ims", "sip:b@X:{7..7}"]).unwrap();
    for (uri, number) in [("sip:u009@x", 2), ("sips:u100@X:5061;lr", 93), ("sip:+49109@ims", 2), ("sip:b@x", 94)] {
        assert_eq!(list.number_of(uri.as_bytes()), Some(number), "{uri}");
    }
    for uri in ["sip:u9@x", "sip:u0009@x", "sip:u+09@x", "sip:u007@x", "sip:u101@x", "sip:U009@x", "u009@x"] {
        assert_eq!(list.number_of(uri.as_bytes()), None, "{uri}");
    }
}

#[test]
fn the_cells_of_a_row_run_in_step() {
    let list = list(&["sip:u{1..3}@x,sip:p{11..13}@ims,{098..100}@ims,pw{7..9},urn:c{0..2},shared"]).unwrap();
    let user = list.nth(1).unwrap();
    assert_eq!(user.user_id(), "sip:u2@x");
    assert_eq!(user.public_id(), "sip:p12@ims");
    assert_eq!(user.private_id().unwrap(), "099@ims");
    assert_eq!(user.password().unwrap(), "pw8");
    assert_eq!(user.client_id().unwrap(), "urn:c1");
    assert_eq!(user.token().unwrap(), "shared");
}

#[test]
fn the_password_of_one_user_may_look_like_a_range() {
    let list = list(&["sip:a@x,,,{9..1}"]).unwrap();
    assert_eq!(list.nth(0).unwrap().password().unwrap(), "{9..1}");
}

/// With the keys, RAND and RES of test set 1 of TS 35.207.
#[test]
fn sim_keys_are_read_with_op_or_opc_in_the_usual_notations() {
    for keys in [
        "465b5ce8b199b49faa5f0a2ee2{38..39}a6bc,CD63CB71954A9F4E48A5994E37A02BAF",
        "0x465b5ce8b199b49faa5f0a2ee238a6bc,,cdc202d5 123e20f6:2b6d676a-c72cb318",
    ] {
        let list = list(&[&format!("sip:u{{0..1}}@x,,,,,,{keys}")]).unwrap();
        let keys = list.nth(0).unwrap().keys().unwrap();
        let res = keys.password(0x23553cbe9637a89d218ae64dae47bf35, Algorithm::AKA_V1_MD5);
        assert_eq!(hex::encode(res), "a54211d5e3ba50bf");
    }
}

#[test]
fn a_faulty_row_is_refused_with_a_cause_that_repeats_no_cell() {
    for (line, cause) in [
        ("hunter2", "the user ID is not a URI"),
        ("sip:a@x,hunter2", "the public ID is not a URI"),
        ("sip:hunter{2..1}@x", "the user ID has no rising range"),
        ("sip:hunter{0..1}{0..1}@x", "the user ID has more than one range"),
        ("sip:hunter{0..99999999999999999999}@x", "the user ID has a range whose numbers are too long"),
        ("sip:hunter@x;n={0..1}", "must be in its user part or its host"),
        ("sip:u{0..1}@x,sip:hunter@x", "the public ID needs one of the same length"),
        ("sip:u{0..1}@x,,,hunter{0..2}", "the range in the password has 3 numbers, and that in the user ID has 2"),
        ("sip:a@x,,hunter{0..1}", "the private ID has a range, and the user ID has none"),
        ("sip:a@x,,,,,hunter 2", "the token has a blank"),
        ("sip:a@x,,,,,,hunter2", "k needs opc or op"),
        ("sip:a@x,,,,,,,,hunter2", "op needs k"),
        ("sip:a@x,,,,,,hunter2,hunter2", "k must be 32 hexadecimal digits"),
    ] {
        let error = list(&[line]).unwrap_err();
        assert!(error.contains(cause) && !error.contains("hunter"), "{line}: {error}");
    }
    let list = list(&["sip:a@x,,,hunter2"]).unwrap();
    assert!(!format!("{list:?} {:?}", list.nth(0)).contains("hunter"));
}

#[test]
fn a_user_who_stands_twice_is_refused_in_either_order() {
    for [one, other] in [
        ["sip:a@x", "sip:a@X:5060"],
        ["sip:u{0..9}@x", "sip:u5@x"],
        ["sip:u{0..9}@x", "sip:u{3..4}@x"],
        ["sip:u{5..12}@x", "sip:u{00..20}@x"],
        ["sip:a@x,sip:p@ims", "sip:b@x,sip:p@ims"],
    ] {
        assert!(list(&[one, other]).is_err(), "{one} before {other}");
        assert!(list(&[other, one]).is_err(), "{other} before {one}");
    }
    assert_eq!(list(&["sip:u{0..9}@x", "sip:u{00..09}@x"]).unwrap().count(), 20);
}

#[test]
fn a_user_beyond_the_highest_number_has_none() {
    let list = list(&["sip:a{1..18446744073709551615}@x", "sip:b{0..9}@x"]).unwrap();
    assert_eq!(list.number_of(b"sip:b9@x"), None);
}

#[test]
fn number_of_undoes_nth_in_any_list() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let mut list = Subscribers::default();
        for _ in 0..6 {
            let first = random.u32(0..120);
            let last = first + random.u32(0..40);
            let width = random.usize(1..4);
            let line = match random.u8(0..3) {
                0 => format!("sip:u{first:0width$}@x"),
                1 => format!("sip:u{{{first:0width$}..{last}}}@x"),
                _ => format!("sip:u{{{first:0width$}..{last}}}@x,sip:p{{{first}..{last}}}@ims"),
            };
            invariants::subscribers(line.as_bytes());
            // A row that overlaps an earlier one is left out.
            _ = list.add_new(Row::read(cells(&line)).unwrap());
        }
        for number in 0..list.count() {
            let user = list.nth(number).unwrap();
            assert_eq!(list.number_of(user.user_id().as_bytes()), Some(number));
            assert_eq!(list.number_of(user.public_id().as_bytes()), Some(number));
        }
        assert!(list.nth(list.count()).is_none());
    }
}
