//! The plots of the report.

use quoit_sim::ring_error::RingHealth;

use super::figures::Summary;
use super::run::{Run, Sample};
use super::script::Event;
use super::{Fault, Protocol};
use crate::report::{Axis, Plot, Series};

/// The palette's grey.
const PAPER_COLOUR: usize = 9;

/// Message rates are means over about this many parts of the run.
const RATE_POINTS: usize = 120;

/// The plots of one seed.
pub(super) struct Plots<'a> {
    pub(super) fault: Fault,
    /// Quoit's first.
    pub(super) runs: &'a [&'a Run],
}

/// Apart from the colours of the sides, except that Quoit is the first of both.
fn colour(protocol: Protocol) -> usize {
    match protocol {
        Protocol::Quoit => 0,
        Protocol::FixedIntervals => 4,
        Protocol::NoDeadNodeCache => 3,
    }
}

pub(super) fn times(summary: &Summary, phases: [&str; 3]) -> Plot {
    let title = "Seconds until every node's lists are right";
    let mut plot = Plot::bars(title, phases, Axis::linear("seconds"));
    let bars = |name, times: [Option<f64>; 3]| {
        Series::values(name, times.map(|time| time.unwrap_or(f64::NAN)))
    };
    if let Some(paper) = summary.paper {
        plot = plot.series(bars("Scalaris paper", paper.all()).colour(PAPER_COLOUR));
    }
    for figures in summary.baselines.iter().take(1).chain([&summary.quoit]) {
        let series = bars(figures.protocol.title(), figures.times.all());
        plot = plot.series(series.colour(colour(figures.protocol)));
    }
    plot
}

impl Plots<'_> {
    fn over_time(&self, title: impl Into<String>, y: Axis) -> Plot {
        let mut plot = Plot::lines(title, Axis::linear("seconds"), y);
        let is_cut = self.fault != Fault::MassFailure;
        for phase in &self.runs[0].phases {
            let label = match phase.event {
                Event::Cut if is_cut => "cut",
                Event::Heal if is_cut => "heal",
                Event::Cut => "crash",
                Event::Heal => "restart",
                _ => continue,
            };
            plot = plot.marker(phase.began.as_secs_f64(), label);
        }
        plot
    }

    fn side_name(&self, side: usize) -> &'static str {
        match (self.fault, side) {
            (Fault::MassFailure, _) => "Live nodes",
            (_, 0) => "Main side",
            (_, 1) => "Cut-off side",
            _ => "Second cut-off side",
        }
    }

    /// With no cut, every side is part of the one ring.
    fn by_side(&self, run: &Run, plot: Plot, read: fn(&RingHealth) -> f64) -> Plot {
        (0..run.sides()).fold(plot, |plot, side| {
            let point = |sample: &Sample| {
                let ring = sample.sides.get(side).unwrap_or(&sample.sides[0]);
                (sample.at.as_secs_f64(), read(ring))
            };
            plot.series(Series::new(self.side_name(side), run.samples.iter().map(point)))
        })
    }

    pub(super) fn size(&self, run: &Run) -> Plot {
        let title = format!("Ring size: {}", run.protocol.title());
        self.by_side(run, self.over_time(title, Axis::linear("nodes")), |ring| ring.size as f64)
    }

    pub(super) fn error(&self, run: &Run) -> Plot {
        let title = format!("Ring error: {}", run.protocol.title());
        self.by_side(run, self.over_time(title, Axis::linear("weighted error")), |ring| ring.error)
    }

    /// Unlike the error, a count stays visible when only the nodes at a cut's edges are wrong.
    pub(super) fn wrong_entries(&self) -> Plot {
        let plot = self.over_time("Wrong entries in successor lists", Axis::log("entries, plus 1"));
        self.runs.iter().take(2).fold(plot, |plot, run| {
            let point = |sample: &Sample| {
                let wrong: usize = sample.sides.iter().map(|side| side.wrong_successors).sum();
                (sample.at.as_secs_f64(), (wrong + 1) as f64)
            };
            let series = Series::new(run.protocol.title(), run.samples.iter().map(point));
            plot.series(series.colour(colour(run.protocol)))
        })
    }

    pub(super) fn success(&self) -> Option<Plot> {
        let writes = self.runs[0].writes.as_ref()?;
        let mut plot = self.over_time("Writes acknowledged", Axis::linear("percent"));
        for (side, intervals) in writes.sides.iter().enumerate() {
            let middles = (0..).map(|turn| writes.interval.as_secs_f64() * (f64::from(turn) + 0.5));
            let rates = intervals.iter().map(|tally| tally.percent_acknowledged());
            plot = plot.series(Series::new(self.side_name(side), middles.zip(rates)));
        }
        Some(plot)
    }

    pub(super) fn messages(&self) -> Plot {
        let mut plot = self.over_time("Overlay messages", Axis::linear("per node and second"));
        let rate = |run: &Run, name: &str, count: fn(&Sample) -> u64| {
            let parts = run.samples.chunks(run.samples.len().div_ceil(RATE_POINTS));
            let points = parts.map(|part| {
                let middle = (part[0].at + part[part.len() - 1].at) / 2;
                let node_seconds: f64 = part.iter().map(|sample| sample.node_seconds).sum();
                (middle.as_secs_f64(), part.iter().map(count).sum::<u64>() as f64 / node_seconds)
            });
            Series::new(name, points)
        };
        for run in self.runs.iter().take(2) {
            let all = rate(run, run.protocol.title(), |sample| sample.traffic.overlay.total());
            plot = plot.series(all.colour(colour(run.protocol)));
        }
        let upkeep = |it: &Sample| it.traffic.overlay.total() - it.traffic.overlay.lookup;
        plot.series(rate(self.runs[0], "Quoit, less lookups", upkeep).colour(5)).wide()
    }
}
