use std::net::SocketAddr;

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use mcptt_netio::xdp::frame::{Error, Frame};

const FROM: [u8; 6] = [2, 0, 0, 0, 0, 1];
const TO: [u8; 6] = [2, 0, 0, 0, 0, 2];
const LITERAL: [u8; 45] = [
    2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x08, 0x00, // Ethernet
    0x45, 0xB8, 0x00, 0x1F, 0, 0, 0x40, 0, 0xFF, 17, 0x46, 0xDE, 10, 1, 0, 1, 198, 51, 100, 2, // IPv4
    0x0F, 0xA0, 0x75, 0x30, 0x00, 0x0B, 0x82, 0x6D, b'a', b'b', b'c', // UDP
];

fn frame<'a>(source: &str, destination: &str, payload: &'a [u8]) -> Frame<'a> {
    Frame { source: source.parse().unwrap(), destination: destination.parse().unwrap(), dscp: 46, payload }
}

fn written(frame: &Frame<'_>) -> Vec<u8> {
    let mut out = vec![0xEE; 2048];
    let len = frame.write(FROM, TO, &mut out);
    out.truncate(len);
    out
}

#[test]
fn a_frame_is_these_bytes() {
    let frame = frame("10.1.0.1:4000", "198.51.100.2:30000", b"abc");
    assert_eq!(written(&frame), LITERAL);
    assert_eq!(Frame::parse(&LITERAL), Ok(frame));
    assert_eq!(Frame::parse(&[&LITERAL[..], &[0xFF; 15]].concat()), Ok(frame), "padding is no payload");
}

#[test]
fn a_checksum_may_be_absent_or_unfinished_but_not_wrong() {
    let with_checksum = |checksum: u16| {
        let mut bytes = LITERAL;
        bytes[40..42].copy_from_slice(&checksum.to_be_bytes());
        Frame::parse(&bytes).map(|frame| frame.payload.len())
    };
    // 0A01 + 0001 + C633 + 6402 + 0011 + 000B is the pseudo-header alone.
    assert_eq!([0, 0x3454, 0x826F].map(with_checksum), [Ok(3), Ok(3), Err(Error::Checksum)]);
}

#[test]
fn etherparse_reads_our_frames_and_we_read_its() {
    let mut random = fastrand::Rng::with_seed(1);
    for len in 0..400 {
        let payload: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
        let mut address = || -> SocketAddr {
            match len % 3 {
                0 => (random.u128(..).to_be_bytes(), random.u16(..)).into(),
                _ => (random.u32(..).to_be_bytes(), random.u16(..)).into(),
            }
        };
        let ours = Frame { source: address(), destination: address(), dscp: len as u8 % 64, payload: &payload };
        let bytes = written(&ours);
        let packet = SlicedPacket::from_ethernet(&bytes).unwrap();
        let Some(TransportSlice::Udp(udp)) = packet.transport else { panic!("{packet:?}") };
        let builder = PacketBuilder::ethernet2(FROM, TO);
        let (checksum, dscp, builder) = match packet.net.unwrap() {
            NetSlice::Ipv4(ip) => {
                let ip = ip.header().to_header();
                assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                let checksum = udp.to_header().calc_checksum_ipv4(&ip, &payload);
                (checksum, ip.dscp.value(), builder.ipv4(ip.source, ip.destination, 64))
            }
            NetSlice::Ipv6(ip) => {
                let ip = ip.header().to_header();
                let checksum = udp.to_header().calc_checksum_ipv6(&ip, &payload);
                (checksum, ip.traffic_class >> 2, builder.ipv6(ip.source, ip.destination, 64))
            }
            other => panic!("{other:?}"),
        };
        assert_eq!((udp.checksum(), dscp, udp.payload()), (checksum.unwrap(), ours.dscp, &payload[..]));

        let mut theirs = Vec::new();
        builder.udp(udp.source_port(), udp.destination_port()).write(&mut theirs, &payload).unwrap();
        assert_eq!(Frame::parse(&theirs), Ok(Frame { dscp: 0, ..ours }));
    }
}

#[test]
fn no_change_or_cut_makes_the_reader_panic() {
    for whole in [LITERAL.to_vec(), written(&frame("[fd00::1]:1", "[fd00::2]:2", b"abc"))] {
        for at in 0..whole.len() {
            assert!(Frame::parse(&whole[..at]).is_err());
            for byte in 0..=255 {
                let mut changed = whole.clone();
                changed[at] = byte;
                crate::invariants::frame(&changed);
            }
        }
    }
}
