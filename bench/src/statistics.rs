//! What a handful of runs can say: their centre, their groups, and how sure a ratio is.

/// Two groups of runs count as such when this factor lies between them, with no run in it.
const LEAST_GAP: f64 = 1.5;

/// A metric over the runs of one workload on one contender.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    pub centre: f64,
    pub least: f64,
    pub most: f64,
    pub runs: usize,
}

/// Which centre a summary has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Centre {
    Median,
    /// Every run counts, and the ratio of two centres is the centre of the ratios.
    GeometricMean,
}

impl Summary {
    pub fn of(mut values: Vec<f64>, centre: Centre) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        let (&least, &most, runs) = (values.first()?, values.last()?, values.len());
        let centre = match centre {
            Centre::Median => (values[(runs - 1) / 2] + values[runs / 2]) / 2.0,
            Centre::GeometricMean => geometric_mean(values)?,
        };
        Some(Self { centre, least, most, runs })
    }

    /// Half the range, as a share of the centre.
    pub fn spread(&self) -> Option<f64> {
        (self.runs > 1 && self.centre > 0.0).then(|| (self.most - self.least) / 2.0 / self.centre)
    }
}

/// None unless there are values and all are positive.
pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let logarithms: Vec<f64> = values.into_iter().map(f64::ln).collect();
    Some(mean(&logarithms)).filter(|mean| mean.is_finite()).map(f64::exp)
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The lower and the higher group, if the runs fall into two that each have at least two.
pub fn two_groups(mut values: Vec<f64>) -> Option<[Summary; 2]> {
    values.sort_by(f64::total_cmp);
    let gap = |at: usize| values[at] / values[at - 1];
    let widest = (2..values.len().saturating_sub(1)).max_by(|&a, &b| gap(a).total_cmp(&gap(b)))?;
    let group = |values: &[f64]| Summary::of(values.into(), Centre::GeometricMean);
    (gap(widest) >= LEAST_GAP).then_some([group(&values[..widest])?, group(&values[widest..])?])
}

/// A ratio, from one sample of it in each round of runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ratio {
    pub value: f64,
    /// The 95% confidence interval. One round gives none.
    pub interval: Option<[f64; 2]>,
}

impl Ratio {
    /// By Student's t on the logarithms.
    pub fn of(samples: &[f64]) -> Option<Self> {
        let value = geometric_mean(samples.iter().copied())?;
        let interval = (samples.len() > 1).then(|| {
            let freedom = samples.len() - 1;
            let squares: f64 = samples.iter().map(|sample| (sample / value).ln().powi(2)).sum();
            let factor = (t_95(freedom) * (squares / (freedom * samples.len()) as f64).sqrt()).exp();
            [value / factor, value * factor]
        });
        Some(Self { value, interval })
    }

    /// Whether the whole interval lies below the limit; none if it holds the limit, or if there is none.
    pub fn is_surely_below(&self, limit: f64) -> Option<bool> {
        let [low, high] = self.interval?;
        (high < limit || low > limit).then_some(high < limit)
    }
}

/// The two-sided 95% point of Student's t. Beyond the table, its series in 1 / freedom is right to 0.1%.
fn t_95(freedom: usize) -> f64 {
    const TABLE: [f64; 9] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262];
    let series = |inverse: f64| 1.960 + inverse * (2.372 + inverse * (2.823 + inverse * 2.556));
    TABLE.get(freedom - 1).copied().unwrap_or_else(|| series(1.0 / freedom as f64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn centres_and_spread() {
        let median = |values: &[f64]| Summary::of(values.into(), Centre::Median);
        let odd = median(&[3.0, 1.0, 2.0]).unwrap();
        assert_eq!((odd.centre, odd.spread()), (2.0, Some(0.5)));
        assert_eq!(median(&[4.0, 1.0, 2.0, 9.0]).unwrap().centre, 3.0);
        assert_eq!(median(&[4.0]).unwrap().spread(), None);
        assert_eq!(median(&[]), None);
        assert!((geometric_mean([1.0, 2.0, 32.0]).unwrap() - 4.0).abs() < 1e-9);
        assert_eq!([geometric_mean([]), geometric_mean([1.0, 0.0]), geometric_mean([-1.0])], [None; 3]);
    }

    #[test]
    fn an_interval_is_students() {
        // The logarithms have mean 0.3 and standard error 0.1 / √2.
        let ratio = Ratio::of(&[0.1, 0.2, 0.3, 0.4, 0.5].map(f64::exp)).unwrap();
        let [low, high] = ratio.interval.unwrap().map(f64::ln);
        assert!((low - 0.1037).abs() < 1e-4 && (high - 0.4963).abs() < 1e-4, "{low} {high}");
        assert_eq!(
            [1.0, 1.3, 1.7].map(|limit| ratio.is_surely_below(limit)),
            [Some(false), None, Some(true)]
        );
        assert_eq!(Ratio::of(&[0.5]).unwrap().is_surely_below(1.0), None);
        for (freedom, point) in [(10, 2.228), (20, 2.086), (120, 1.980)] {
            assert!((t_95(freedom) - point).abs() < 1e-3);
        }
    }

    #[test]
    fn one_stray_run_is_no_group() {
        let groups =
            |values: &[f64]| two_groups(values.into()).map(|groups| groups.map(|g| (g.least, g.runs)));
        assert_eq!(groups(&[2.0, 0.5, 2.2, 0.6, 2.1]), Some([(0.5, 2), (2.0, 3)]));
        assert_eq!(groups(&[1.0, 1.1, 1.2, 1.3, 9.0]), None);
        assert_eq!(groups(&[1.0, 9.0, 9.0]), None);
    }
}
