//! Axes: how far they reach and where their ticks stand.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use super::number;

/// More labels than this crowd a plot of half a page.
const MAX_TICKS: f64 = 8.0;

/// A label and a kind of scale. The range follows from the data.
#[derive(Clone, Debug)]
pub struct Axis {
    pub(super) label: String,
    base: Option<f64>,
}

impl Axis {
    /// An even scale that includes zero.
    pub fn linear(label: impl Into<String>) -> Self {
        Self { label: label.into(), base: None }
    }

    /// Ticks at powers of ten. Values of zero and less are left out.
    pub fn log(label: impl Into<String>) -> Self {
        Self { label: label.into(), base: Some(10.0) }
    }

    /// Ticks at powers of two. Values of zero and less are left out.
    pub fn doubling(label: impl Into<String>) -> Self {
        Self { label: label.into(), base: Some(2.0) }
    }

    pub(super) fn shows(&self, value: f64) -> bool {
        value.is_finite() && (self.base.is_none() || value > 0.0)
    }

    /// The scale from one round value to another that holds all of `values`.
    pub(super) fn fit(&self, values: impl Iterator<Item = f64>) -> Scale {
        let values: Vec<f64> = values.filter(|&value| self.shows(value)).collect();
        let low = values.iter().copied().reduce(f64::min).unwrap_or(1.0);
        let high = values.iter().copied().reduce(f64::max).unwrap_or(1.0);
        let ticks = match self.base {
            None => even_ticks(low.min(0.0), high.max(0.0)),
            Some(base) => power_ticks(base, low, high),
        };
        Scale {
            range: ticks[0]..ticks[ticks.len() - 1],
            logarithmic: self.base.is_some(),
            ticks: ticks.into_iter().map(|tick| (tick, tick_label(tick))).collect(),
        }
    }
}

fn even_ticks(low: f64, high: f64) -> Vec<f64> {
    let high = if high > low { high } else { low + 1.0 };
    let least_step = (high - low) / (MAX_TICKS - 1.0);
    let decade = 10f64.powf(least_step.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
    let step = steps.find(|&step| step >= least_step).unwrap_or(10.0 * decade);
    let (first, last) = ((low / step).floor() as i32, (high / step).ceil() as i32);
    (first..=last.max(first + 1)).map(|index| f64::from(index) * step).collect()
}

fn power_ticks(base: f64, low: f64, high: f64) -> Vec<f64> {
    // The logarithm of an exact power may be off in its last digit.
    const SLACK: f64 = 1e-9;
    let first = (low.log(base) + SLACK).floor();
    let span = ((high.log(base) - SLACK).ceil() - first).max(1.0);
    let step = (span / MAX_TICKS).ceil();
    (0..=(span / step).ceil() as i32).map(|i| base.powf(first + f64::from(i) * step)).collect()
}

fn tick_label(value: f64) -> String {
    if value.abs() >= 1e6 {
        return tick_label(value / 1e6) + "M";
    }
    let text = number(value);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').into() } else { text }
}

/// An axis fitted to its data, in the form that `plotters` draws.
#[derive(Clone, Debug)]
pub(super) struct Scale {
    range: Range<f64>,
    logarithmic: bool,
    ticks: Vec<(f64, String)>,
}

impl Scale {
    /// Category `i` is centred on the value `i`.
    pub(super) fn categories(names: &[String]) -> Self {
        let ticks = names.iter().enumerate().map(|(i, name)| (i as f64, name.clone())).collect();
        Self { range: -0.5..names.len().max(1) as f64 - 0.5, logarithmic: false, ticks }
    }
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (start, end): (i32, i32)) -> i32 {
        let place = |value: f64| if self.logarithmic { value.ln() } else { value };
        let (low, high) = (place(self.range.start), place(self.range.end));
        start + (f64::from(end - start) * (place(*value) - low) / (high - low)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() {
            return vec![];
        }
        self.ticks.iter().map(|(value, _)| *value).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Scale {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|(tick, _)| tick == value);
        tick.map(|(_, label)| label.clone()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis, values: [f64; 2]) -> String {
        let ticks = axis.fit(values.into_iter()).ticks;
        ticks.into_iter().map(|(_, label)| label).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn ticks_are_round_and_enclose_the_data() {
        assert_eq!(labels(Axis::linear(""), [0.12, 0.93]), "0 0.2 0.4 0.6 0.8 1");
        assert_eq!(labels(Axis::linear(""), [1e5, 1.4e6]).split(' ').next_back(), Some("1.4M"));
        assert_eq!(labels(Axis::log(""), [3.0, 1000.0]), "1 10 100 1,000");
        assert_eq!(labels(Axis::doubling(""), [64.0, 500.0]), "64 128 256 512");
    }
}
