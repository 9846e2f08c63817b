//! The `[voice]` section: what the UEs offer and accept, and how their voice is measured.

use mcptt_codec::amr::Packing;
use mcptt_codec::sdp::{Abilities, Rtcp};
use mcptt_codec::voice::{Encoding, Format};
use mcptt_netio::{MILLISECOND, Nanos};
use mcptt_settings::kind::Kind;
use mcptt_settings::{Form, Settings, kind, parse};

use super::Sip;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Voice {
    pub(crate) abilities: Abilities,
    /// The modes that the UEs send where the peer allows them.
    wideband_mode: u8,
    narrowband_mode: u8,
    /// The mean time between two RTCP reports of a UE.
    pub(crate) rtcp_interval: Nanos,
    pub(crate) loss_timeout: Nanos,
    /// Whether outside talkers are generators on this host's clock, so that their packets' latency can be told.
    pub(crate) same_clock: bool,
}

impl Voice {
    pub(super) fn read(settings: &mut Settings, sip: Option<&Sip>) -> Self {
        let offered = settings.read("voice.codecs", "AMR-WB", codecs());
        let accepted = settings.read("voice.accept", "AMR-WB, AMR, PCMA, PCMU", codecs());
        let wideband_mode = settings.read("voice.bitrate", "12.65", mode_by_rate(Encoding::AmrWb));
        let narrowband_mode = settings.read("voice.amr_bitrate", "12.2", mode_by_rate(Encoding::Amr));
        let is_octet_aligned = settings.read("voice.octet_align", "false", kind::boolean());
        let packing = if is_octet_aligned { Packing::OctetAligned } else { Packing::BandwidthEfficient };
        let packet_ms = (settings.read("voice.ptime", "20ms", packet_time()) / MILLISECOND) as u16;
        let has_rtcp = settings.read("voice.rtcp", "true", kind::boolean());
        let offers_to_multiplex = settings.read("voice.rtcp_mux", "false", kind::boolean());
        let rtcp = match (has_rtcp, offers_to_multiplex) {
            (false, _) => Rtcp::Off,
            (true, false) => Rtcp::PortAbove,
            (true, true) => Rtcp::Multiplexed,
        };
        check_packet_time(settings, packet_ms, &offered);
        let abilities = Abilities {
            offered: std::array::from_fn(|place| Some(Format::of(*offered.get(place)?, packing))),
            accepted: std::array::from_fn(|place| accepted.get(place).copied()),
            // A phone sends DTMF only to a UE that offers it. MCPTT has no use for that.
            offers_events: sip.is_some_and(|sip| sip.plain),
            is_off_network: sip.is_none(),
            packet_ms,
            rtcp,
        };
        Self {
            abilities,
            wideband_mode,
            narrowband_mode,
            rtcp_interval: settings.read("voice.rtcp_interval", "5s", kind::duration_in("100ms", "1h")),
            same_clock: settings.read("voice.same_clock", "false", kind::boolean()),
            loss_timeout: settings.read("voice.loss_timeout", "1s", kind::duration_in("20ms", "5s")),
        }
    }

    pub(crate) fn mode_of(&self, encoding: Encoding) -> u8 {
        match encoding {
            Encoding::AmrWb => self.wideband_mode,
            Encoding::Amr => self.narrowband_mode,
            Encoding::Pcma | Encoding::Pcmu => 0,
        }
    }

    /// Of one talker.
    pub(crate) fn packets_per_second(&self) -> f64 {
        1000.0 / f64::from(self.abilities.packet_ms)
    }
}

fn codecs() -> Kind<'static, Vec<Encoding>> {
    let codec = |name: &str| {
        Encoding::named(name.as_bytes()).ok_or_else(|| format!("{name:?} is not one of AMR-WB, AMR, PCMA and PCMU"))
    };
    Kind::new(Form::Addresses, parse::list(Encoding::ALL.len(), codec))
}

fn mode_by_rate(encoding: Encoding) -> Kind<'static, u8> {
    Kind::new(Form::Number, move |text| {
        let rates = encoding.mode_rates();
        match rates.iter().position(|&rate| parse::number(text) == Ok(rate)) {
            Some(mode) => Ok(mode as u8),
            None => Err(format!("{} has these rates in kbit/s: {rates:?}", encoding.name())),
        }
    })
}

fn packet_time() -> Kind<'static, Nanos> {
    Kind::new(Form::Text, |text| {
        let time = parse::duration_in("10ms", "240ms")(text)?;
        if time.is_multiple_of(10 * MILLISECOND) { Ok(time) } else { Err(format!("{text} is not a multiple of 10ms")) }
    })
}

fn check_packet_time(settings: &mut Settings, packet_ms: u16, offered: &[Encoding]) {
    for encoding in offered {
        let step = encoding.packet_step_ms();
        let longest = encoding.longest_packet_ms();
        if !packet_ms.is_multiple_of(step) || packet_ms > longest {
            let cause = format!("a packet of {} holds a multiple of {step}ms, up to {longest}ms", encoding.name());
            return settings.reject("voice.ptime", cause);
        }
    }
}
