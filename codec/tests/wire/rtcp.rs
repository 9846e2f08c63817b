use mcptt_codec::rtcp::{Block, Compound, Error, SenderInfo, cname_of, is_rtcp, reports};

use crate::{hex, written};

/// With one block, the name `ue-4d00002a`, and a goodbye.
pub const SENDER_REPORT: &str = "81c8000c 4d00002a b44db705 20000000 00001400 00000032 00000672 \
    11223344 40fffffe 0001000a 00000020 b7052000 00054000 \
    81ca0005 4d00002a 010b 75652d3464303030303261 000000 81cb0001 4d00002a";
const SENDER: SenderInfo =
    SenderInfo { ntp_time: 0xb44d_b705_2000_0000, rtp_timestamp: 5120, packets: 50, octets: 1650 };
const BLOCK: Block = Block {
    ssrc: 0x1122_3344,
    fraction_lost: 64,
    cumulative_lost: -2,
    highest_sequence: 65_546,
    jitter: 32,
    last_report: 0xb705_2000,
    delay_since_report: 0x0005_4000,
};

#[test]
fn a_sender_report_matches_its_bytes() {
    let bytes = hex(SENDER_REPORT);
    let cname = &cname_of(0x4d00_002a);
    let compound = Compound { ssrc: 0x4d00_002a, sender: Some(SENDER), block: Some(BLOCK), cname, says_goodbye: true };
    assert_eq!(written(|out| compound.write(out)), bytes);
    let read: Vec<_> = reports(&bytes).map(Result::unwrap).collect();
    assert_eq!((read.len(), read[0].ssrc, read[0].sender), (1, 0x4d00_002a, Some(SENDER)));
    assert!(read[0].blocks().eq([BLOCK]));
}

#[test]
fn a_receiver_report_may_be_empty_and_a_name_that_fills_its_word_still_ends() {
    let compound = Compound { ssrc: 7, sender: None, block: None, cname: b"ab", says_goodbye: false };
    assert_eq!(written(|out| compound.write(out)), hex("80c90001 00000007 81ca0003 00000007 01026162 00000000"));
}

#[test]
fn packets_that_are_no_reports_are_skipped_and_broken_ones_are_named() {
    let feedback_first = hex("81ce0002 00000001 00000002 80c90002 00000007 deadbeef");
    assert!(reports(&feedback_first).map(|report| report.unwrap().ssrc).eq([7]));
    for (bytes, error) in [
        ("81c90001 00000007", Error::Truncated),
        ("80c90002 00000007", Error::Truncated),
        ("80c80001 00000007", Error::Truncated),
        ("40c90001 00000007", Error::Version(1)),
    ] {
        assert!(reports(&hex(bytes)).eq([Err(error)]), "{bytes}");
    }
    assert!(is_rtcp(&feedback_first) && !is_rtcp(&hex("80e1 ffff 00000140 deadbeef")));
}
