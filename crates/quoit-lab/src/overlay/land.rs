//! LAND: prefix routing whose stretch is at most 1 + ε on every route, after Abraham, Malkhi and
//! Dobzinski. The survey gives only the idea; the radii and the upkeep here are our own.
//!
//! A node hosts a *router* for each prefix of its label. A router of level `i - 1` links, for each
//! digit, to the closest node with the longer prefix, but only within the radius `r(i)`. If there
//! is none, the node hosts that router itself, as a virtual peer. So after `i` digits a message has
//! travelled at most `S(i) = r(1) + ... + r(i)`, whatever the labels.
//!
//! A router of level `i` has a direct pointer to every peer with its prefix within `P(i)`. Say a
//! message from `x` to `y` first meets a pointer at level `i + 1`. It has then cost at most
//! `c(x, y) + 2 S(i + 1)`, and the miss at level `i` means `c(x, y) > P(i) - S(i)`. So
//!
//! ```text
//! P(i) = 2 S(i + 1) / ε + S(i)
//! ```
//!
//! bounds the stretch by 1 + ε. The levels end where `P` covers the whole network.
//!
//! A peer's id is its label. The auxiliary neighbours that joins and leaves search with are PRR's
//! tables. They also take a key to its root, which the survey does not cover.

use super::mesh::{BASE, DIGIT_BITS, Mesh, Peer};
use super::node::Tables;
use super::{Cost, Item, Node, Overlay, Target, require};

/// By how much a route may be longer than the direct way.
pub const EPSILON: f64 = 0.5;

/// The nodes with a given prefix that are expected within `r`. A virtual router then begets
/// 4/e² ≈ 0.54 others on average, so a node hosts a constant number for each level.
const EXPECTED_MATCHES: f64 = 2.0;

#[derive(Clone, Copy)]
struct Prefix {
    level: usize,
    digits: u64,
}

impl Prefix {
    const EMPTY: Self = Self { level: 0, digits: 0 };

    fn of(label: u64, level: usize) -> Self {
        Self { level, digits: label.unbounded_shr((64 - level * DIGIT_BITS) as u32) }
    }

    fn starts(self, label: u64) -> bool {
        Self::of(label, self.level).digits == self.digits
    }

    fn padded(self) -> u64 {
        self.digits.unbounded_shl((64 - self.level * DIGIT_BITS) as u32)
    }

    fn extensions(self) -> impl Iterator<Item = Self> {
        let Self { level, digits } = self;
        (0..BASE as u64)
            .map(move |last| Self { level: level + 1, digits: digits << DIGIT_BITS | last })
    }

    /// Its place among all prefixes, shortest first.
    fn index(self) -> usize {
        (BASE.pow(self.level as u32) - 1) / (BASE - 1) + self.digits as usize
    }
}

/// Where a node sends a message that has matched a prefix.
#[derive(Clone, Copy, PartialEq)]
enum Router {
    /// No such message is ever at this node.
    Unused,
    Hosted,
    At(Peer),
}

/// A set of peers as one bit each, since a node has pointers by the hundred.
#[derive(Clone, Default)]
struct PeerSet(Vec<u64>);

impl PeerSet {
    fn contains(&self, node: Node) -> bool {
        self.0.get(node.index() / 64).is_some_and(|word| word >> (node.index() % 64) & 1 == 1)
    }

    fn set(&mut self, node: Node, member: bool) {
        if self.contains(node) != member {
            self.0.resize(self.0.len().max(node.index() / 64 + 1), 0);
            self.0[node.index() / 64] ^= 1 << (node.index() % 64);
        }
    }
}

struct Host {
    /// By [`Prefix::index`].
    routers: Vec<Router>,
    pointers: PeerSet,
    /// The nodes that have a pointer to this one.
    known_to: PeerSet,
}

pub(super) struct Land {
    mesh: Mesh,
    hosts: Tables<Host>,
    /// What each bit of a [`PeerSet`] stands for.
    peers: Vec<Option<Peer>>,
    /// `r(1)`.
    unit: f64,
    top_level: usize,
}

impl Land {
    pub(super) fn new(planned_size: usize, seed: u64) -> Self {
        let area = EXPECTED_MATCHES * BASE as f64 / planned_size as f64;
        let unit = (area / std::f64::consts::PI).sqrt();
        let (mesh, hosts) = (Mesh::new(seed), Tables::new());
        let mut land = Self { mesh, hosts, peers: Vec::new(), unit, top_level: 0 };
        while land.pointer_radius(land.top_level) < Node::MAX_DISTANCE {
            land.top_level += 1;
        }
        land
    }

    /// `r(level)`.
    fn link_radius(&self, level: usize) -> f64 {
        self.unit * f64::from(1 << level) / 2.0
    }

    /// `P(level)`.
    fn pointer_radius(&self, level: usize) -> f64 {
        let travelled = |level: usize| self.unit * f64::from((1 << level) - 1);
        2.0 * travelled(level + 1) / EPSILON + travelled(level)
    }

    fn members(&self, set: &PeerSet) -> Vec<Peer> {
        let mut members = Vec::new();
        for (index, mut word) in set.0.iter().copied().enumerate() {
            while word != 0 {
                members.extend(self.peers[index * 64 + word.trailing_zeros() as usize]);
                word &= word - 1;
            }
        }
        members
    }

    fn router(&self, node: Node, prefix: Prefix) -> Router {
        self.hosts[node].routers[prefix.index()]
    }

    /// The longest prefix of `label` whose router `node` hosts.
    fn hosted_level(&self, node: Node, label: u64) -> usize {
        let hosted = |&level: &usize| self.router(node, Prefix::of(label, level)) == Router::Hosted;
        (1..=self.top_level).take_while(hosted).count()
    }

    fn needs_pointer(&self, node: Node, peer: Peer) -> bool {
        let radius = self.pointer_radius(self.hosted_level(node, peer.label));
        node != peer.node && node.distance(peer.node) <= radius
    }

    /// Keeps or drops a pointer, and tells the peer if that is a change.
    fn set_pointer(&mut self, node: Node, peer: Node, keep: bool) {
        self.mesh.messages += usize::from(self.hosts[node].pointers.contains(peer) != keep);
        self.hosts[node].pointers.set(peer, keep);
        self.hosts[peer].known_to.set(node, keep);
    }

    /// Where the router for `prefix` belongs, given the peers that `node` can choose from.
    fn choose(&self, node: Node, prefix: Prefix, candidates: &[Peer]) -> Router {
        let distance = |peer: &Peer| node.distance(peer.node);
        let matches = candidates.iter().filter(|peer| prefix.starts(peer.label));
        let closest = matches.min_by(|one, other| distance(one).total_cmp(&distance(other)));
        match closest.filter(|peer| distance(peer) <= self.link_radius(prefix.level)) {
            Some(peer) if !prefix.starts(self.mesh.peer(node).label) => Router::At(*peer),
            _ => Router::Hosted,
        }
    }

    /// Links to a router or hosts it. The pointers of the level below cover `r`, so they suffice.
    fn resolve(&mut self, node: Node, prefix: Prefix) {
        match self.choose(node, prefix, &self.members(&self.hosts[node].pointers)) {
            Router::Hosted => self.host(node, prefix),
            link => self.hosts[node].routers[prefix.index()] = link,
        }
    }

    fn host(&mut self, node: Node, prefix: Prefix) {
        self.hosts[node].routers[prefix.index()] = Router::Hosted;
        let radius = self.pointer_radius(prefix.level);
        for peer in self.mesh.matches_within(node, radius, prefix.padded(), prefix.level) {
            self.set_pointer(node, peer.node, peer.node != node);
        }
        if prefix.level < self.top_level {
            prefix.extensions().for_each(|longer| self.resolve(node, longer));
        }
    }

    fn retire(&mut self, node: Node, prefix: Prefix) {
        self.hosts[node].routers[prefix.index()] = Router::Unused;
        if prefix.level < self.top_level {
            prefix.extensions().for_each(|longer| self.retire(node, longer));
        }
    }

    /// `node` hears of a new peer, which may be a closer link or take over from a virtual peer.
    fn welcome(&mut self, node: Node, new: Peer) {
        for level in 1..=self.top_level {
            let prefix = Prefix::of(new.label, level);
            let old = self.router(node, prefix);
            let link = match old {
                Router::Unused => break,
                Router::Hosted => self.choose(node, prefix, &[new]),
                Router::At(peer) => self.choose(node, prefix, &[peer, new]),
            };
            if old == Router::Hosted && link != old {
                self.retire(node, prefix);
                for peer in self.members(&self.hosts[node].pointers) {
                    if prefix.starts(peer.label) && !self.needs_pointer(node, peer) {
                        self.set_pointer(node, peer.node, false);
                    }
                }
            }
            self.hosts[node].routers[prefix.index()] = link;
        }
        self.set_pointer(node, new.node, self.needs_pointer(node, new));
    }

    /// The nodes that may need a pointer to `me`: those near enough for the digits they share, and
    /// those that have no link for the next digit and so host a virtual peer.
    fn audience(&mut self, me: Peer) -> Vec<Node> {
        let (top, unit) = (self.top_level, self.unit);
        let radii: Vec<_> =
            (0..=top).map(|i| (self.pointer_radius(i), self.link_radius(i + 1))).collect();
        let mut audience = Vec::new();
        self.mesh.search(me.node, me.node, me.label, |found| {
            let (pointer_radius, link_radius) = radii[found.level.min(top)];
            if found.peer != me
                && (found.distance <= pointer_radius || found.to_parent > link_radius)
            {
                audience.push(found.peer.node);
            }
            let (radius_below, _) = radii[found.level.saturating_sub(1).min(top)];
            found.nearest_below() <= radius_below || found.reach > unit
        });
        audience
    }

    fn route_to_peer(&self, from: Node, to: Peer) -> Vec<Node> {
        let (mut at, mut path) = (from, Vec::new());
        for level in 0..=self.top_level {
            if let Router::At(next) = self.router(at, Prefix::of(to.label, level)) {
                at = next.node;
                path.push(at);
            }
            if self.hosts[at].pointers.contains(to.node) {
                path.push(to.node);
                break;
            }
        }
        path
    }
}

impl Overlay for Land {
    fn join(&mut self, node: Node, via: Option<Node>) -> Cost {
        let me = self.mesh.peer(node);
        self.peers.resize(self.peers.len().max(node.index() + 1), None);
        self.peers[node.index()] = Some(me);
        self.mesh.join(node, via);
        let routers = vec![Router::Unused; Prefix::of(0, self.top_level + 1).index()];
        let (pointers, known_to) = Default::default();
        self.hosts.insert(node, Host { routers, pointers, known_to });
        self.host(node, Prefix::EMPTY);
        for listener in self.audience(me) {
            self.mesh.messages += 1;
            self.welcome(listener, me);
        }
        Cost::among_peers(self.mesh.take_messages())
    }

    fn leave(&mut self, node: Node) -> Cost {
        let me = self.mesh.peer(node);
        self.mesh.leave(node);
        for peer in self.members(&self.hosts[node].pointers) {
            self.set_pointer(node, peer.node, false);
        }
        for holder in self.members(&self.hosts[node].known_to) {
            self.set_pointer(holder.node, node, false);
            for level in 1..=self.top_level {
                let prefix = Prefix::of(me.label, level);
                if self.router(holder.node, prefix) == Router::At(me) {
                    self.resolve(holder.node, prefix);
                }
            }
        }
        self.hosts.remove(node);
        Cost::among_peers(self.mesh.take_messages())
    }

    fn route(&mut self, from: Node, target: Target) -> Vec<Node> {
        match target {
            Target::Node(node) => self.route_to_peer(from, self.mesh.peer(node)),
            Target::Item(item) => self.mesh.route_to_root(from, item.point),
        }
    }

    fn links(&self, node: Node) -> Vec<Node> {
        let pointers = self.members(&self.hosts[node].pointers).into_iter();
        pointers.chain(self.mesh.tables[node].neighbours()).map(|peer| peer.node).collect()
    }

    fn owners(&self, items: &[Item]) -> Vec<Node> {
        self.mesh.roots(items)
    }

    fn check(&self) -> Result<(), String> {
        self.mesh.check()?;
        let everyone: Vec<Peer> = self.hosts.iter().map(|(node, _)| self.mesh.peer(node)).collect();
        for (node, host) in self.hosts.iter() {
            let mut due = vec![Router::Unused; host.routers.len()];
            let mut pending = vec![Prefix::EMPTY];
            while let Some(prefix) = pending.pop() {
                due[prefix.index()] = self.choose(node, prefix, &everyone);
                if due[prefix.index()] == Router::Hosted && prefix.level < self.top_level {
                    pending.extend(prefix.extensions());
                }
            }
            require(host.routers == due, node, "a router is linked within r, or else hosted")?;
            let needed = everyone.iter().copied().filter(|&peer| self.needs_pointer(node, peer));
            require(needed.eq(self.members(&host.pointers)), node, "the pointers within P")?;
        }
        Ok(())
    }
}
