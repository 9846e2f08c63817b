//! How fast a stream's timestamps run: as declared, or as measured against the arrival times.

use mcptt_netio::{MICROSECOND, MILLISECOND, Nanos, SECOND};

const USUAL_RATES: [u32; 9] = [8_000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 90_000];
/// Just under half the distance between the closest of them.
const TOLERANCE: f64 = 0.04;
/// A rate is measured over this long, and is believed when two windows in a row give the same one.
const WINDOW: Nanos = 400 * MILLISECOND;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    /// The next packet opens a window.
    #[default]
    Waiting,
    Measuring,
    Known,
}

/// The clock of a stream's voice.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Clock {
    payload_type: Option<u8>,
    stage: Stage,
    /// Until it is known, what the last window gave, or zero.
    rate: u32,
    /// Of the open window's first packet. The arrival is in microseconds, and wraps.
    first_timestamp: u32,
    first_arrival: u32,
}

impl Clock {
    pub(super) fn of_payload_type(payload_type: u8) -> Self {
        Self { payload_type: Some(payload_type), ..Self::default() }
    }

    /// `None` before the first voice packet.
    pub(super) fn payload_type(&self) -> Option<u8> {
        self.payload_type
    }

    /// In ticks a second.
    pub(super) fn rate(&self) -> Option<u32> {
        (self.stage == Stage::Known).then_some(self.rate)
    }

    pub(super) fn set_rate(&mut self, rate: u32) {
        self.rate = rate;
        self.stage = Stage::Known;
    }

    /// The timestamps may have a new base from here on.
    pub(super) fn restart_window(&mut self) {
        if self.stage == Stage::Measuring {
            self.stage = Stage::Waiting;
        }
    }

    /// Takes a voice packet that is the newest so far.
    pub(super) fn observe(&mut self, timestamp: u32, arrival: Nanos) {
        let arrival = (arrival / MICROSECOND) as u32;
        match self.stage {
            Stage::Known => return,
            Stage::Waiting => self.stage = Stage::Measuring,
            Stage::Measuring => {
                let elapsed = u64::from(arrival.wrapping_sub(self.first_arrival)) * MICROSECOND;
                if elapsed < WINDOW {
                    return;
                }
                let measured = usual_rate(timestamp.wrapping_sub(self.first_timestamp) as i32, elapsed);
                if measured == Some(self.rate) {
                    self.stage = Stage::Known;
                }
                self.rate = measured.unwrap_or(0);
            }
        }
        self.first_timestamp = timestamp;
        self.first_arrival = arrival;
    }
}

/// The usual rate at which so many ticks take so long, if there is one.
pub(super) fn usual_rate(ticks: i32, elapsed: Nanos) -> Option<u32> {
    let measured = f64::from(ticks) * SECOND as f64 / elapsed as f64;
    USUAL_RATES.into_iter().find(|&rate| (measured / f64::from(rate) - 1.0).abs() <= TOLERANCE)
}

/// In nanoseconds. `rate` is above zero.
pub(super) fn duration(ticks: i32, rate: u32) -> i64 {
    i64::from(ticks) * SECOND as i64 / i64::from(rate)
}
