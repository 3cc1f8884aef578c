//! Random sizes and lifetimes.

use std::str::FromStr;

use fastrand::Rng;

use crate::trace::MAX_SIZE;

#[derive(Clone, Copy)]
pub enum Distribution {
    Uniform(u64, u64),
    /// Each doubling is as likely as the next, so small values are common.
    LogUniform(u64, u64),
    Exponential(u64),
}

impl Distribution {
    pub fn sample(self, random: &mut Rng) -> usize {
        let value = match self {
            Self::Uniform(low, high) => random.u64(low..=high),
            Self::LogUniform(low, high) => {
                let factor = ((high + 1) as f64 / low as f64).powf(random.f64());
                ((low as f64 * factor) as u64).clamp(low, high)
            }
            Self::Exponential(mean) => (-(mean as f64) * (1.0 - random.f64()).ln()).round() as u64,
        };
        value.min(MAX_SIZE) as usize
    }
}

impl FromStr for Distribution {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |text: &str| text.parse().ok().filter(|&value| value <= MAX_SIZE);
        let range = |text: &str| {
            let (low, high) = text.split_once('-')?;
            Some((number(low)?, number(high)?)).filter(|(low, high)| low <= high)
        };
        let parsed = match text.split_once(':') {
            None => number(text).map(|value| Self::Uniform(value, value)),
            Some(("uniform", rest)) => range(rest).map(|(low, high)| Self::Uniform(low, high)),
            Some(("log-uniform", rest)) => {
                range(rest).filter(|&(low, _)| low > 0).map(|(low, high)| Self::LogUniform(low, high))
            }
            Some(("exponential", rest)) => number(rest).map(Self::Exponential),
            Some(_) => None,
        };
        parsed.ok_or(
            "expected N, uniform:MIN-MAX, log-uniform:MIN-MAX (from 1) or exponential:MEAN, up to 2^40",
        )
    }
}
