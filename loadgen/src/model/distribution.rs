//! Spans of time that are fixed or drawn at random.

use fastrand::Rng;
use mcptt_netio::Nanos;
use mcptt_settings::parse;

use super::random;

/// Where the unbounded distributions are cut off, in standard deviations above the mean.
const TAIL: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Span {
    Fixed(Nanos),
    Uniform(Nanos, Nanos),
    Exponential { mean: Nanos },
    LogNormal { mean: Nanos, deviation: Nanos },
}

impl Span {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let Some((name, arguments)) = text.strip_suffix(')').and_then(|call| call.split_once('(')) else {
            return parse::duration(text).map(Self::Fixed);
        };
        let mut times = Vec::new();
        for argument in arguments.split(',') {
            times.push(parse::duration(argument.trim())?);
        }
        match (name.trim().to_lowercase().as_str(), &times[..]) {
            ("uniform", &[least, most]) if least <= most => Ok(Self::Uniform(least, most)),
            ("exponential" | "exp", &[mean]) => Ok(Self::Exponential { mean }),
            ("lognormal", &[mean, deviation]) if mean > 0 => Ok(Self::LogNormal { mean, deviation }),
            _ => Err(format!(
                "\"{text}\" is not one of \"2s\", \"uniform(LEAST, MOST)\", \"exponential(MEAN)\" and \"lognormal(MEAN, DEVIATION)\""
            )),
        }
    }

    pub(crate) fn sample(self, random: &mut Rng) -> Nanos {
        let drawn = match self {
            Self::Fixed(time) => return time,
            Self::Uniform(least, most) => return random.u64(least..=most),
            Self::Exponential { mean } => mean as f64 * random::exponential(random),
            Self::LogNormal { mean, deviation } => {
                // That of the logarithm.
                let variance = (deviation as f64 / mean as f64).powi(2).ln_1p();
                let normal = standard_normal(random);
                mean as f64 * (variance.sqrt() * normal - variance / 2.0).exp()
            }
        };
        (drawn as Nanos).min(self.max())
    }

    pub(crate) fn mean(self) -> Nanos {
        match self {
            Self::Fixed(mean) | Self::Exponential { mean } | Self::LogNormal { mean, .. } => mean,
            Self::Uniform(least, most) => least.midpoint(most),
        }
    }

    pub(crate) fn max(self) -> Nanos {
        match self {
            Self::Fixed(most) | Self::Uniform(_, most) => most,
            Self::Exponential { mean } => mean + TAIL * mean,
            Self::LogNormal { mean, deviation } => mean + TAIL * deviation,
        }
    }
}

/// By the Box-Muller transform.
fn standard_normal(random: &mut Rng) -> f64 {
    let radius = (2.0 * random::exponential(random)).sqrt();
    let angle = std::f64::consts::TAU * random.f64();
    radius * angle.cos()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_have_the_stated_mean_and_deviation() {
        for (text, mean, deviation) in [
            ("2s", 2.0, 0.0),
            ("uniform(1s, 3 s)", 2.0, 0.577),
            ("Exponential(4.69s)", 4.69, 4.69),
            ("lognormal(4.69s,2s)", 4.69, 2.0),
        ] {
            let span = Span::parse(text).unwrap();
            let mut random = Rng::with_seed(1);
            let samples: Vec<f64> = (0..100_000).map(|_| span.sample(&mut random) as f64 / 1e9).collect();
            let seen_mean = samples.iter().sum::<f64>() / 1e5;
            let seen_deviation = (samples.iter().map(|sample| (sample - seen_mean).powi(2)).sum::<f64>() / 1e5).sqrt();
            assert!((seen_mean - mean).abs() < 0.05 && (seen_deviation - deviation).abs() < 0.05, "{text}");
        }
    }

    #[test]
    fn a_bad_form_is_refused() {
        for text in ["uniform(3s, 1s)", "uniform(1s)", "normal(1s, 1s)", "exp(5)", "exp(1s", "lognormal(0, 1s)"] {
            assert!(Span::parse(text).is_err(), "{text}");
        }
    }
}
