//! The directed graph of all routing tables: its degrees, diameter and expansion.

use quoit_core::Random;
use rand::RngExt;

use crate::overlay::{Node, Overlay};
use crate::report::Spread;

/// The balls that are tried as cuts.
const BALLS: usize = 8;

/// The steps of the walk that brings out the graph's slowest-mixing direction. A dense graph mixes
/// fast and is slow to walk, so the edges followed in all are bounded too.
const MAX_SMOOTHING_STEPS: usize = 500;
const MAX_SMOOTHING_WORK: usize = 50_000_000;

/// For each node, the distinct other nodes that it links to.
pub(super) struct Graph(Vec<Vec<u32>>);

impl Graph {
    /// Nodes are numbered by their place in `members`. A link to anyone else is left out.
    pub(super) fn of(overlay: &dyn Overlay, members: &[Node]) -> Self {
        let mut places = vec![None; members.iter().map(|node| node.index() + 1).max().unwrap_or(0)];
        for (place, node) in members.iter().enumerate() {
            places[node.index()] = Some(place as u32);
        }
        let links = |&node: &Node| {
            let others = overlay.links(node).into_iter().filter(|&other| other != node);
            let mut links: Vec<u32> =
                others.filter_map(|other| *places.get(other.index())?).collect();
            links.sort_unstable();
            links.dedup();
            links
        };
        Self(members.iter().map(links).collect())
    }

    fn links(&self, node: usize) -> impl Iterator<Item = usize> {
        self.0[node].iter().map(|&link| link as usize)
    }

    pub(super) fn degrees(&self) -> Spread {
        Spread::of(self.0.iter().map(|links| links.len() as f64))
    }

    /// The nodes that `start` can reach, nearest first.
    pub(super) fn breadth_first(&self, start: usize) -> Vec<usize> {
        let (mut order, mut seen) = (vec![start], vec![false; self.0.len()]);
        seen[start] = true;
        let mut next = 0;
        while next < order.len() && order.len() < self.0.len() {
            let links = self.links(order[next]);
            order.extend(links.filter(|&link| !std::mem::replace(&mut seen[link], true)));
            next += 1;
        }
        order
    }

    /// Exact. Each round widens every node's set of reached nodes by one hop, 64 at a time.
    pub(super) fn diameter(&self) -> Option<usize> {
        let size = self.0.len();
        let is_full =
            |set: &[u64]| set.iter().map(|word| word.count_ones()).sum::<u32>() == size as u32;
        let mut reached = vec![vec![0u64; size.div_ceil(64)]; size];
        for (node, set) in reached.iter_mut().enumerate() {
            set[node / 64] = 1 << (node % 64);
        }
        let mut hops = 0;
        while !reached.iter().all(|set| is_full(set)) {
            let mut wider = reached.clone();
            for (node, set) in wider.iter_mut().enumerate().filter(|(_, set)| !is_full(set)) {
                for link in self.links(node) {
                    set.iter_mut().zip(&reached[link]).for_each(|(word, more)| *word |= more);
                }
            }
            if wider == reached {
                return None;
            }
            (reached, hops) = (wider, hops + 1);
        }
        Some(hops)
    }

    /// An upper bound on the node expansion, whose exact value is NP-hard to find: the worst cut
    /// among breadth-first balls and the two ends of a spectral ordering.
    pub(super) fn expansion(&self, random: &mut Random) -> f64 {
        let spectral = self.spectral_order(random);
        let balls = (0..BALLS).map(|_| self.breadth_first(random.random_range(0..self.0.len())));
        let orders = balls.chain([spectral.iter().rev().copied().collect(), spectral]);
        orders.map(|order| self.worst_prefix(&order)).fold(f64::INFINITY, f64::min)
    }

    /// The least `|Γ(S)| / |S|` of the prefixes `S` that hold at most half the nodes.
    fn worst_prefix(&self, order: &[usize]) -> f64 {
        let (mut touched, mut count) = (vec![false; self.0.len()], 0);
        let mut worst = f64::INFINITY;
        for (size, &node) in (1..=self.0.len() / 2).zip(order) {
            for other in self.links(node).chain([node]) {
                count += usize::from(!std::mem::replace(&mut touched[other], true));
            }
            worst = worst.min((count - size) as f64 / size as f64);
        }
        worst
    }

    /// Averages random values over the links until only the coarsest differences remain.
    fn spectral_order(&self, random: &mut Random) -> Vec<usize> {
        let size = self.0.len();
        let edges: usize = self.0.iter().map(Vec::len).sum();
        let mut values: Vec<f64> = (0..size).map(|_| random.random()).collect();
        for _ in 0..MAX_SMOOTHING_STEPS.min(MAX_SMOOTHING_WORK / edges.max(1)) {
            let smooth = |node: usize| {
                let around: f64 = self.links(node).map(|link| values[link]).sum();
                values[node] + around / self.0[node].len().max(1) as f64
            };
            values = (0..size).map(smooth).collect();
            let mean = values.iter().sum::<f64>() / size as f64;
            let widest = values.iter().map(|value| (value - mean).abs()).fold(1e-300, f64::max);
            values.iter_mut().for_each(|value| *value = (*value - mean) / widest);
        }
        let mut order: Vec<usize> = (0..size).collect();
        order.sort_by(|&one, &other| values[one].total_cmp(&values[other]));
        order
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    fn graph<Links: IntoIterator<Item = u32>>(size: u32, links: impl Fn(u32) -> Links) -> Graph {
        Graph((0..size).map(|node| links(node).into_iter().collect()).collect())
    }

    #[test]
    fn diameters_follow_the_direction_of_links() {
        assert_eq!(graph(100, |node| [(node + 1) % 100]).diameter(), Some(99));
        assert_eq!(graph(128, |node| (0..7).map(move |bit| node ^ 1 << bit)).diameter(), Some(7));
        assert_eq!(graph(4, |node| [node ^ 1]).diameter(), None);
    }

    #[test]
    fn expansion_finds_the_known_worst_cuts() {
        let random = &mut Random::seed_from_u64(1);
        let cycle = graph(100, |node| [(node + 1) % 100, (node + 99) % 100]);
        assert_eq!(cycle.expansion(random), 2.0 / 50.0);
        // By Harper's theorem a Hamming ball is the worst: 64 nodes with 35 neighbours.
        let cube = graph(128, |node| (0..7).map(move |bit| node ^ 1 << bit));
        assert_eq!(cube.expansion(random), 35.0 / 64.0);
    }
}
