//! The summary of a sample that box plots and `summary.json` share.

use serde::Serialize;

/// How a sample is spread. Every field is NaN for an empty one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    /// The arithmetic mean.
    pub mean: f64,
    /// The first percentile.
    pub p1: f64,
    /// The lower quartile.
    pub p25: f64,
    /// The median.
    pub p50: f64,
    /// The upper quartile.
    pub p75: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The largest value.
    pub max: f64,
}

impl Spread {
    /// Summarizes `values`, with percentiles by nearest rank.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let [p1, p25, p50, p75, p99, max] = [1, 25, 50, 75, 99, 100].map(|percent| {
            let rank = (values.len() * percent).div_ceil(100);
            rank.checked_sub(1).map_or(f64::NAN, |index| values[index])
        });
        Self { mean: values.iter().sum::<f64>() / values.len() as f64, p1, p25, p50, p75, p99, max }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let Spread { mean, p1, p25, p50, p75, p99, max } =
            Spread::of((1..=200).rev().map(f64::from));
        assert_eq!([mean, p1, p25, p50, p75, p99, max], [100.5, 2., 50., 100., 150., 198., 200.]);
    }
}
