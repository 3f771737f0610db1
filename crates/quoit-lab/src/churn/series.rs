//! The CSV series of the churn study.

use super::Scenario;
use super::run::{Costs, Run};
use crate::report::{Cell, Report, Table};

pub(super) fn add_to(report: &mut Report, runs: &[Run]) {
    report.csv("runs.csv", &runs_csv(runs));
    report.csv("batches.csv", &batches_csv(runs));
    report.csv("samples.csv", &samples_csv(runs));
}

/// A table whose rows each start by naming their run.
fn csv<'a, Rows: IntoIterator<Item = Vec<Cell>>>(
    runs: &'a [Run],
    columns: &[&str],
    rows: impl Fn(&'a Run) -> Rows,
) -> Table {
    let mut table = Table::new(
        ["overlay", "crash_probability", "nodes", "keys"].iter().chain(columns).copied(),
    );
    for run in runs {
        let Scenario { crash_probability, size, .. } = run.scenario;
        let name =
            [run.overlay.into(), crash_probability.into(), size.nodes.into(), size.keys.into()];
        for cells in rows(run) {
            table.row(name.iter().cloned().chain(cells));
        }
    }
    table
}

const SCORE_COLUMNS: [&str; 6] = [
    "lookups",
    "failed_lookups",
    "mean_hops",
    "mean_duration_s",
    "mean_nodes_contacted",
    "mean_timeouts",
];

fn score(lookups: usize, failed: usize, costs: &Costs) -> Vec<Cell> {
    let means = [costs.hops, costs.duration_s, costs.nodes_contacted, costs.timeouts]
        .map(|spread| spread.mean.into());
    [lookups.into(), failed.into()].into_iter().chain(means).collect()
}

fn runs_csv(runs: &[Run]) -> Table {
    let more = ["mean_wrong_successors", "mean_keys_per_node", "messages_per_node_s"];
    csv(runs, &[&SCORE_COLUMNS[..], &more].concat(), |run| {
        let more = [run.wrong_successors.mean, run.keys_per_node.mean, run.messages_per_node_s];
        [[score(run.lookups, run.failed_lookups, &run.costs), more.map(Cell::from).into()].concat()]
    })
}

fn batches_csv(runs: &[Run]) -> Table {
    csv(runs, &[&["time_s"], &SCORE_COLUMNS[..]].concat(), |run| {
        run.batches.iter().map(|batch| {
            [vec![batch.second.into()], score(batch.lookups, batch.failed, &batch.costs)].concat()
        })
    })
}

fn samples_csv(runs: &[Run]) -> Table {
    csv(runs, &["time_s", "live_nodes", "mean_wrong_successors"], |run| {
        let samples = run.samples.iter();
        samples
            .map(|one| vec![one.second.into(), one.live.into(), one.mean_wrong_successors.into()])
    })
}
