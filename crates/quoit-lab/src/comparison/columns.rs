//! The measurements by name, and the tables made of them.

use super::measure::{KeyMeasurement, Measurement};
use crate::report::{Cell, Table};

/// A name in the CSV files, and how to read the value.
pub(super) type Column<T = Measurement> = (&'static str, fn(&T) -> f64);

pub(super) const MEAN_HOPS: Column = ("mean_hops", |m| m.mean_hops);
pub(super) const MAX_HOPS: Column = ("max_hops", |m| m.max_hops as f64);
pub(super) const MEAN_DEGREE: Column = ("mean_degree", |m| m.mean_degree);
pub(super) const MAX_DEGREE: Column = ("max_degree", |m| m.max_degree as f64);
pub(super) const DIAMETER: Column = ("diameter", |m| m.diameter.map_or(f64::NAN, |d| d as f64));
pub(super) const MEAN_STRETCH: Column = ("mean_stretch", |m| m.mean_stretch);
pub(super) const MAX_STRETCH: Column = ("max_stretch", |m| m.max_stretch);
pub(super) const EXPANSION: Column = ("expansion", |m| m.expansion);
pub(super) const JOIN: Column = ("join_messages", |m| m.join_messages);
pub(super) const LEAVE: Column = ("leave_messages", |m| m.leave_messages);
const SUPERVISOR: Column = ("supervisor_messages", |m| m.supervisor_messages as f64);
const ROUTES: Column = ("routes", |m| m.routes as f64);
const FAILED_ROUTES: Column = ("failed_routes", |m| m.failed_routes as f64);

const PROPERTIES: [Column; 10] = [
    MEAN_HOPS,
    MAX_HOPS,
    MEAN_DEGREE,
    MAX_DEGREE,
    DIAMETER,
    MEAN_STRETCH,
    MAX_STRETCH,
    EXPANSION,
    JOIN,
    LEAVE,
];

/// Each with its heading on the page.
const KEY_COLUMNS: [(Column<KeyMeasurement>, &str); 6] = [
    (("mean_hops", |m| m.mean_hops), "mean hops"),
    (("max_hops", |m| m.max_hops as f64), "max hops"),
    (("imbalance", |m| m.imbalance), "fullest node ÷ mean"),
    (("imbalance_in_order", |m| m.imbalance_in_order), "the same, with no hash"),
    (("range_messages", |m| m.range_messages), "messages per range"),
    (("range_holders", |m| m.range_holders), "nodes holding a range"),
];

pub(super) fn heading((name, _): &Column) -> String {
    name.replace('_', " ")
}

pub(super) fn digest(overlays: &[Measurement]) -> Table {
    table(overlays, &[MEAN_HOPS, MAX_HOPS, MEAN_DEGREE, MEAN_STRETCH, JOIN, FAILED_ROUTES])
}

pub(super) fn properties(overlays: &[Measurement]) -> Table {
    table(overlays, &PROPERTIES)
}

fn table(overlays: &[Measurement], columns: &[Column]) -> Table {
    let mut table = Table::new(["overlay".into()].into_iter().chain(columns.iter().map(heading)));
    for overlay in overlays {
        let values = columns.iter().map(|(_, read)| read(overlay).into());
        table.row([overlay.kind.title().into()].into_iter().chain(values));
    }
    table
}

pub(super) fn keys(overlays: &[Measurement]) -> Table {
    let headings = KEY_COLUMNS.map(|(_, heading)| heading);
    let mut table = Table::new(["overlay", "keys"].into_iter().chain(headings));
    for overlay in overlays {
        for (title, cells) in [overlay.kind.title(), ""].into_iter().zip(key_rows(overlay)) {
            table.row([title.into()].into_iter().chain(cells));
        }
    }
    table
}

fn key_rows(overlay: &Measurement) -> [Vec<Cell>; 2] {
    [("uniform", &overlay.uniform_keys), ("skewed", &overlay.skewed_keys)].map(|(name, keys)| {
        [name.into()]
            .into_iter()
            .chain(KEY_COLUMNS.map(|((_, read), _)| read(keys).into()))
            .collect()
    })
}

pub(super) fn overlays_csv(sweep: &[Measurement]) -> Table {
    let columns = || PROPERTIES.iter().chain(&[SUPERVISOR, ROUTES, FAILED_ROUTES]);
    let mut table =
        Table::new(["overlay", "nodes"].into_iter().chain(columns().map(|(name, _)| *name)));
    for overlay in sweep {
        let values = columns().map(|(_, read)| read(overlay).into());
        table.row([overlay.name.into(), overlay.nodes.into()].into_iter().chain(values));
    }
    table
}

pub(super) fn keys_csv(sweep: &[Measurement]) -> Table {
    let names = KEY_COLUMNS.map(|((name, _), _)| name);
    let mut table = Table::new(["overlay", "nodes", "keys"].into_iter().chain(names));
    for overlay in sweep {
        for cells in key_rows(overlay) {
            table.row([overlay.name.into(), overlay.nodes.into()].into_iter().chain(cells));
        }
    }
    table
}
