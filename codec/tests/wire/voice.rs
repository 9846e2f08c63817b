use mcptt_codec::amr::{self, Frame, FrameType, Packing::*};
use mcptt_codec::rtp::{Error, Packet};

use crate::{hex, written};

#[test]
fn rtp_matches_its_bytes() {
    let bytes = hex("80e1 ffff 00000140 deadbeef f140");
    let packet = Packet {
        marker: true,
        payload_type: 97,
        sequence: 65535,
        timestamp: 320,
        ssrc: 0xdead_beef,
        payload: &[0xf1, 0x40],
    };
    assert_eq!(Packet::parse(&bytes), Ok(packet));
    assert_eq!(written(|out| packet.write(out).unwrap()), bytes);
    assert_eq!(Packet::parse(&hex("b1e1 ffff 00000140 deadbeef 00000001 bede0001 00000000 f140 0002")), Ok(packet));
}

#[test]
fn rtp_errors_say_what_is_wrong() {
    assert_eq!(Packet::parse(&hex("84cc0002 11111111 4d435054")), Err(Error::Rtcp(204)));
    assert_eq!(Packet::parse(&hex("4061 0000 00000000 00000000")), Err(Error::Version(1)));
    assert_eq!(Packet::parse(&hex("8161 0000 00000000 00000000")), Err(Error::Truncated));
    assert_eq!(Packet::parse(&hex("a061 0000 00000000 00000000 09")), Err(Error::Padding(9)));
}

#[test]
fn every_frame_type_has_the_size_in_ts_26_114() {
    let sizes = [(18, 19), (24, 25), (33, 34), (37, 38), (41, 42), (47, 48), (51, 52), (59, 60), (61, 62), (7, 7)];
    for (index, (efficient, aligned)) in sizes.into_iter().enumerate() {
        let frame_type = FrameType::new(index as u8).unwrap();
        for (packing, size) in [(BandwidthEfficient, efficient), (OctetAligned, aligned)] {
            let payload = written(|out| Frame { frame_type, cargo: &[1, 2, 3] }.write(packing, out).unwrap());
            assert_eq!(payload.len(), size);
            let frame = Frame::parse(&payload, packing).unwrap();
            assert_eq!((frame.frame_type, &frame.cargo[..4]), (frame_type, &[1, 2, 3, 0][..]));
        }
    }
}

#[test]
fn frame_headers_match_rfc_4867() {
    let frame = Frame { frame_type: FrameType::new(2).unwrap(), cargo: &[0xAA] };
    assert_eq!(written(|out| frame.write(BandwidthEfficient, out))[..3], [0xF1, 0x40, 0xAA]);
    assert_eq!(written(|out| frame.write(OctetAligned, out))[..3], [0xF0, 0x14, 0xAA]);
    assert_eq!(Frame::parse(&[0xF7, 0xC0], BandwidthEfficient).unwrap().frame_type.index(), 15);
}

#[test]
fn cargo_never_reaches_the_padding_bits() {
    let frame = |cargo| Frame { frame_type: FrameType::new(0).unwrap(), cargo };
    assert_eq!(written(|out| frame(&[0xFF; 15]).write(BandwidthEfficient, out).unwrap())[17], 0);
    assert_eq!(frame(&[0xFF; 16]).write(BandwidthEfficient, &mut Vec::new()), Err(amr::Error::CargoTooLong(16)));
}

#[test]
fn bad_frames_say_what_is_wrong() {
    assert_eq!(Frame::parse(&[0xF0], OctetAligned), Err(amr::Error::Truncated));
    assert_eq!(Frame::parse(&[0xF0, 0x54], OctetAligned), Err(amr::Error::ReservedType(10)));
    assert_eq!(Frame::parse(&[0xF0, 0x94], OctetAligned), Err(amr::Error::SeveralFrames));
    assert_eq!(Frame::parse(&[0xF0, 0x14], OctetAligned), Err(amr::Error::Length { expected: 34, actual: 2 }));
}
