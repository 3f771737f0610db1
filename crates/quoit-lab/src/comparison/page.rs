//! The report of the comparison.

use super::Summary;
use super::bounds::{bounds, remark};
use super::columns::{
    self, Column, DIAMETER, EXPANSION, JOIN, LEAVE, MAX_STRETCH, MEAN_DEGREE, MEAN_HOPS,
    MEAN_STRETCH,
};
use super::measure::{CHANGES, KEYS_PER_NODE, Measurement, RANGE_KEYS, ROUTES};
use crate::overlay::{Kind, LAND_EPSILON};
use crate::report::{Axis, Cell, Plot, Report, Series, Table, number};

pub(super) fn report(summary: &Summary) -> Report {
    let (first, last) =
        (number(summary.sweep[0].nodes as f64), number(summary.settings.nodes as f64));
    let subtitle = format!("{first} to {last} nodes, seed {}", summary.settings.seed);
    let mut report = Report::new("Nine overlays compared", subtitle);
    headline(&mut report, summary);
    report.heading(format!("At {last} nodes")).paragraph(format!(
        "Hops and stretch are those of up to {} routes between random nodes, which stand at random \
         on a square that wraps. Stretch is a route's length over the direct distance. Degree \
         counts the distinct nodes in a routing table. Joins and leaves are means of {CHANGES} each.",
        number(ROUTES as f64)
    ));
    report.table(&columns::properties(summary.overlays));
    keys(&mut report, summary);
    growth(&mut report, summary.sweep);
    beside_bounds(&mut report, summary.sweep);
    report.csv("overlays.csv", &columns::overlays_csv(summary.sweep));
    report.csv("keys.csv", &columns::keys_csv(summary.sweep));
    report
}

fn of_kind(sweep: &[Measurement], kind: Kind) -> impl Iterator<Item = &Measurement> {
    sweep.iter().filter(move |measurement| measurement.kind == kind)
}

/// One overlay's values over the sizes.
fn line(sweep: &[Measurement], kind: Kind, read: fn(&Measurement) -> f64) -> Vec<(f64, f64)> {
    of_kind(sweep, kind).map(|m| (m.nodes as f64, read(m))).collect()
}

fn over_sizes(title: &str, y: Axis) -> Plot {
    Plot::lines(title, Axis::doubling("nodes"), y)
}

/// One line for each overlay.
fn all_nine(sweep: &[Measurement], title: &str, y: Axis, read: fn(&Measurement) -> f64) -> Plot {
    let series = Kind::ALL.map(|kind| Series::new(kind.title(), line(sweep, kind, read)));
    series.into_iter().fold(over_sizes(title, y), Plot::series)
}

fn headline(report: &mut Report, Summary { sweep, .. }: &Summary) {
    let most =
        |kind, read: fn(&Measurement) -> f64| of_kind(sweep, kind).map(read).fold(0.0, f64::max);
    let hops = most(Kind::ChordSharp, |m| {
        m.max_hops.max(m.uniform_keys.max_hops).max(m.skewed_keys.max_hops) as f64
    });
    let (bound, degree) = (1.0 + LAND_EPSILON, number(most(Kind::Land, |m| m.mean_degree)));
    let supervisor = sweep.iter().map(|m| m.supervisor_messages).max().unwrap_or(0);
    let total =
        |read: fn(&Measurement) -> usize| number(sweep.iter().map(read).sum::<usize>() as f64);
    report.figures([
        ("hops at most in Chord#, with uniform or skewed keys".into(), number(hops)),
        (
            format!(
                "LAND's worst stretch, against a bound of {bound}, for a mean degree of {degree}"
            ),
            format!("{:.3}", most(Kind::Land, |m| m.max_stretch)),
        ),
        ("messages at most from a supervisor for a join or leave".into(), supervisor.to_string()),
        (
            format!("of {} routes missed their target", total(|m| m.routes)),
            total(|m| m.failed_routes),
        ),
    ]);
}

fn keys(report: &mut Report, Summary { sweep, overlays, .. }: &Summary) {
    report.heading("Keys and ranges: why Chord#").paragraph(format!(
        "There are {KEYS_PER_NODE} keys for each node. Skewed keys crowd a tenth of themselves into \
         0.01% of the key space. The other overlays must choose. If they hash keys, a query for \
         {RANGE_KEYS} neighbouring ones has to ask every node. If they keep keys in order, skewed \
         ones pile up on one node. Chord# puts its nodes where the keys are and counts its fingers \
         in nodes, so it keeps both order and balance."
    ));
    let range = |name, kind| Series::new(name, line(sweep, kind, |m| m.skewed_keys.range_messages));
    let ranges = over_sizes("A range query over skewed keys", Axis::log("messages"))
        .series(range("Chord#", Kind::ChordSharp))
        .series(range("Chord, and all the others", Kind::Chord))
        .note("With hashed keys it is a broadcast, counted at its best: n − 1 messages.");
    let y = Axis::log("keys on the fullest node ÷ mean");
    let load =
        all_nine(sweep, "Skewed keys kept in order", y, |m| m.skewed_keys.imbalance_in_order).note(
            "Chord# nodes here stand at random keys. The store then moves them to even the load.",
        );
    report.plot(ranges).plot(load).table(&columns::keys(overlays));
}

fn growth(report: &mut Report, sweep: &[Measurement]) {
    let plot = |title, y, (_, read): Column| all_nine(sweep, title, y, read);
    let land = |name, (_, read): Column| Series::new(name, line(sweep, Kind::Land, read));
    let stretch = "route length ÷ distance";
    report
        .heading("As the network grows")
        .plot(plot("Mean hops", Axis::doubling("hops"), MEAN_HOPS))
        .plot(plot("Mean degree", Axis::doubling("nodes in a table"), MEAN_DEGREE))
        .plot(plot("Mean stretch", Axis::doubling(stretch), MEAN_STRETCH).note(
            "Only PRR and LAND choose links by distance. In the others every hop crosses the network.",
        ))
        .plot(
            over_sizes("LAND's stretch", Axis::linear(stretch))
                .series(land("worst of all pairs", MAX_STRETCH))
                .series(land("mean", MEAN_STRETCH))
                .level(1.0 + LAND_EPSILON, "")
                .note("The dashed line is 1 + ε, which no route may pass."),
        )
        .plot(plot("Messages per join", Axis::log("messages"), JOIN).note(
            "Chord# is a running protocol, and its count includes the gossip and pings that a \
             change sets off. The others count only what an exact update needs.",
        ))
        .plot(plot("Messages per leave", Axis::log("messages"), LEAVE))
        .plot(plot("Diameter", Axis::doubling("hops"), DIAMETER).note(
            "Exact, along the tables' links. A route may be longer, as it sees one table at a time.",
        ))
        .plot(plot("Estimated expansion", Axis::linear("neighbours per node of a set"), EXPANSION).note(
            "An upper bound: the worst cut found among breadth-first balls and a spectral ordering. \
             A set of half the nodes cannot score more than 1.",
        ));
}

fn beside_bounds(report: &mut Report, sweep: &[Measurement]) {
    report.heading("Beside the papers' bounds").paragraph(
        "The papers give rates of growth and no constants. Each dashed line grows at the paper's \
         rate and ends where the measurement of its colour ends. A bound shows if the solid line \
         is no steeper than the dashed one. A † marks a bound that the paper implies but does not \
         state.",
    );
    let sizes = of_kind(sweep, Kind::Chord).map(|m| number(m.nodes as f64));
    let mut table =
        Table::new(["overlay", "measure", "bound"].map(String::from).into_iter().chain(sizes));
    for kind in Kind::ALL {
        let mut plot = over_sizes(kind.title(), Axis::doubling("count")).note(remark(kind));
        for (index, (column, bound)) in bounds(kind).into_iter().enumerate() {
            let (name, text) = (columns::heading(&column), bound.text());
            let measured = line(sweep, kind, column.1);
            let ratio = |&(nodes, value): &(f64, f64)| value / (bound.at)(nodes);
            let constant = measured.last().map_or(1.0, ratio);
            let promised = measured.iter().map(|&(nodes, _)| (nodes, constant * (bound.at)(nodes)));
            plot = plot
                .series(Series::new(format!("{name}, {text}"), measured.clone()).colour(index))
                .series(Series::new("", promised).colour(index).dashed());
            let cells = measured
                .iter()
                .map(|point| format!("{} ({:.1}×)", number(point.1), ratio(point)).into());
            let title = if index == 0 { kind.title() } else { "" };
            table.row([title, &name, &text].map(Cell::from).into_iter().chain(cells));
        }
        report.plot(if kind == Kind::Land { plot.wide() } else { plot });
    }
    report.paragraph(
        "The same values by network size, each with its ratio to the bound when the constant is 1 \
         and logarithms are to base 2.",
    );
    report.table(&table);
}
