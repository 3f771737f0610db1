//! Where a node should stand, given what it and a few others hold.

use quoit_core::{Key, NodeId, Peer, Position};
use serde::{Deserialize, Serialize};

use super::Action;

/// The most places to cut at that a node reports.
const MOST_STRETCHES: usize = 64;

/// A move must cut the heaviest load that it touches to this share, or it is not worth the copying.
/// Every move then makes progress, so moves come to an end.
const WORTHWHILE: f64 = 0.92;

/// A node leaves its place only if that leaves its predecessor with less than this share of what
/// the node it goes to help has.
const SPARE: f64 = 0.75;

/// A pair that cannot share more evenly than this needs smaller ranges.
const LOPSIDED: f64 = 0.6;

/// What a node's arc holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Holding {
    node: Peer,
    /// Runs of ranges: where each starts, and its weight.
    stretches: Vec<(Key, u64)>,
}

impl Holding {
    pub(crate) fn new(node: Peer, ranges: Vec<(Key, u64)>) -> Self {
        let run = ranges.len().div_ceil(MOST_STRETCHES).max(1);
        let stretches =
            ranges.chunks(run).map(|run| (run[0].0.clone(), run.iter().map(|it| it.1).sum()));
        Self { node, stretches: stretches.collect() }
    }

    fn load(&self) -> f64 {
        total(&self.stretches)
    }

    fn at(&self, key: &Key) -> Action {
        Action::MoveTo(Position { class: self.node.position.class, key: key.clone() })
    }

    fn share_heaviest(&self) -> Option<Action> {
        let (start, _) = self.stretches.iter().max_by_key(|(_, weight)| *weight)?;
        Some(Action::Share { holder: self.node.contact.clone(), start: start.clone() })
    }
}

fn total(stretches: &[(Key, u64)]) -> f64 {
    stretches.iter().map(|(_, weight)| *weight as f64).sum()
}

/// The most even cut that leaves something on each side, and the weight of the heavier side.
fn best_cut(stretches: &[(Key, u64)]) -> Option<(&Key, f64)> {
    let (whole, mut before) = (total(stretches), 0.0);
    let cuts = stretches.windows(2).map(|pair| {
        before += pair[0].1 as f64;
        (&pair[1].0, f64::max(before, whole - before))
    });
    cuts.min_by(|a, b| a.1.total_cmp(&b.1))
}

pub(super) fn decide(mine: &Holding, predecessor: Option<NodeId>, others: &[Holding]) -> Action {
    // The first node of a class stays, and one that does not know what it would leave behind.
    let Some(before) = others.iter().find(|other| Some(other.node.id()) == predecessor) else {
        return Action::Wait;
    };
    let heaviest = others.iter().max_by(|a, b| a.load().total_cmp(&b.load())).unwrap_or(before);
    let left_behind = if mine.stretches.is_empty() { 0.0 } else { before.load() + mine.load() };
    let is_spare = left_behind < SPARE * heaviest.load();
    let helping = is_spare.then(|| take_half(heaviest)).flatten();
    helping.or_else(|| even_out(before, mine)).unwrap_or(Action::Wait)
}

fn take_half(heavy: &Holding) -> Option<Action> {
    match best_cut(&heavy.stretches) {
        Some((cut, heavier)) if heavier < WORTHWHILE * heavy.load() => Some(heavy.at(cut)),
        _ => heavy.share_heaviest(),
    }
}

/// Shifts the boundary with the predecessor.
fn even_out(before: &Holding, mine: &Holding) -> Option<Action> {
    let both = [&before.stretches[..], &mine.stretches].concat();
    let heavy = if before.load() > mine.load() { before } else { mine };
    match best_cut(&both) {
        Some((cut, heavier)) if heavier < WORTHWHILE * heavy.load() => Some(mine.at(cut)),
        _ if heavy.load() > LOPSIDED * total(&both) => heavy.share_heaviest(),
        _ => None,
    }
}
