//! The report of the churn study.

use std::collections::BTreeMap;

use super::run::{Batch, Costs, Run};
use super::script::{BATCH_PERIOD, CRASH_PERIOD, RECOVERY_AFTER, ROUND_PERIOD};
use super::{DEADLINE, MEAN_DELAY, Scenario, Settings, Sweep, TIMEOUT, Timers, series};
use crate::overlay::Kind;
use crate::report::{Axis, Cell, Plot, Report, Series, Spread, Table, number};

/// The study saw about 40 failures in 70,000 lookups.
const STUDY_FAILURE_RATE: f64 = 40.0 / 70_000.0;

/// After so many batches, they are in the same phase with the crashes again.
const BATCHES_PER_CYCLE: usize = 12;

/// A cost of a lookup: its name, its unit, and where to find it.
type Measure = (&'static str, &'static str, fn(&Costs) -> Spread);

const MEASURES: [Measure; 4] = [
    ("Path length", "hops", |costs| costs.hops),
    ("Duration", "seconds", |costs| costs.duration_s),
    ("Nodes contacted", "nodes", |costs| costs.nodes_contacted),
    ("Timeouts", "timeouts", |costs| costs.timeouts),
];

struct Page<'a> {
    sweep: Option<Sweep>,
    /// Each overlay's runs, in the order of the scenarios.
    overlays: [&'a [Run]; 2],
}

pub(super) fn report(settings: &Settings, runs: &[Run]) -> Report {
    let (chord, chord_sharp) = runs.split_at(runs.len() / 2);
    let page = Page { sweep: settings.sweep, overlays: [chord_sharp, chord] };
    let mut report = Report::new("Lookups under churn", subtitle(settings, &runs[0].scenario));
    page.headline(&mut report);
    page.failures(&mut report, runs);
    page.costs(&mut report);
    page.ring(&mut report);
    series::add_to(&mut report, runs);
    report
}

pub(super) fn digest(runs: &[Run]) -> Table {
    let columns = ["lookups", "failed", "unanswered", "hops", "seconds", "messages/node/s"];
    let mut table = Table::new(
        ["overlay", "crash probability", "nodes", "keys"].iter().chain(&columns).copied(),
    );
    for run in runs {
        let Scenario { crash_probability, size, .. } = run.scenario;
        let counts =
            [size.nodes, size.keys, run.lookups, run.failed_lookups, run.unanswered_lookups];
        let means = [run.mean_hops, run.costs.duration_s.mean, run.messages_per_node_s];
        let names = [run.kind.title().into(), crash_probability.to_string().into()];
        table.row(names.into_iter().chain(counts.map(Cell::from)).chain(means.map(Cell::from)));
    }
    table
}

fn subtitle(settings: &Settings, Scenario { size, .. }: &Scenario) -> String {
    let (nodes, keys) = (number(size.nodes as f64), number(size.keys as f64));
    let successors = size.successors;
    let network = match settings.sweep {
        None => format!("{nodes} nodes, {successors} successors, {keys} keys"),
        Some(Sweep::Keys) => {
            format!("{nodes} nodes, {successors} successors, a sweep of key counts")
        }
        Some(Sweep::Sizes) => "A sweep of network sizes".into(),
    };
    let mode = if settings.single_key { ", each for a single key" } else { "" };
    let timers = match settings.timers {
        Timers::Paper => "the Scalaris paper's",
        Timers::Store => "the store's",
    };
    let Settings { batches, seed, .. } = settings;
    format!("{network}, {batches} batches of lookups{mode}, {timers} gossip intervals, seed {seed}")
}

impl Page<'_> {
    fn label(&self, Scenario { crash_probability, size, .. }: &Scenario) -> String {
        let swept = match self.sweep {
            None => return crash_probability.to_string(),
            Some(Sweep::Sizes) => number(size.nodes as f64),
            Some(Sweep::Keys) => number(size.keys as f64),
        };
        let mixed =
            self.overlays[0].iter().any(|run| run.scenario.crash_probability != *crash_probability);
        if mixed { format!("{swept} at {crash_probability}") } else { swept }
    }

    fn varied(&self) -> &'static str {
        match self.sweep {
            None => "crash probability",
            Some(Sweep::Sizes) => "nodes",
            Some(Sweep::Keys) => "keys",
        }
    }

    /// A plot with one group for each scenario, and in it one bar or box for each overlay.
    fn grouped(&self, title: &str, y: Axis, series: impl Fn(&str, &[Run]) -> Series) -> Plot {
        let labels = self.overlays[0].iter().map(|run| self.label(&run.scenario));
        let plot = Plot::bars(title, labels, y).by(self.varied());
        self.overlays
            .iter()
            .fold(plot, |plot, runs| plot.series(series(runs[0].kind.title(), runs)))
    }

    fn bars(&self, title: &str, y: Axis, value: impl Fn(&Run) -> f64) -> Plot {
        self.grouped(title, y, |name, runs| Series::values(name, runs.iter().map(&value)))
    }

    fn boxes(&self, title: &str, unit: &str, spread: impl Fn(&Run) -> Spread) -> Plot {
        self.grouped(title, Axis::linear(unit), |name, runs| {
            Series::spreads(name, runs.iter().map(&spread))
        })
    }

    /// One line for each run: solid for Chord#, dashed for Chord, a colour for each scenario.
    fn lines(&self, plot: Plot, points: impl Fn(&Run) -> Vec<(f64, f64)>) -> Plot {
        let runs = self.overlays.iter().flat_map(|runs| runs.iter().enumerate());
        runs.fold(plot, |plot, (index, run)| {
            let name = format!("{} {}", run.kind.title(), self.label(&run.scenario));
            let series = Series::new(name, points(run)).colour(2 + index);
            plot.series(if run.kind == Kind::Chord { series.dashed() } else { series })
        })
    }

    /// Lays all the minutes of a run over each other. `values` come with their second.
    fn by_phase(
        &self,
        title: &str,
        unit: &str,
        values: impl Fn(&Run) -> Vec<(usize, f64)>,
    ) -> Plot {
        let title = format!("{title} after a crash");
        let plot =
            Plot::lines(title, Axis::linear("seconds since nodes crashed"), Axis::linear(unit));
        self.lines(plot.marker(RECOVERY_AFTER as f64, "they recover"), |run| {
            let mut phases: BTreeMap<usize, Vec<f64>> = BTreeMap::new();
            for (second, value) in values(run).into_iter().filter(|(at, _)| *at >= CRASH_PERIOD) {
                phases.entry(second % CRASH_PERIOD).or_default().push(value);
            }
            phases.into_iter().map(|(phase, values)| (phase as f64, mean(values))).collect()
        })
    }

    fn headline(&self, report: &mut Report) {
        let mut figures = Vec::new();
        for runs in self.overlays {
            let worst = runs.iter().max_by_key(|run| run.failed_lookups).unwrap_or(&runs[0]);
            let (name, lookups) = (worst.kind.title(), number(worst.lookups as f64));
            let label = format!("lookups of {lookups} failed in the worst run of {name}");
            figures.push((label, number(worst.failed_lookups as f64)));
        }
        for runs in self.overlays {
            let busiest = runs.iter().map(|run| run.messages_per_node_s).fold(0.0, f64::max);
            let label = format!(
                "messages per node and second in the busiest run of {}",
                runs[0].kind.title()
            );
            figures.push((label, number(busiest)));
        }
        let [delay, timeout] = [MEAN_DELAY, TIMEOUT].map(|time| time.as_millis());
        report.figures(figures).paragraph(format!(
            "This repeats the Chord study of Cacco, Ferigo and Zardini, for Chord and for Quoit's \
             own overlay, Chord#. Both live through the same events. Every {CRASH_PERIOD} seconds \
             each node crashes with the given probability, for {RECOVERY_AFTER} seconds. Some nodes \
             leave and as many join every {ROUND_PERIOD} seconds, and a batch of lookups starts \
             every {BATCH_PERIOD}. Delays are exponential with a mean of {delay}\u{a0}ms, and a \
             node waits {timeout}\u{a0}ms for an answer."
        ));
    }

    fn failures(&self, report: &mut Report, runs: &[Run]) {
        report.heading("Failed lookups").paragraph(format!(
            "A lookup fails unless, within {} seconds, it names a node that was the key's live \
             owner at some moment while it ran. One whose own node stops meanwhile is left out. \
             Chord takes the word of the owner's predecessor, which learns of a crash only when it \
             next stabilizes. Chord# takes only the owner's own word, and pays for that with \
             heartbeats and a wait while a dead owner is replaced.",
            DEADLINE.as_secs()
        ));
        let mut failed =
            self.bars("Failed lookups", Axis::log("lookups"), |run| run.failed_lookups as f64);
        let allowed = STUDY_FAILURE_RATE * runs[0].lookups as f64;
        if self.sweep != Some(Sweep::Sizes) && allowed >= 1.0 {
            failed = failed.level(allowed, "").note(
                "The dashed line is the study's rate for Chord, about 40 in 70,000. The study does \
                 not say how it counts a lookup whose owner is down.",
            );
        }
        let percent = |batch: &Batch| 100.0 * batch.failed as f64 / batch.lookups as f64;
        let phases = self.by_phase("Failures", "% of lookups", |run| by_batch(run, percent));
        report.plot(failed).plot(phases.note(
            "The mean over all minutes of a run. A batch at 0 or 25 seconds starts in the very \
             instant after nodes crash or recover.",
        ));
        report.table(&digest(runs));
    }

    fn costs(&self, report: &mut Report) {
        report.heading("What a successful lookup costs").paragraph(
            "A box spans the quartiles, its whiskers the 1st to the 99th percentile, and the dot is \
             the mean. A path ends at the owner, though Chord does not contact it.",
        );
        for (name, unit, measure) in MEASURES {
            let means = |run: &Run| by_batch(run, |batch| measure(&batch.costs).mean);
            report.plot(self.boxes(name, unit, |run| measure(&run.costs)));
            report.plot(self.by_phase(name, unit, means));
        }
        let x = Axis::linear("seconds since the start");
        let plot = Plot::lines("Duration through the run", x, Axis::linear("seconds"));
        report.plot(self.lines(plot, durations).wide().note(format!(
            "Each point is the mean of {BATCHES_PER_CYCLE} batches, one from each phase of the \
             minute. A shorter run has a point for each batch."
        )));
    }

    fn ring(&self, report: &mut Report) {
        let (title, unit) = ("Wrong successor entries", "entries per node");
        let samples = |run: &Run| {
            run.samples.iter().map(|sample| (sample.second, sample.mean_wrong_successors)).collect()
        };
        let wrong = self.boxes(title, unit, |run| run.wrong_successors);
        let keys = self.boxes("Keys per node", "keys", |run| run.keys_per_node);
        let rate = Axis::linear("messages per node and second");
        let traffic = self.bars("Traffic", rate, |run| run.messages_per_node_s);
        report
            .heading("The ring and its upkeep")
            .plot(wrong.note("The true successors that a live node's list lacks."))
            .plot(self.by_phase(title, unit, samples))
            .plot(keys.note("By true ownership, among the nodes that are live at the end."))
            .plot(traffic.note("Every message, the lookups' included."));
    }
}

fn by_batch(run: &Run, value: impl Fn(&Batch) -> f64) -> Vec<(usize, f64)> {
    run.batches.iter().map(|batch| (batch.second, value(batch))).collect()
}

/// A part of a cycle is left out, as its mean would look like a trend.
fn durations(run: &Run) -> Vec<(f64, f64)> {
    let length = if run.batches.len() < 2 * BATCHES_PER_CYCLE { 1 } else { BATCHES_PER_CYCLE };
    let point = |batches: &[Batch]| {
        let means = batches.iter().map(|batch| batch.costs.duration_s.mean);
        (batches[length - 1].second as f64, mean(means))
    };
    run.batches.chunks_exact(length).map(point).collect()
}

/// Of those that are numbers: a batch in which no lookup succeeded has no costs.
fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    Spread::of(values.into_iter().filter(|value| value.is_finite())).mean
}
