//! After any joins and leaves, each overlay keeps its paper's invariant and routes correctly.

use quoit_core::Random;
use quoit_lab::overlay::{Chord, Cost, Item, Keys, Kind, LAND_EPSILON, Node, Overlay, Target};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

/// An overlay, and who is in it.
struct Trial<O: ?Sized> {
    overlay: Box<O>,
    members: Vec<Node>,
    joined: u32,
    random: Random,
}

impl<O: Overlay + ?Sized> Trial<O> {
    fn new(overlay: Box<O>, seed: u64) -> Self {
        Self { overlay, members: vec![], joined: 0, random: Random::seed_from_u64(seed) }
    }

    fn member(&mut self) -> Option<Node> {
        self.members.choose(&mut self.random).copied()
    }

    fn join(&mut self) -> Cost {
        let (node, via) = (Node::new(self.joined, &mut self.random), self.member());
        self.joined += 1;
        self.members.push(node);
        self.overlay.join(node, via)
    }

    /// The newest and the oldest member are special to some overlays, so they leave more often.
    fn leave(&mut self) -> Cost {
        let last = self.members.len() - 1;
        let choices =
            [0, last, self.random.random_range(0..=last), self.random.random_range(0..=last)];
        let node = self.members.remove(*choices.choose(&mut self.random).unwrap());
        self.overlay.leave(node)
    }

    fn change(&mut self, chance_of_join: f64) -> Cost {
        if self.members.is_empty() || self.random.random_bool(chance_of_join) {
            self.join()
        } else {
            self.leave()
        }
    }

    /// Routes along table entries only, to the right node.
    fn route(&mut self, from: Node, target: Target) -> Vec<Node> {
        let path = self.overlay.route(from, target);
        let mut at = from;
        for &next in &path {
            assert!(self.overlay.links(at).contains(&next), "{at:?} has no link to {next:?}");
            at = next;
        }
        match target {
            Target::Node(node) => assert_eq!(at, node),
            Target::Item(item) => assert_eq!([at], *self.overlay.owners(&[item])),
        }
        path
    }

    fn route_at_random(&mut self) {
        let (Some(from), Some(to)) = (self.member(), self.member()) else { return };
        let items = [0, u64::MAX, self.random.random()].map(Item::in_order);
        for target in items.map(Target::Item).into_iter().chain([Target::Node(to)]) {
            self.route(from, target);
        }
    }
}

fn grown(kind: Kind, size: usize, seed: u64) -> Trial<dyn Overlay> {
    let mut trial = Trial::new(kind.build(size, Keys::Uniform, seed), seed);
    while trial.members.len() < size {
        trial.change(0.8);
    }
    trial
}

/// Grows, churns, drains to nothing and starts again, with a check after every change.
fn holds_through_any_changes(kind: Kind) {
    for seed in 0..12 {
        // A plan far above the real size gives LAND more levels and many virtual peers.
        let planned_size = [4, 300, 3000, 30_000][seed as usize % 4];
        let mut trial = Trial::new(kind.build(planned_size, Keys::Uniform, seed), seed);
        for (changes, chance_of_join) in [(40, 0.85), (30, 0.5), (50, 0.1), (20, 0.6)] {
            for _ in 0..changes {
                trial.change(chance_of_join);
                assert_eq!(trial.overlay.check(), Ok(()), "seed {seed}");
                trial.route_at_random();
            }
        }
    }
    let mut trial = grown(kind, 400, 12);
    assert_eq!(trial.overlay.check(), Ok(()));
    (0..200).for_each(|_| trial.route_at_random());
}

macro_rules! keeps_its_invariant {
    ($($test:ident: $kind:ident,)*) => {$(
        #[test]
        fn $test() {
            holds_through_any_changes(Kind::$kind);
        }
    )*};
}

keeps_its_invariant! {
    chord_has_exact_ring_edges_and_fingers: Chord,
    the_hypercube_links_regions_one_bit_apart: Hypercube,
    de_bruijn_links_regions_one_shift_apart: DeBruijn,
    can_tiles_the_square_and_links_adjacent_zones: Can,
    the_supervised_hypercube_uses_the_first_n_labels: SupervisedHypercube,
    supervised_de_bruijn_uses_the_first_n_labels: SupervisedDeBruijn,
    prr_has_closest_neighbours_and_published_pointers: Prr,
    land_has_a_router_within_each_radius: Land,
}

/// Its lists mend at once, so routes are right at once. Its fingers follow in the background.
#[test]
fn chord_sharp_has_fingers_at_powers_of_two_in_node_space() {
    for (seed, keys) in [Keys::Uniform, Keys::Skewed, Keys::Skewed].into_iter().enumerate() {
        let mut trial = Trial::new(Kind::ChordSharp.build(0, keys, seed as u64), seed as u64);
        for chance_of_join in [0.9, 0.9, 0.9, 0.5, 0.1, 0.1, 0.1, 0.6] {
            for _ in 0..20 {
                trial.change(chance_of_join);
                let (Some(from), Some(to)) = (trial.member(), trial.member()) else { continue };
                assert_eq!(
                    *trial.overlay.route(from, Target::Node(to)).last().unwrap_or(&from),
                    to
                );
            }
            trial.overlay.settle();
            assert_eq!(trial.overlay.check(), Ok(()), "seed {seed}");
            (0..10).for_each(|_| trial.route_at_random());
        }
    }
}

#[test]
fn chord_hands_keys_over_and_loses_none() {
    let mut trial = Trial::new(Box::new(Chord::new(32, 1)), 1);
    trial.join();
    for key in 0..300 {
        let from = trial.member().unwrap();
        trial.overlay.put(from, Item::hashed(key));
        trial.change(if trial.members.len() == 1 { 1.0 } else { 0.55 });
        assert_eq!(trial.overlay.check(), Ok(()));
        let held: usize = trial.members.iter().map(|&node| trial.overlay.items(node).len()).sum();
        assert_eq!(held as u64, key + 1);
    }
}

#[test]
fn land_stretches_no_route_beyond_its_bound() {
    let mut trial = grown(Kind::Land, 500, 2);
    let mut worst: f64 = 0.0;
    for from in trial.members.clone() {
        for &to in trial.members.iter().filter(|&&to| to != from) {
            let path = trial.overlay.route(from, Target::Node(to));
            assert_eq!(path.last(), Some(&to));
            worst = worst.max(from.length_of(&path) / from.distance(to));
        }
    }
    assert!(worst > 1.1 && worst <= 1.0 + LAND_EPSILON, "{worst}");
}

#[test]
fn a_supervisor_sends_at_most_seven_messages_and_routes_take_log_n_hops() {
    for kind in [Kind::SupervisedHypercube, Kind::SupervisedDeBruijn] {
        for size in [20, 64, 700] {
            let mut trial = grown(kind, size, 3);
            for _ in 0..100 {
                assert_eq!(trial.join().by_supervisor, 4);
                assert!((4..=7).contains(&trial.leave().by_supervisor));
                let (from, item) = (trial.member().unwrap(), Item::hashed(trial.random.random()));
                let hops = trial.route(from, Target::Item(item)).len();
                assert!(hops <= size.next_power_of_two().ilog2() as usize, "{kind:?}: {hops}");
            }
        }
    }
}
