//! Makes a result of a capture, as a run would have of its own packets.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, SystemTime};

use mcptt_codec::rtp::Packet;
use mcptt_metrics::{Counter, Recorder, ResultFolder, Run, Summary, format};
use mcptt_netio::Nanos;

use super::announced::Announced;
use super::pages::Pages;
use super::probation::{Flow, Held, Probation};
use super::read::{Gaps, read};
use super::streams::Streams;
use super::{Kind, kind_of};
use crate::analysis::monp::{Record, Seen, Watcher};
use crate::model::Error;
use crate::profile::Profile;

/// For the addresses that are known to speak MONP.
const MAX_MONP_PORTS: usize = 1_000_000;
const OWN_DROPS_KEY: &str = "validity.own_drops";

/// Moves on to the interval of a packet's time, before the packet is counted.
type Advance<'a> = &'a mut dyn FnMut(Nanos, &mut Recorder);

/// Datagrams that are not measured, by cause.
#[derive(Default)]
struct Skipped {
    keep_alives: u64,
    rtcp: u64,
    sip_and_sap: u64,
    other_udp: u64,
    /// Like RTP, but of a new flow when no more streams could be held.
    without_room: u64,
}

/// What the packets have shown so far.
struct Analysis {
    watcher: Watcher,
    recorder: Recorder,
    /// The addresses that MONP has been sent to. Each counts as a UE.
    monp_ports: HashSet<SocketAddr>,
    announced: Announced,
    probation: Probation,
    streams: Streams,
    skipped: Skipped,
}

/// The profile gives the timers to expect, the interval and the thresholds. `folder` must be absent or empty.
pub fn analyze(capture: &Path, profile: &Profile, folder: &Path) -> Result<Summary, Error> {
    let mut analysis = Analysis::new(profile);
    let mut pages = Pages::new(ResultFolder::create(folder, profile.resolved())?, profile.interval);
    let mut advance = |at: Nanos, recorder: &mut Recorder| pages.advance(at, recorder);
    let gaps = match read(capture, |seen| analysis.on_datagram(seen, &mut advance)) {
        Ok(gaps) => gaps,
        Err(error) => {
            pages.discard();
            return Err(error);
        }
    };
    if pages.origin.is_none() {
        pages.discard();
        let frames = format::count(gaps.frames);
        let notes: String = analysis.notes(&gaps).iter().map(|note| format!("; {note}")).collect();
        let cause = format!("none of the capture's {frames} frames is MONP, floor control or RTP{notes}");
        return Err(Error::Setup(cause));
    }
    analysis.finish(pages, profile, capture, &gaps)
}

/// All of `analyze` that depends on a capture's bytes.
#[cfg(fuzzing)]
pub fn analyze_bytes(capture: &[u8], profile: &Profile) {
    let mut analysis = Analysis::new(profile);
    let mut latest = 0;
    let mut advance = |at: Nanos, _: &mut Recorder| latest = at.max(latest);
    if let Ok(gaps) = super::read::read_from(capture, |seen| analysis.on_datagram(seen, &mut advance)) {
        analysis.book_missing(gaps.dropped);
        analysis.notes(&gaps);
    }
    _ = Record::report(&[analysis.watcher.finish(&mut analysis.recorder, latest)]).map(|wire| wire.to_string());
}

impl Analysis {
    fn new(profile: &Profile) -> Self {
        Self {
            watcher: Watcher::new(profile, true),
            recorder: Recorder::default(),
            monp_ports: HashSet::new(),
            announced: Announced::default(),
            probation: Probation::default(),
            streams: Streams::default(),
            skipped: Skipped::default(),
        }
    }

    fn on_datagram(&mut self, seen: &Seen<'_>, advance: Advance<'_>) {
        let kind = kind_of(seen.payload, [seen.source.port(), seen.destination.port()]);
        if kind == Kind::KeepAlive {
            self.skipped.keep_alives += 1;
            return self.recorder.count(Counter::KeepAlives, 1);
        }
        if kind == Kind::Monp {
            return self.on_monp(seen, advance);
        }
        let is_floor = matches!(kind, Kind::Floor | Kind::ProtectedFloor);
        let is_of_call = self.watcher.on_media(&mut self.recorder, seen, is_floor);
        // A port that MONP was sent to may be given to media later.
        if kind == Kind::Other && !is_of_call && self.monp_ports.contains(&seen.destination) {
            return self.on_monp(seen, advance);
        }
        if let Ok(packet) = Packet::parse(seen.payload) {
            self.on_rtp(seen, &packet, is_of_call, advance);
        } else if kind == Kind::ProtectedFloor {
            self.count_datagram(seen.at, seen.payload.len(), advance);
            self.recorder.count(Counter::FloorProtected, 1);
        } else if kind == Kind::Rtcp {
            self.skipped.rtcp += 1;
        } else if kind == Kind::Floor || is_of_call {
            self.count_datagram(seen.at, seen.payload.len(), advance);
        } else if self.announced.on_sip(seen.payload) || self.announced.on_sap(seen.payload) {
            self.skipped.sip_and_sap += 1;
        } else {
            self.skipped.other_udp += 1;
        }
    }

    fn on_monp(&mut self, seen: &Seen<'_>, advance: Advance<'_>) {
        self.count_datagram(seen.at, seen.payload.len(), advance);
        if self.monp_ports.len() < MAX_MONP_PORTS {
            self.monp_ports.insert(seen.destination);
        }
        self.announced.on_monp(seen.payload);
        self.watcher.on_monp(&mut self.recorder, seen);
    }

    /// Takes a datagram that can be read as RTP, whether it is or not.
    fn on_rtp(&mut self, seen: &Seen<'_>, packet: &Packet<'_>, is_of_call: bool, advance: Advance<'_>) {
        let flow = Flow { source: seen.source, destination: seen.destination, ssrc: packet.ssrc };
        if self.streams.has(&flow) {
            return self.measure(flow, packet, seen.at, seen.payload.len(), advance);
        }
        if !self.streams.make_room(seen.at) {
            self.skipped.without_room += 1;
            return;
        }
        // Signalling that has announced this very stream is better evidence than a second packet.
        let description = self.announced.at(seen.destination);
        let is_announced = is_of_call || description.is_some_and(|sdp| sdp.format(packet.payload_type).is_some());
        if !is_announced && !self.probation.hold(flow, Held::new(packet, seen.at, seen.payload.len())) {
            return;
        }
        for held in self.probation.release(&flow) {
            self.measure(flow, &held.packet(), held.at, held.length, advance);
        }
        if is_announced {
            self.measure(flow, packet, seen.at, seen.payload.len(), advance);
        }
    }

    fn measure(&mut self, flow: Flow, packet: &Packet<'_>, at: Nanos, length: usize, advance: Advance<'_>) {
        self.count_datagram(at, length, advance);
        self.streams.measure(&mut self.recorder, &self.announced, flow, packet, at);
    }

    fn count_datagram(&mut self, at: Nanos, length: usize, advance: Advance<'_>) {
        advance(at, &mut self.recorder);
        self.recorder.count(Counter::PacketsReceived, 1);
        self.recorder.count(Counter::BytesReceived, length as u64);
    }

    /// A capture does not say which packets it dropped, so the network gets the benefit of the doubt.
    fn book_missing(&mut self, dropped: u64) {
        let missing = self.streams.missing;
        let own_drops = missing.min(dropped);
        self.recorder.count(Counter::OwnDrops, dropped);
        self.recorder.count(Counter::RtpExpected, missing);
        self.recorder.count(Counter::RtpMissedByListeners, missing);
        self.recorder.count(Counter::RtpOwnDrops, own_drops);
        self.recorder.count(Counter::RtpLost, missing - own_drops);
    }

    fn notes(&self, gaps: &Gaps) -> Vec<String> {
        let mut notes = Vec::new();
        if gaps.unreadable > 0 {
            let frames = format::count(gaps.unreadable);
            notes.push(format!("{frames} frames were damaged, or cut short by the snap length"));
        }
        if let Some(link) = gaps.unknown_link {
            notes.push(format!("frames of link type {link} cannot be read"));
        }
        if let Some(why) = &gaps.early_end {
            notes.push(format!("the file is cut off or damaged after {} frames: {why}", format::count(gaps.frames)));
        }
        if gaps.dropped > 0 {
            notes.push(format!(
                "the file records that the capturing host dropped {}; up to as many missing voice packets are in \
                 rtp_own_drops and not in rtp_lost",
                format::plural(gaps.dropped as usize, "packet")
            ));
        }
        notes.extend(self.skipped_note(gaps));
        notes.extend(self.streams.notes());
        notes
    }

    fn skipped_note(&self, gaps: &Gaps) -> Option<String> {
        let causes = [
            ("not UDP", gaps.not_udp),
            ("NAT keep-alives", self.skipped.keep_alives),
            ("RTCP", self.skipped.rtcp),
            ("SIP or SAP, read only for its SDP", self.skipped.sip_and_sap),
            ("like RTP, but never in sequence", self.probation.unconfirmed),
            ("like RTP, but of too many flows at once", self.probation.without_room + self.skipped.without_room),
            ("other UDP", self.skipped.other_udp),
        ];
        let mut parts = Vec::new();
        for (cause, count) in causes {
            if count > 0 {
                parts.push(format!("{} ({cause})", format::count(count)));
            }
        }
        if parts.is_empty() {
            return None;
        }
        Some(format!("packets that were skipped: {}", parts.join(", ")))
    }

    fn finish(mut self, mut pages: Pages, profile: &Profile, capture: &Path, gaps: &Gaps) -> Result<Summary, Error> {
        let origin = pages.origin.unwrap_or_default();
        let started = SystemTime::UNIX_EPOCH + Duration::from_nanos(origin);
        let mut run = Run::default();
        run.profile = capture.file_name().unwrap_or_default().to_string_lossy().into_owned();
        run.version = env!("CARGO_PKG_VERSION").into();
        run.backend = "capture".to_owned();
        run.ues = self.monp_ports.len() as u64;
        run.started_at = humantime::format_rfc3339_millis(started).to_string();
        run.notes = self.notes(gaps);
        run.notes.push(
            "times are as seen at the point of capture, and voice loss is told from sequence numbers alone".to_owned(),
        );

        self.book_missing(gaps.dropped);
        let record = self.watcher.finish(&mut self.recorder, origin + pages.elapsed);
        run.wire = Record::report(&[record]);
        let has_findings = run.wire.as_ref().is_some_and(|wire| !wire.examples.is_empty());
        if has_findings && gaps.dropped + gaps.unreadable > 0 {
            run.notes.push("a finding may be due to a packet that the capture dropped or cut short".to_owned());
        }
        pages.end_interval(pages.elapsed, &self.recorder);
        let mut summary = Summary::new(run, &pages.totals, &profile.criteria, Vec::new());
        reword_own_drops(&mut summary);
        pages.save(summary)
    }
}

/// Drops are judged as a run's are, but a run's reason speaks of the generator's sockets.
fn reword_own_drops(summary: &mut Summary) {
    let dropped = summary.counter(Counter::OwnDrops);
    let analysed = summary.counter(Counter::PacketsReceived);
    if let Some(reason) = summary.reasons.iter_mut().find(|reason| reason.contains(OWN_DROPS_KEY)) {
        *reason = format!(
            "the capturing host dropped {} ({}), more than {OWN_DROPS_KEY} allows; capture again with a larger \
             buffer or a narrower filter",
            format::plural(dropped as usize, "packet"),
            format::percent(dropped as f64 / (dropped + analysed) as f64),
        );
    }
}
