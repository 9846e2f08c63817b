//! The running estimate of interarrival jitter (RFC 3550 section 6.4.1).

use mcptt_netio::Nanos;

/// In nanoseconds. Its seven digits are more than a histogram keeps.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Jitter(f32);

impl Jitter {
    /// `difference` is how much further apart two packets arrived than they were sent. Returns the new estimate.
    pub(crate) fn update(&mut self, difference: i64) -> Nanos {
        self.0 += ((difference as f32).abs() - self.0) / 16.0;
        self.0 as Nanos
    }
}
