//! When each call or packet of an open-loop load is due.

use fastrand::Rng;
use mcptt_netio::{Nanos, SECOND};

use super::{Lane, random};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shape {
    Constant,
    Poisson,
    Ramp { end_rate: f64 },
    Step { end_rate: f64, steps: u32 },
    Burst { size: u64 },
}

/// Times count from the start of the measuring phase.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Schedule {
    pub(crate) shape: Shape,
    /// Arrivals per second.
    pub(crate) rate: f64,
    pub(crate) start: Nanos,
    pub(crate) stop: Nanos,
}

/// A stretch over which the rate changes evenly. Times are seconds from the start of the run.
#[derive(Clone, Copy, Debug)]
struct Segment {
    start: f64,
    length: f64,
    /// Arrivals per second.
    start_rate: f64,
    end_rate: f64,
}

impl Segment {
    fn steady(start: f64, length: f64, rate: f64) -> Self {
        Self { start, length, start_rate: rate, end_rate: rate }
    }

    fn arrivals(self) -> f64 {
        self.length * self.start_rate.midpoint(self.end_rate)
    }

    /// When `count` arrivals have gone by. This form of the quadratic's root also holds for an even rate.
    fn time_of(self, count: f64) -> f64 {
        let rate = self.start_rate;
        let slope = (self.end_rate - rate) / self.length;
        let root = (rate * rate + 2.0 * slope * count).max(0.0).sqrt();
        let elapsed = if count > 0.0 { 2.0 * count / (rate + root) } else { 0.0 };
        self.start + elapsed
    }
}

impl Schedule {
    /// How many arrivals there are, or for Poisson arrivals how many on average.
    pub(crate) fn total(&self, ramp_up: Nanos) -> u64 {
        // The allowance keeps a rounding error from adding an arrival at the very end.
        let exact: f64 = self.segments(ramp_up).into_iter().map(Segment::arrivals).sum();
        (exact * (1.0 - 1e-12)).ceil() as u64
    }

    pub(crate) fn delayed(self, by: Nanos) -> Self {
        Self { start: self.start + by, stop: self.stop + by, ..self }
    }

    pub(crate) fn peak_rate(&self) -> f64 {
        match self.shape {
            Shape::Ramp { end_rate } | Shape::Step { end_rate, .. } => self.rate.max(end_rate),
            _ => self.rate,
        }
    }

    /// A lane's share of the arrivals. The shares of all lanes together are the same for any number of lanes.
    pub(crate) fn arrivals(&self, ramp_up: Nanos, lane: Lane, random: Rng) -> Arrivals {
        let mut segments = self.segments(ramp_up);
        segments.reverse();
        Arrivals {
            shape: self.shape,
            segments,
            passed: 0.0,
            number: u64::from(lane.index),
            stride: lane.count,
            total: self.total(ramp_up),
            random,
            gaps_drawn: 0,
            sum_of_gaps: 0.0,
        }
    }

    fn segments(&self, ramp_up: Nanos) -> Vec<Segment> {
        let seconds = |time: Nanos| time as f64 / SECOND as f64;
        let start = seconds(ramp_up + self.start);
        let length = seconds(self.stop - self.start);
        let mut segments = Vec::new();
        if ramp_up > 0 && self.start == 0 {
            segments.push(Segment { start: 0.0, length: seconds(ramp_up), start_rate: 0.0, end_rate: self.rate });
        }
        match self.shape {
            Shape::Ramp { end_rate } => segments.push(Segment { start, length, start_rate: self.rate, end_rate }),
            Shape::Step { end_rate, steps } => {
                let step_length = length / f64::from(steps);
                for step in 0..steps {
                    let step = f64::from(step);
                    let rate = self.rate + (end_rate - self.rate) * step / f64::from(steps - 1);
                    segments.push(Segment::steady(start + step * step_length, step_length, rate));
                }
            }
            _ => segments.push(Segment::steady(start, length, self.rate)),
        }
        segments
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Arrival {
    /// Among the arrivals of all lanes.
    pub(crate) number: u64,
    /// From the start of the run.
    pub(crate) time: Nanos,
}

pub(crate) struct Arrivals {
    shape: Shape,
    /// The current one is last.
    segments: Vec<Segment>,
    /// Arrivals in the segments that are over.
    passed: f64,
    /// That of this lane's next arrival.
    number: u64,
    /// The number of lanes.
    stride: u32,
    /// The arrivals of all lanes. It does not limit Poisson arrivals.
    total: u64,
    random: Rng,
    /// How many Poisson gaps have been drawn.
    gaps_drawn: u64,
    /// In units of the mean gap.
    sum_of_gaps: f64,
}

impl Arrivals {
    /// Each lane draws the other lanes' gaps too, so that all of them follow one Poisson process.
    fn draw_gaps_up_to(&mut self, number: u64) -> f64 {
        while self.gaps_drawn <= number {
            self.sum_of_gaps += random::exponential(&mut self.random);
            self.gaps_drawn += 1;
        }
        self.sum_of_gaps
    }
}

impl Iterator for Arrivals {
    type Item = Arrival;

    fn next(&mut self) -> Option<Arrival> {
        let number = self.number;
        self.number += u64::from(self.stride);
        // The arrival is due when the rate has added up to this count.
        let count = match self.shape {
            Shape::Poisson => self.draw_gaps_up_to(number),
            _ if number >= self.total => return None,
            Shape::Burst { size } => (number - number % size) as f64,
            _ => number as f64,
        };
        loop {
            let segment = *self.segments.last()?;
            if count < self.passed + segment.arrivals() {
                let time = (segment.time_of(count - self.passed) * SECOND as f64).round() as Nanos;
                return Some(Arrival { number, time });
            }
            self.passed += segment.arrivals();
            self.segments.pop();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHAPES: [Shape; 5] = [
        Shape::Constant,
        Shape::Poisson,
        Shape::Ramp { end_rate: 300.0 },
        Shape::Step { end_rate: 300.0, steps: 2 },
        Shape::Burst { size: 150 },
    ];

    fn arrivals(shape: Shape, ramp_up: Nanos, index: u32, count: u32) -> Vec<Arrival> {
        let schedule = Schedule { shape, rate: 100.0, start: 0, stop: 4 * SECOND };
        schedule.arrivals(ramp_up, Lane::new(mcptt_metrics::Shard::WHOLE, index, count), Rng::with_seed(1)).collect()
    }

    fn per_second(arrivals: &[Arrival]) -> Vec<usize> {
        let seconds = 0..=arrivals.last().unwrap().time / SECOND;
        seconds.map(|second| arrivals.iter().filter(|arrival| arrival.time / SECOND == second).count()).collect()
    }

    #[test]
    fn each_shape_has_its_counts() {
        let counts = |shape, ramp_up| per_second(&arrivals(shape, ramp_up, 0, 1));
        assert_eq!(counts(SHAPES[0], 0), [100; 4]);
        assert_eq!(counts(SHAPES[0], 2 * SECOND), [25, 75, 100, 100, 100, 100]);
        assert_eq!(counts(SHAPES[2], 0), [125, 175, 225, 275]);
        assert_eq!(counts(Shape::Ramp { end_rate: 0.0 }, 0), [88, 62, 38, 12]);
        assert_eq!(counts(SHAPES[3], 0), [100, 100, 300, 300]);
        assert_eq!(counts(SHAPES[4], 0), [150, 150, 0, 100]);
    }

    #[test]
    fn poisson_gaps_are_exponential() {
        let schedule = Schedule { shape: Shape::Poisson, rate: 1000.0, start: SECOND, stop: 101 * SECOND };
        let times: Vec<_> = schedule.arrivals(0, Lane::WHOLE, Rng::with_seed(1)).map(|at| at.time).collect();
        assert!((99_000..101_000).contains(&times.len()) && times[0] >= SECOND);
        let long_gaps = times.windows(2).filter(|pair| pair[1] - pair[0] > 1_000_000).count();
        assert!((36_000..37_600).contains(&long_gaps), "1/e of the gaps are above the mean, not {long_gaps}");
    }

    #[test]
    fn the_lanes_add_up_to_the_whole() {
        for shape in SHAPES {
            let mut shared: Vec<_> = (0..3).flat_map(|index| arrivals(shape, SECOND, index, 3)).collect();
            shared.sort();
            assert_eq!(shared, arrivals(shape, SECOND, 0, 1), "{shape:?}");
        }
    }
}
