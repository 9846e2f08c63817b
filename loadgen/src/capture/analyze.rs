//! Makes a result of a capture, as a run would have of its own packets.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, SystemTime};

use mcptt_codec::rtp::Packet;
use mcptt_metrics::{
    Counter, FolderError, Hist, Interval, Phase, Recorder, ResultFolder, Run, Summary, Totals, format,
};
use mcptt_netio::{Nanos, SECOND};

use super::read::{Gaps, read};
use super::{Kind, kind_of};
use crate::engine::{Meter, Order};
use crate::watch::{Record, Seen, Watcher};
use crate::{Error, Profile};

/// For RTP streams, and for the addresses that are known to speak MONP.
const MAX_TRACKED: usize = 1_000_000;

/// What the packets have shown so far.
struct Analysis {
    watcher: Watcher,
    recorder: Recorder,
    monp_ports: HashSet<SocketAddr>,
    streams: HashMap<(SocketAddr, SocketAddr, u32), Meter>,
    /// RTP packets that were skipped, and have not come since.
    missing: u64,
}

/// The intervals so far, which are written as they end.
struct Pages {
    length: Nanos,
    folder: ResultFolder,
    write_error: Option<FolderError>,
    totals: Totals,
    /// The first packet's time, and from that the open interval's start and the latest packet's.
    origin: Option<Nanos>,
    interval_start: Nanos,
    elapsed: Nanos,
}

/// The profile gives the timers to expect, the interval and the thresholds. `folder` must be absent or empty.
pub fn analyze(capture: &Path, profile: &Profile, folder: &Path) -> Result<Summary, Error> {
    let (mut analysis, folder) = (Analysis::new(profile), ResultFolder::create(folder, profile.resolved())?);
    let (length, totals) = (profile.interval, Totals::default());
    let mut pages = Pages { length, folder, write_error: None, totals, origin: None, interval_start: 0, elapsed: 0 };
    let gaps = read(capture, |seen| analysis.on_datagram(seen, |recorder| pages.advance(seen.at, recorder)));
    let gaps = gaps.and_then(|gaps| {
        let notes: String = notes(&gaps).iter().map(|note| format!("; {note}")).collect();
        let frames = format::count(gaps.frames);
        let nothing =
            || Error::Setup(format!("none of the capture's {frames} frames is MONP, floor control or RTP{notes}"));
        pages.origin.map(|_| gaps).ok_or_else(nothing)
    });
    match gaps {
        Ok(gaps) => analysis.finish(pages, profile, capture, &gaps),
        Err(error) => {
            pages.folder.discard();
            Err(error)
        }
    }
}

/// All of `analyze` that depends on a capture's bytes.
#[cfg(fuzzing)]
pub fn analyze_bytes(capture: &[u8], profile: &Profile) {
    let (mut analysis, mut latest) = (Analysis::new(profile), 0);
    _ = super::read::read_from(capture, |seen| analysis.on_datagram(seen, |_| latest = seen.at.max(latest)));
    _ = Record::report(&[analysis.watcher.finish(&mut analysis.recorder, latest)]).map(|wire| wire.to_string());
}

fn notes(gaps: &Gaps) -> Vec<String> {
    let unreadable = (gaps.unreadable > 0)
        .then(|| format!("{} frames were damaged, or cut short by the snap length", format::count(gaps.unreadable)));
    let link = gaps.unknown_link.map(|link| format!("frames of link type {link} cannot be read"));
    let end = gaps
        .early_end
        .as_ref()
        .map(|why| format!("the file is cut off or damaged after {} frames: {why}", format::count(gaps.frames)));
    [unreadable, link, end].into_iter().flatten().collect()
}

impl Analysis {
    fn new(profile: &Profile) -> Self {
        let (watcher, recorder) = (Watcher::new(profile, true), Recorder::default());
        Self { watcher, recorder, monp_ports: HashSet::new(), streams: HashMap::new(), missing: 0 }
    }

    /// Calls `advance` for a packet that is of MCPTT, before it is counted.
    fn on_datagram(&mut self, seen: &Seen<'_>, advance: impl FnOnce(&mut Recorder)) {
        let is_monp_port = self.monp_ports.contains(&seen.destination);
        let kind = if is_monp_port {
            Kind::Monp
        } else {
            kind_of(seen.payload, [seen.source.port(), seen.destination.port()])
        };
        let rtp = Packet::parse(seen.payload).ok().filter(|packet| kind == Kind::Rtp && packet.payload_type >= 96);
        let is_of_call = kind != Kind::Monp && self.watcher.on_media(&mut self.recorder, seen, kind == Kind::Floor);
        if !is_of_call && rtp.is_none() && !matches!(kind, Kind::Monp | Kind::Floor) {
            return;
        }
        advance(&mut self.recorder);
        self.recorder.count(Counter::PacketsReceived, 1);
        self.recorder.count(Counter::BytesReceived, seen.payload.len() as u64);
        if kind == Kind::Monp {
            self.monp_ports.extend((self.monp_ports.len() < MAX_TRACKED).then_some(seen.destination));
            self.watcher.on_monp(&mut self.recorder, seen);
        }
        rtp.iter().for_each(|packet| self.on_rtp(seen, packet));
    }

    fn on_rtp(&mut self, seen: &Seen<'_>, packet: &Packet<'_>) {
        if self.streams.len() == MAX_TRACKED {
            self.streams.clear();
        }
        let meter = self.streams.entry((seen.source, seen.destination, packet.ssrc)).or_default();
        // Between two spurts the talker may have used its sequence numbers in other calls.
        meter.has_paused = packet.marker || seen.at > meter.last_seen + SECOND;
        match meter.place(packet, seen.at) {
            Order::Duplicate => return self.recorder.count(Counter::RtpDuplicates, 1),
            Order::TooOld => return self.recorder.count(Counter::RtpLate, 1),
            Order::Next(skipped) => self.missing += u64::from(skipped),
            Order::Reordered => {
                self.missing -= u64::from(meter.takes_gap());
                self.recorder.count(Counter::RtpReordered, 1);
            }
        }
        [Counter::RtpExpected, Counter::RtpReceived].into_iter().for_each(|counter| self.recorder.count(counter, 1));
        meter
            .update_jitter(packet, seen.at)
            .into_iter()
            .for_each(|jitter| self.recorder.record(Hist::MediaJitter, jitter));
    }

    fn finish(self, pages: Pages, profile: &Profile, capture: &Path, gaps: &Gaps) -> Result<Summary, Error> {
        let (Pages { mut folder, mut totals, origin, interval_start, elapsed, write_error, .. }, mut recorder) =
            (pages, self.recorder);
        let (origin, mut run) = (origin.unwrap_or_default(), Run::default());
        run.wire = Record::report(&[self.watcher.finish(&mut recorder, origin + elapsed)]);
        [Counter::RtpExpected, Counter::RtpLost, Counter::RtpMissedByListeners]
            .into_iter()
            .for_each(|counter| recorder.count(counter, self.missing));
        let last = Interval::new(interval_start, elapsed, Phase::Measure);
        totals.add(last, &recorder);
        run.notes = notes(gaps);
        run.notes.push(
            "times are as seen at the point of capture, and voice loss is told from sequence numbers alone".to_owned(),
        );
        (run.profile, run.version) =
            (capture.file_name().unwrap_or_default().to_string_lossy().into_owned(), env!("CARGO_PKG_VERSION").into());
        (run.backend, run.ues) = ("capture".to_owned(), self.monp_ports.len() as u64);
        run.started_at =
            humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + Duration::from_nanos(origin)).to_string();
        let summary = Summary::new(run, &totals, &profile.criteria, Vec::new());
        match write_error.or_else(|| folder.append(last, &recorder).err()).or(folder.finish(&summary).err()) {
            Some(error) => Err(Error::Unsaved(Box::new(summary), error)),
            None => Ok(summary),
        }
    }
}

impl Pages {
    /// Intervals without a packet are left out. A packet that is out of order counts in the open one.
    fn advance(&mut self, now: Nanos, recorder: &mut Recorder) {
        if self.origin.is_none() {
            self.write_error =
                self.folder.begin(SystemTime::UNIX_EPOCH + Duration::from_nanos(now), &Run::default()).err();
        }
        self.elapsed = self.elapsed.max(now.saturating_sub(*self.origin.get_or_insert(now)));
        let start = self.elapsed - self.elapsed % self.length;
        if start > self.interval_start {
            let interval = Interval::new(std::mem::replace(&mut self.interval_start, start), start, Phase::Measure);

            self.totals.add(interval, recorder);
            self.write_error = self.write_error.take().or_else(|| self.folder.append(interval, recorder).err());
            recorder.reset();
        }
    }
}
