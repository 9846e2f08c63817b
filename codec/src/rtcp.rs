//! RTCP sender and receiver reports (RFC 3550 section 6.4).
//!
//! The RTCP crates allocate for each report that they write, and for each source description that they read.

const VERSION: u8 = 2;
/// The packet type of a report with sender information.
pub const SENDER_REPORT: u8 = 200;
/// The packet type of a report without it.
pub const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const GOODBYE: u8 = 203;
const CNAME: u8 = 1;
const HEADER_LEN: usize = 4;
const SENDER_INFO_LEN: usize = 20;
const BLOCK_LEN: usize = 24;
/// The count of lost packets has 24 bits and a sign.
const MOST_LOST: i32 = (1 << 23) - 1;

/// Why a datagram cannot be read as RTCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A length or a count of report blocks goes past the end.
    #[error("the datagram ends inside an RTCP packet")]
    Truncated,
    /// The version field has this value instead of 2.
    #[error("RTCP version {0} is not 2")]
    Version(u8),
}

/// Tells RTCP from RTP on one port (RFC 5761 section 4).
pub fn is_rtcp(datagram: &[u8]) -> bool {
    matches!(datagram, [0x80..=0xBF, 192..=223, ..])
}

/// The canonical name of our UE whose own SSRC this is, as in `ue-4d000002`.
pub fn cname_of(ssrc: u32) -> [u8; 11] {
    let mut name = *b"ue-00000000";
    for (place, digit) in name.iter_mut().rev().take(8).enumerate() {
        *digit = b"0123456789abcdef"[(ssrc >> (4 * place)) as usize % 16];
    }
    name
}

/// What a sender report says of its sender's own stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SenderInfo {
    /// When the report was sent, in seconds from 1900 with 32 bits after the point.
    pub ntp_time: u64,
    /// The same instant on the stream's RTP clock.
    pub rtp_timestamp: u32,
    /// RTP packets sent so far.
    pub packets: u32,
    /// Payload octets sent so far.
    pub octets: u32,
}

/// What a report says of one stream that its sender hears.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Block {
    /// Of that stream.
    pub ssrc: u32,
    /// Since the last report, in 256ths.
    pub fraction_lost: u8,
    /// Since the stream began. Duplicates can make it negative.
    pub cumulative_lost: i32,
    /// The highest sequence number, with the count of its wraps in the upper half.
    pub highest_sequence: u32,
    /// The interarrival jitter, in ticks of the stream's RTP clock.
    pub jitter: u32,
    /// LSR: the middle 32 bits of the time in the stream's last sender report, or zero.
    pub last_report: u32,
    /// DLSR: how long ago that report came, in 65,536ths of a second.
    pub delay_since_report: u32,
}

/// A sender report or a receiver report that has been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report<'a> {
    /// Of its sender.
    pub ssrc: u32,
    /// Only a sender report has it.
    pub sender: Option<SenderInfo>,
    blocks: &'a [[u8; BLOCK_LEN]],
}

impl<'a> Report<'a> {
    /// One for each stream that it reports on.
    pub fn blocks(&self) -> impl Iterator<Item = Block> + use<'a> {
        self.blocks.iter().map(|block| Block {
            ssrc: word(block, 0),
            fraction_lost: block[4],
            // The shifts extend the sign.
            cumulative_lost: (word(block, 1) << 8) as i32 >> 8,
            highest_sequence: word(block, 2),
            jitter: word(block, 3),
            last_report: word(block, 4),
            delay_since_report: word(block, 5),
        })
    }
}

/// The reports in a compound packet. Its other packets are skipped, and it ends after an error.
pub fn reports(mut datagram: &[u8]) -> impl Iterator<Item = Result<Report<'_>, Error>> {
    std::iter::from_fn(move || {
        while !datagram.is_empty() {
            match take_packet(&mut datagram) {
                Ok(None) => {}
                Ok(Some(report)) => return Some(Ok(report)),
                Err(error) => {
                    datagram = &[];
                    return Some(Err(error));
                }
            }
        }
        None
    })
}

fn take_packet<'a>(datagram: &mut &'a [u8]) -> Result<Option<Report<'a>>, Error> {
    let &[first, packet_type, length @ ..] = datagram.first_chunk::<HEADER_LEN>().ok_or(Error::Truncated)?;
    if first >> 6 != VERSION {
        return Err(Error::Version(first >> 6));
    }
    let packet_len = HEADER_LEN + 4 * usize::from(u16::from_be_bytes(length));
    let mut body = &datagram.split_off(..packet_len).ok_or(Error::Truncated)?[HEADER_LEN..];
    if packet_type != SENDER_REPORT && packet_type != RECEIVER_REPORT {
        return Ok(None);
    }
    let ssrc = word(body.split_off(..4).ok_or(Error::Truncated)?, 0);
    let mut sender = None;
    if packet_type == SENDER_REPORT {
        let info = body.split_off(..SENDER_INFO_LEN).ok_or(Error::Truncated)?;
        let ntp_time = u64::from(word(info, 0)) << 32 | u64::from(word(info, 1));
        sender =
            Some(SenderInfo { ntp_time, rtp_timestamp: word(info, 2), packets: word(info, 3), octets: word(info, 4) });
    }
    let (blocks, _extension) = body.as_chunks();
    let blocks = blocks.get(..usize::from(first & 0x1F)).ok_or(Error::Truncated)?;
    Ok(Some(Report { ssrc, sender, blocks }))
}

/// A compound packet to be written: a report, the sender's name, and perhaps its goodbye.
#[derive(Clone, Copy, Debug)]
pub struct Compound<'a> {
    /// Of its sender.
    pub ssrc: u32,
    /// With it the report is a sender report, and without it a receiver report.
    pub sender: Option<SenderInfo>,
    /// On the one stream that its sender hears, if it has heard any.
    pub block: Option<Block>,
    /// The canonical name, of which 255 octets are written at the most.
    pub cname: &'a [u8],
    /// Whether a BYE packet ends it.
    pub says_goodbye: bool,
}

impl Compound<'_> {
    /// Appends the datagram.
    pub fn write(&self, out: &mut Vec<u8>) {
        let report_type = if self.sender.is_some() { SENDER_REPORT } else { RECEIVER_REPORT };
        self.write_packet(report_type, self.block.is_some().into(), out, |out| {
            if let Some(sender) = self.sender {
                out.extend_from_slice(&sender.ntp_time.to_be_bytes());
                push_words(out, &[sender.rtp_timestamp, sender.packets, sender.octets]);
            }
            if let Some(block) = self.block {
                let lost = block.cumulative_lost.clamp(-MOST_LOST - 1, MOST_LOST) as u32 & 0x00FF_FFFF;
                push_words(out, &[block.ssrc, u32::from(block.fraction_lost) << 24 | lost, block.highest_sequence]);
                push_words(out, &[block.jitter, block.last_report, block.delay_since_report]);
            }
        });
        self.write_packet(SOURCE_DESCRIPTION, 1, out, |out| {
            let cname = &self.cname[..self.cname.len().min(255)];
            out.extend_from_slice(&[CNAME, cname.len() as u8]);
            out.extend_from_slice(cname);
            // The list of items ends with a zero.
            out.push(0);
        });
        if self.says_goodbye {
            self.write_packet(GOODBYE, 1, out, |_| {});
        }
    }

    /// The header and the SSRC, then what `write_rest` appends, and zeros up to a whole word.
    fn write_packet(&self, packet_type: u8, count: u8, out: &mut Vec<u8>, write_rest: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        out.extend_from_slice(&[VERSION << 6 | count, packet_type, 0, 0]);
        push_words(out, &[self.ssrc]);
        write_rest(out);
        let words = (out.len() - start).div_ceil(4);
        out.resize(start + 4 * words, 0);
        out[start + 2..start + HEADER_LEN].copy_from_slice(&(words as u16 - 1).to_be_bytes());
    }
}

fn word(octets: &[u8], index: usize) -> u32 {
    let (words, _) = octets.as_chunks();
    u32::from_be_bytes(words[index])
}

fn push_words(out: &mut Vec<u8>, words: &[u32]) {
    for word in words {
        out.extend_from_slice(&word.to_be_bytes());
    }
}
