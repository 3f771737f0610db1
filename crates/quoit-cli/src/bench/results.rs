//! What runs measured: a line for each, and for a sweep the paper's tables and plots.

use std::collections::BTreeSet;
use std::fmt;

use quoit_lab::report::{Axis, File, Plot, Report, ReportError, Series, Table, number};
use serde::Serialize;

use super::workload::Workload;

/// The paper lists this many of the best set-ups.
const BEST: usize = 5;

#[derive(Serialize)]
pub(super) struct Run {
    pub(super) workload: Workload,
    pub(super) nodes: u64,
    /// Of the whole cluster, when the run ended.
    pub(super) ranges: u64,
    pub(super) clients: u32,
    pub(super) seconds: f64,
    pub(super) ops: u64,
    pub(super) ops_per_sec: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) deliveries_per_sec: Option<f64>,
    pub(super) errors: u64,
    pub(super) conflicts: u64,
    pub(super) p50_us: u64,
    pub(super) p99_us: u64,
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { workload, nodes, clients, errors, conflicts, p50_us, p99_us, .. } = self;
        write!(
            f,
            "{workload}, {nodes} nodes, {clients} clients: {} a second",
            number(self.ops_per_sec)
        )?;
        if let Some(deliveries) = self.deliveries_per_sec {
            write!(f, " ({} deliveries)", number(deliveries))?;
        }
        write!(
            f,
            "; median {p50_us} µs, 99% within {p99_us} µs; {errors} errors, {conflicts} conflicts"
        )
    }
}

pub(super) fn files(
    runs: &[Run],
    workloads: &[Workload],
    set_up: &str,
) -> Result<Vec<File>, ReportError> {
    let mut report = Report::new("Quoit benchmark", set_up);
    let sizes: BTreeSet<_> = runs.iter().map(|run| run.nodes).collect();
    for &workload in workloads {
        let plot = |title: &str, y: Axis, of: fn(&Run) -> f64| {
            let plot = Plot::lines(format!("{workload}: {title}"), Axis::log("clients"), y);
            sizes.iter().fold(plot, |plot, &nodes| {
                let runs = runs.iter().filter(|run| (run.workload, run.nodes) == (workload, nodes));
                let points = runs.map(|run| (run.clients.into(), of(run)));
                plot.series(Series::new(format!("{nodes} nodes"), points))
            })
        };
        report.heading(workload.to_string());
        report.plot(plot("throughput", Axis::linear("operations a second"), |run| run.ops_per_sec));
        report.plot(plot("99th percentile", Axis::log("microseconds"), |run| run.p99_us as f64));
        for &nodes in &sizes {
            report.paragraph(format!("The best results for {workload} on {nodes} nodes:"));
            report.table(&best(runs, workloads, workload, nodes));
        }
    }
    report.csv("runs.csv", &every(runs));
    report.finish(&serde_json::json!({ "runs": runs }))
}

/// The best set-ups for one workload, each with its rates in all workloads.
fn best(runs: &[Run], workloads: &[Workload], ranked: Workload, nodes: u64) -> Table {
    let rates = workloads.iter().map(|workload| format!("{workload}/s"));
    let mut table = Table::new(["nodes".to_owned(), "clients".to_owned()].into_iter().chain(rates));
    let of =
        |workload| runs.iter().filter(move |run| (run.workload, run.nodes) == (workload, nodes));
    let mut best: Vec<_> = of(ranked).collect();
    best.sort_by(|a, b| b.ops_per_sec.total_cmp(&a.ops_per_sec));
    for &Run { clients, .. } in best.into_iter().take(BEST) {
        let rate =
            |&it| of(it).find(|run| run.clients == clients).map(|run| run.ops_per_sec).into();
        table.row([nodes.into(), clients.into()].into_iter().chain(workloads.iter().map(rate)));
    }
    table
}

fn every(runs: &[Run]) -> Table {
    let mut table =
        Table::new("workload nodes clients ops_per_sec errors conflicts p50_us p99_us".split(' '));
    for run in runs {
        let set_up = [run.workload.to_string().into(), run.nodes.into(), run.clients.into()];
        let counts = [run.errors, run.conflicts, run.p50_us, run.p99_us].map(Into::into);
        table.row(set_up.into_iter().chain([run.ops_per_sec.into()]).chain(counts));
    }
    table
}
