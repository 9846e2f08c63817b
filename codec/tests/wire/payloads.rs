use mcptt_codec::amr::Packing::{BandwidthEfficient, OctetAligned};
use mcptt_codec::keep_alive::is_keep_alive;
use mcptt_codec::voice::{Encoding, Error, Format, MAX_CARGO, Modes};

use crate::{hex, written};

const CARGO: [u8; MAX_CARGO] = [0xAA; MAX_CARGO];

#[test]
fn every_mode_of_amr_has_the_size_in_ts_26_114() {
    let sizes = [(14, 14), (15, 15), (16, 17), (18, 19), (20, 21), (22, 22), (27, 28), (32, 33)];
    for (mode, (efficient, aligned)) in (0..).zip(sizes) {
        for (packing, size) in [(BandwidthEfficient, efficient), (OctetAligned, aligned)] {
            assert_eq!(written(|out| Format::of(Encoding::Amr, packing).write(mode, 20, &CARGO, out)).len(), size);
        }
    }
}

#[test]
fn several_frames_have_the_layout_of_rfc_4867() {
    // Section 4.3.5.2: a request for mode 1, then mode 0, comfort noise, no data and mode 1.
    let efficient = [hex("1873fc3f"), vec![0xFF; 44]].concat();
    let contents = Format::of(Encoding::AmrWb, BandwidthEfficient).read(&efficient).unwrap();
    assert_eq!((contents.millis, contents.mode_request, contents.modes), (80, Some(1), Modes::NONE.with(0).with(1)));
    // Section 4.4.5.1: a request for mode 6, and two frames of mode 5.
    let aligned = [hex("60 ac 2c"), vec![0xFE; 40]].concat();
    let format = Format::of(Encoding::Amr, OctetAligned);
    let contents = format.read(&aligned).unwrap();
    assert_eq!((contents.millis, contents.mode_request, contents.cargo.len()), (40, Some(6), 19));
    assert_eq!(
        written(|out| format.write(5, 40, &CARGO, out)),
        [hex("f0 ac 2c"), vec![0xAA; 19], vec![0; 21]].concat()
    );
}

#[test]
fn silence_has_no_mode_and_bad_payloads_say_what_is_wrong() {
    let format = Format::of(Encoding::AmrWb, OctetAligned);
    for silence in ["f0 4c 0102030405", "f0 7c", "f0 74"] {
        assert_eq!(format.read(&hex(silence)).unwrap().modes, Modes::NONE);
    }
    assert_eq!(format.read(&hex("f0")), Err(Error::Truncated));
    assert_eq!(format.read(&[0xFC; 200]), Err(Error::Truncated));
    assert_eq!(format.read(&hex("f0 54")), Err(Error::ReservedType(10)));
    assert_eq!(format.read(&hex("f0 14")), Err(Error::Length { expected: 34, actual: 2 }));
}

#[test]
fn g711_has_eight_octets_a_millisecond_and_is_silent_after_its_cargo() {
    for (encoding, silence) in [(Encoding::Pcma, 0xD5), (Encoding::Pcmu, 0xFF)] {
        let format = Format::of(encoding, BandwidthEfficient);
        let payload = written(|out| format.write(0, 30, &CARGO, out));
        assert_eq!(payload, [vec![0xAA; 60], vec![silence; 180]].concat());
        assert_eq!(format.read(&payload).unwrap().millis, 30);
    }
}

#[test]
fn keep_alives_are_told_from_short_messages() {
    for bytes in ["", "0d0a", "0d0a0d0a", "00000000", "0011 0000 2112a442 0102030405060708090a0b0c"] {
        assert!(is_keep_alive(&hex(bytes)), "{bytes}");
    }
    for bytes in ["0a00", "80", "0000000000", "0011 0004 2112a442 0102030405060708090a0b0c"] {
        assert!(!is_keep_alive(&hex(bytes)), "{bytes}");
    }
}
