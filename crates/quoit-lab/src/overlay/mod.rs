//! Nine overlays behind one trait.
//!
//! A node acts on its own table alone, and whatever it reads or changes at another node is counted
//! as a message. One change finishes before the next begins, as the papers assume. Only
//! [`Overlay::owners`] and [`Overlay::check`] see the whole network.

mod can;
mod chord;
mod chord_sharp;
mod consistent_hashing;
mod de_bruijn;
mod hypercube;
mod interval;
mod land;
mod mesh;
mod mesh_search;
mod node;
mod prr;
mod supervised_de_bruijn;
mod supervised_hypercube;
mod supervisor;
mod tiling;

use std::ops::RangeInclusive;

pub use chord::Chord;
pub(crate) use chord_sharp::position;
pub(crate) use interval::Interval;
pub use land::EPSILON as LAND_EPSILON;
pub use node::{Item, Keys, Node, Target};

/// No correct route here comes near this length, so one that reaches it is going in circles.
const MAX_HOPS: usize = 1000;

/// What a join or a leave took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// Every message sent, by anyone.
    pub messages: usize,
    /// Those of them that a supervisor sent.
    pub by_supervisor: usize,
}

impl Cost {
    fn among_peers(messages: usize) -> Self {
        Self { messages, by_supervisor: 0 }
    }
}

/// A network that nodes join, leave and route in.
pub trait Overlay {
    /// Adds a new node, which knows only the member `via`. The first node knows none.
    fn join(&mut self, node: Node, via: Option<Node>) -> Cost;

    /// Removes a member, which says goodbye.
    fn leave(&mut self, node: Node) -> Cost;

    /// Adds many nodes, each through the member beside it, without counting the cost.
    fn grow(&mut self, joiners: &[(Node, Option<Node>)]) {
        for &(node, via) in joiners {
            self.join(node, via);
        }
    }

    /// Waits for upkeep that goes on in the background, if the overlay has any.
    fn settle(&mut self) {}

    /// The nodes that a message visits after `from`. A route that fails ends at the wrong node.
    fn route(&mut self, from: Node, target: Target) -> Vec<Node>;

    /// The nodes that a query for a range of keys visits after `from`, or `None` if the overlay
    /// hashes its keys and so has to ask everyone.
    fn scan(&mut self, _from: Node, _keys: RangeInclusive<u64>) -> Option<Vec<Node>> {
        None
    }

    /// The nodes in this node's routing table. They may repeat.
    fn links(&self, node: Node) -> Vec<Node>;

    /// For measuring: the member responsible for each item.
    fn owners(&self, items: &[Item]) -> Vec<Node>;

    /// For checking: compares every table with the paper's invariant, in quadratic time.
    fn check(&self) -> Result<(), String>;
}

/// Which overlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The store's own overlay.
    ChordSharp,
    /// Chord with successor lists.
    Chord,
    /// The continuous hypercube over consistent hashing.
    Hypercube,
    /// The continuous de Bruijn graph over consistent hashing.
    DeBruijn,
    /// A content-addressable network in two dimensions.
    Can,
    /// The hypercube over a supervisor's recursive labels.
    SupervisedHypercube,
    /// The de Bruijn graph over a supervisor's recursive labels.
    SupervisedDeBruijn,
    /// Prefix routing after Plaxton, Rajaraman and Richa.
    Prr,
    /// Prefix routing with a guaranteed stretch.
    Land,
}

impl Kind {
    /// Every overlay, in the order of the report.
    pub const ALL: [Self; 9] = [
        Self::ChordSharp,
        Self::Chord,
        Self::Hypercube,
        Self::DeBruijn,
        Self::Can,
        Self::SupervisedHypercube,
        Self::SupervisedDeBruijn,
        Self::Prr,
        Self::Land,
    ];

    /// Its name in `summary.json` and the CSV files.
    pub fn name(self) -> &'static str {
        match self {
            Self::ChordSharp => "chord-sharp",
            Self::Chord => "chord",
            Self::Hypercube => "hypercube",
            Self::DeBruijn => "de-bruijn",
            Self::Can => "can",
            Self::SupervisedHypercube => "supervised-hypercube",
            Self::SupervisedDeBruijn => "supervised-de-bruijn",
            Self::Prr => "prr",
            Self::Land => "land",
        }
    }

    /// Its name in prose.
    pub fn title(self) -> &'static str {
        match self {
            Self::ChordSharp => "Chord#",
            Self::Chord => "Chord",
            Self::Hypercube => "Hypercube",
            Self::DeBruijn => "de Bruijn",
            Self::Can => "CAN",
            Self::SupervisedHypercube => "Supervised hypercube",
            Self::SupervisedDeBruijn => "Supervised de Bruijn",
            Self::Prr => "PRR",
            Self::Land => "LAND",
        }
    }

    /// An empty network. `planned_size` sets the length of Chord's successor lists and LAND's
    /// radii. Both stay correct at any other size. Only Chord# cares how the `keys` are spread.
    pub fn build(self, planned_size: usize, keys: Keys, seed: u64) -> Box<dyn Overlay> {
        use {consistent_hashing::Hashed, supervisor::Supervised};
        match self {
            Self::ChordSharp => Box::new(chord_sharp::ChordSharp::new(keys, seed)),
            Self::Chord => Box::new(Chord::new(planned_size, seed)),
            Self::Hypercube => Box::new(Hashed::new(hypercube::FAMILY, seed)),
            Self::DeBruijn => Box::new(Hashed::new(de_bruijn::FAMILY, seed)),
            Self::Can => Box::new(can::Can::new(seed)),
            Self::SupervisedHypercube => {
                Box::new(Supervised::new(supervised_hypercube::FAMILY, seed))
            }
            Self::SupervisedDeBruijn => {
                Box::new(Supervised::new(supervised_de_bruijn::FAMILY, seed))
            }
            Self::Prr => Box::new(prr::Prr::new(seed)),
            Self::Land => Box::new(land::Land::new(planned_size, seed)),
        }
    }
}

/// One clause of an invariant, for one node.
fn require(holds: bool, node: Node, clause: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(format!("at node {}: {clause}", node.index())) }
}
