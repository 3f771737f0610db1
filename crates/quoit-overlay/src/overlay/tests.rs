//! One node, fed by hand. Whole rings are tested in the simulator.

use quoit_core::{Class, Incarnation, NodeId, PositionVersion, codec};
use rand::{RngExt, SeedableRng};

use super::*;
use crate::cyclon::Aged;
use crate::order;
use crate::tman::Gossip;

const ME: u64 = 500;

fn position(key: u64) -> Position {
    Position { class: Class(0), key: key.to_be_bytes().to_vec().into() }
}

fn peer(id: u64) -> Peer {
    let contact = Contact { id: NodeId(id), address: "somewhere".into() };
    Peer { contact, zone: "".into(), position: position(id), version: PositionVersion::default() }
}

fn from(sender: Peer, body: Body) -> Input {
    let message = Message { sender: Record::from(sender), body };
    let message: Message = codec::decode(&codec::encode(&message)).unwrap();
    Input::Message { from: message.sender.contact.clone(), message }
}

fn seconds(count: u64) -> Time {
    Time::ZERO + Duration::from_secs(count)
}

struct Node(Overlay);

impl Node {
    fn knowing(ids: &[u64]) -> Self {
        let (view, random) = (ids.iter().map(|&id| peer(id)).collect(), Random::seed_from_u64(1));
        Self(Overlay::with_view(Time::ZERO, peer(ME), view, Config::default(), random))
    }

    fn batch(&mut self, inputs: impl IntoIterator<Item = Input>) -> Vec<Output> {
        let (now, mut out) = (self.0.flushed_at, Vec::new());
        inputs.into_iter().for_each(|input| self.0.handle(now, input, &mut out));
        self.0.flush(now, &mut out);
        out
    }

    fn wait_until(&mut self, end: Time) -> Vec<Output> {
        let mut out = Vec::new();
        while self.0.wake_at() <= end {
            self.0.flush(self.0.wake_at(), &mut out);
        }
        out
    }

    fn successors(&self) -> Vec<u64> {
        self.0.view.successors().map(|peer| peer.id().0).collect()
    }
}

#[test]
fn a_record_travels_as_its_peer_alone() {
    let bytes = codec::encode(&Record::from(peer(7)));
    assert_eq!(bytes, codec::encode(&peer(7)));
    assert_eq!(codec::decode::<Record>(&bytes).unwrap().id(), NodeId(7));
}

#[test]
fn records_rank_as_their_peers_do() {
    let keys: [&[u8]; 7] = [b"", b"\0", b"a", b"a\0", b"abcdefgh", b"abcdefgi", b"\xff"];
    let positions = [0, 1].into_iter().flat_map(|class| {
        keys.map(|key| Position { class: Class(class), key: key.to_vec().into() })
    });
    let peers: Vec<_> =
        (0..).zip(positions).map(|(n, position)| Peer { position, ..peer(99 - n) }).collect();
    for (one, other) in peers.iter().flat_map(|one| peers.iter().map(move |other| (one, other))) {
        let records = [one, other].map(|peer| Record::from(peer.clone()));
        assert_eq!(records[0].rank().cmp(&records[1].rank()), one.rank().cmp(&other.rank()));
    }
}

#[test]
fn order_on_the_ring_agrees_with_steps_round_a_circle() {
    for seed in 0..100 {
        let random = &mut quoit_core::Random::seed_from_u64(seed);
        let mut somewhere = |id| {
            // Few letters and a long stem, so that positions and their prefixes often tie.
            let mut key = vec![0; [0, 6][random.random_range(0..2)]];
            key.extend(
                (0..random.random_range(0..3)).map(|_| [0, 0xff][random.random_range(0..2)]),
            );
            let position = Position { class: Class(random.random_range(0..2)), key: key.into() };
            Peer { position, ..peer(id) }
        };
        let mut peers: Vec<_> = (0..1 + seed % 9).map(&mut somewhere).collect();
        peers.sort_by(|one, other| one.rank().cmp(&other.rank()));
        let (count, ring) = (peers.len(), Vec::from_iter(peers.into_iter().map(Record::from)));
        let steps = |from: usize, to: usize| 1 + (to + count - from - 1) % count;
        for (from, to) in (0..count).flat_map(|from| (0..count).map(move |to| (from, to))) {
            for peer in 0..count {
                let is_between = order::between(&ring[from], &ring[peer], &ring[to]);
                assert_eq!(is_between, steps(from, peer) < steps(from, to), "seed {seed}");
            }
        }
    }
}

fn reports(outputs: &[Output]) -> usize {
    outputs.iter().filter(|output| matches!(output, Output::Neighbourhood(_))).count()
}

#[test]
fn the_neighbourhood_is_reported_at_first_and_then_once_per_changed_batch() {
    let mut node = Node::knowing(&[]);
    assert_eq!(reports(&node.batch([])), 1);
    assert_eq!(reports(&node.wait_until(seconds(100))), 0);
    assert_eq!(reports(&node.batch([1, 2].map(|id| from(peer(id), Body::Pong)))), 1);
    assert_eq!(reports(&node.batch([from(peer(1), Body::Pong)])), 0);
    assert_eq!(reports(&node.batch([Input::MoveTo(position(9))])), 1);
    assert_eq!(node.0.me().version.changes, 1);
}

#[test]
fn only_a_reply_admits_a_node() {
    let mut node = Node::knowing(&[]);
    let gossip = Gossip { view: vec![Record::from(peer(2))], random: Vec::new() };
    node.batch([from(peer(1), Body::Gossip(gossip))]);
    assert!(node.successors().is_empty());
    node.batch([from(peer(2), Body::Pong)]);
    assert_eq!(node.successors(), [2]);
}

#[test]
fn an_alert_evicts_nobody_who_answers() {
    let mut node = Node::knowing(&[1, 2, 3, 4]);
    node.batch([2, 3].map(|id| from(peer(1), Body::Alert(NodeId(id)))));
    node.batch([from(peer(2), Body::Pong)]);
    node.wait_until(seconds(2));
    assert_eq!(node.successors(), [1, 2, 4]);
}

#[test]
fn late_messages_neither_bring_back_a_leaver_nor_remove_its_next_start() {
    let mut node = Node::knowing(&[1]);
    node.batch([from(peer(1), Body::Goodbye), from(peer(1), Body::Pong)]);
    assert!(node.successors().is_empty());
    let version = PositionVersion { incarnation: Incarnation(1), changes: 0 };
    node.batch([from(Peer { version, ..peer(1) }, Body::Pong), from(peer(1), Body::Goodbye)]);
    assert_eq!(node.successors(), [1]);
}

#[test]
fn a_node_that_was_suspended_blames_nobody() {
    let mut node = Node::knowing(&[1]);
    node.wait_until(Time::ZERO + Duration::from_millis(2900));
    node.0.flush(seconds(60), &mut Vec::new());
    node.wait_until(seconds(61));
    assert_eq!(node.successors(), [1]);
}

#[test]
fn a_message_in_another_nodes_name_is_dropped() {
    let mut node = Node::knowing(&[]);
    let message = Message { sender: Record::from(peer(1)), body: Body::Pong };
    node.batch([Input::Message { from: peer(2).contact, message }, from(peer(ME), Body::Pong)]);
    assert!(node.successors().is_empty());
}

#[test]
fn oversized_and_senseless_messages_cause_little_work() {
    let mut node = Node::knowing(&[]);
    let crowd: Vec<_> = (0..5000).map(|id| Record::from(peer(id))).collect();
    let aged = crowd.iter().map(|peer| Aged { peer: peer.clone(), age: u32::MAX }).collect();
    let bodies = [
        Body::Gossip(Gossip { view: crowd.clone(), random: crowd }),
        Body::Shuffle(aged),
        Body::FingerRequest { level: u8::MAX },
        Body::FingerReply { level: u8::MAX, finger: Some(Record::from(peer(ME))) },
    ];
    assert!(node.batch(bodies.map(|body| from(peer(1), body))).len() < 40);
    assert!(node.0.neighbourhood().sample.len() <= 7);
    node.wait_until(seconds(100));
    assert!(node.successors().is_empty());
}

#[test]
fn every_lookup_ends_exactly_once_despite_overload_and_leaving() {
    let mut node = Node::knowing(&[1]);
    let lookup = |id| Input::Lookup { id: LookupId(id), target: position(2) };
    let mut outputs = node.batch((0..20_000).map(lookup));
    outputs.extend(node.batch([Input::Leave, lookup(20_000)]));
    let mut ended: Vec<_> = (outputs.iter())
        .filter_map(|output| match output {
            Output::Found { id, owner: None } => Some(id.0),
            _ => None,
        })
        .collect();
    ended.sort_unstable();
    assert!(ended.into_iter().eq(0..=20_000));
    assert_eq!(node.0.wake_at(), Time::NEVER);
}

#[test]
fn a_day_of_deaths_does_not_flush_the_dead_node_cache() {
    let mut cache = DeadNodeCache::new(&Config::default());
    for minute in 0..1440 {
        cache.insert(seconds(60 * minute), Record::from(peer(minute)));
    }
    let kept: Vec<_> = cache.peers().map(|peer| peer.id().0).collect();
    assert_eq!((kept.len(), kept[0], kept[9]), (10, 0, 1439));
    assert!(kept.iter().any(|minute| (60..1320).contains(minute)), "{kept:?}");
}
