//! Regions from a supervisor, by the recursive labelling of Richa and Scheideler.
//!
//! The `n` peers hold the first `n` of the labels 0, 1/2, 1/4, 3/4, 1/8, ... and each holds the
//! ring from its label up to the next. A joiner gets the next label, which halves one region. A
//! leaver is replaced by the peer with the newest label, whose own region goes back to its
//! predecessor.
//!
//! The supervisor keeps the ring and knows only four peers, all beside the newest label. The peers
//! keep the other links themselves.

use super::node::Tables;
use super::tiling::{Family, Tiling};
use super::{Cost, Interval, Item, Node, Overlay, Target, require};

/// The label with this index: its leading bit moves to the end, behind the binary point.
fn label(index: u64) -> u64 {
    index.checked_ilog2().map_or(0, |bits| (index << 1 | 1) << (63 - bits))
}

/// What the supervisor has told a peer.
#[derive(Clone, Copy)]
struct Seat {
    label: u64,
    predecessor: Node,
    successor: Node,
}

enum Order {
    TakeSeat(Seat),
    SetPredecessor(Node),
    SetSuccessor(Node),
}

/// All that the supervisor stores.
#[derive(Clone, Copy)]
struct Supervisor {
    peers: u64,
    /// The predecessor of the peer with the newest label, that peer, and its next two successors.
    contacts: [Node; 4],
}

pub(super) struct Supervised {
    tiling: Tiling,
    seats: Tables<Seat>,
    /// `None` while there is no peer.
    supervisor: Option<Supervisor>,
    /// Of the change under way.
    cost: Cost,
}

impl Supervised {
    pub(super) fn new(family: Family, seed: u64) -> Self {
        let tiling = Tiling::new(family, seed);
        Self { tiling, seats: Tables::new(), supervisor: None, cost: Cost::default() }
    }

    fn count_supervisor_message(&mut self) {
        self.cost.messages += 1;
        self.cost.by_supervisor += 1;
    }

    fn tell(&mut self, peer: Node, order: Order) {
        self.count_supervisor_message();
        match order {
            Order::TakeSeat(seat) => self.seats.insert(peer, seat),
            Order::SetPredecessor(node) => self.seats[peer].predecessor = node,
            Order::SetSuccessor(node) => self.seats[peer].successor = node,
        }
    }

    fn ask(&mut self, peer: Node) -> Seat {
        self.count_supervisor_message();
        self.cost.messages += 1;
        self.seats[peer]
    }

    fn seat(&mut self, peer: Node, seat: Seat) {
        self.tell(peer, Order::TakeSeat(seat));
        self.tell(seat.predecessor, Order::SetSuccessor(peer));
        self.tell(seat.successor, Order::SetPredecessor(peer));
    }

    fn admit(&mut self, node: Node, Supervisor { peers, contacts }: Supervisor) -> Supervisor {
        let [_, _, predecessor, successor] = contacts;
        self.seat(node, Seat { label: label(peers), predecessor, successor });
        let (kept, given) = self.tiling.tiles[predecessor].region.halves();
        self.cost.messages += self.tiling.split(predecessor, kept, node, given);
        let beyond = self.ask(successor).successor;
        Supervisor { peers: peers + 1, contacts: [predecessor, node, successor, beyond] }
    }

    fn dismiss(&mut self, node: Node, Supervisor { peers, contacts }: Supervisor) -> Supervisor {
        let [mut heir, newest, next, _] = contacts;
        self.tell(heir, Order::SetSuccessor(next));
        self.tell(next, Order::SetPredecessor(heir));
        let union = self.tiling.tiles[newest].region.parent();
        self.cost.messages += self.tiling.merge(newest, heir, union);

        // The leaver reports its seat only now, as the newest peer may have been beside it.
        let seat = self.seats.remove(node);
        self.cost.messages += 1;
        if node != newest {
            let renamed = |peer| if peer == node { newest } else { peer };
            let (predecessor, successor) = (renamed(seat.predecessor), renamed(seat.successor));
            self.seat(newest, Seat { predecessor, successor, ..seat });
            self.cost.messages += self.tiling.replace(node, newest);
            heir = renamed(heir);
        }
        let Seat { predecessor: newest, successor: beyond, .. } = self.ask(heir);
        let before = self.ask(newest).predecessor;
        Supervisor { peers: peers - 1, contacts: [before, newest, heir, beyond] }
    }
}

impl Overlay for Supervised {
    fn join(&mut self, node: Node, _via: Option<Node>) -> Cost {
        self.cost = Cost::among_peers(1);
        self.supervisor = Some(match self.supervisor {
            Some(supervisor) => self.admit(node, supervisor),
            None => {
                let seat = Seat { label: label(0), predecessor: node, successor: node };
                self.tell(node, Order::TakeSeat(seat));
                self.tiling.place(node, Interval::WHOLE);
                Supervisor { peers: 1, contacts: [node; 4] }
            }
        });
        self.cost
    }

    fn leave(&mut self, node: Node) -> Cost {
        self.cost = Cost::among_peers(1);
        self.supervisor = match self.supervisor {
            Some(supervisor) if supervisor.peers > 1 => Some(self.dismiss(node, supervisor)),
            _ => {
                self.seats.remove(node);
                self.tiling.tiles.remove(node);
                None
            }
        };
        self.cost
    }

    fn route(&mut self, from: Node, target: Target) -> Vec<Node> {
        self.tiling.route(from, target)
    }

    fn links(&self, node: Node) -> Vec<Node> {
        self.tiling.links(node)
    }

    fn owners(&self, items: &[Item]) -> Vec<Node> {
        self.tiling.owners(items)
    }

    fn check(&self) -> Result<(), String> {
        let ring = self.seats.sorted_by(|seat| seat.label);
        let size = ring.len();
        let mut labels: Vec<u64> = (0..size as u64).map(label).collect();
        let newest = labels.last().copied();
        labels.sort_unstable();
        for (place, &(label, node)) in ring.iter().enumerate() {
            let around = [size - 1, 0, 1, 2].map(|ahead| ring[(place + ahead) % size].1);
            let seat = self.seats[node];
            require(label == labels[place], node, "the first n labels are in use")?;
            let linked = seat.predecessor == around[0] && seat.successor == around[2];
            require(linked, node, "the ring is doubly linked")?;
            let region = self.tiling.tiles[node].region;
            require(region.first == label, node, "a region starts at its label")?;
            let known = self.supervisor.is_some_and(|supervisor| supervisor.contacts == around);
            require(known || Some(label) != newest, node, "the supervisor knows the newest")?;
        }
        self.tiling.check()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn labels_come_in_the_papers_order() {
        let sixteenths = (0..11).map(|index| super::label(index) >> 60);
        assert_eq!(sixteenths.collect::<Vec<_>>(), [0, 8, 4, 12, 2, 6, 10, 14, 1, 3, 5]);
    }
}
