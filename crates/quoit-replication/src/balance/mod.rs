//! Moving a node on the ring so that data and load spread evenly. Replicas follow by themselves.
//!
//! A node first settles its class, then evens out its arc against others', in the manner of Karger
//! and Ruhl's item balancing. It acts only on what it is told by a few nodes at a time.

mod class;
mod load;

use std::collections::BTreeMap;
use std::time::Duration;

use quoit_core::{
    Class, Contact, Key, Neighbourhood, NodeId, Peer, Position, Random, Span, Time, Zone,
};
use rand::RngExt;
use rand::seq::SliceRandom;

pub(crate) use self::load::Holding;
use crate::Config;

/// The pause between looks doubles from the first to the last while there is nothing to do.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LAST_PAUSE: Duration = Duration::from_secs(16);

/// How long other nodes have to say what they hold.
const ANSWER_TIME: Duration = Duration::from_millis(400);

/// How many nodes are asked beside the predecessor.
const ASKED_AT_RANDOM: usize = 3;

/// A zone that no known node is in any more counts for this long, so that a sample that happens to
/// miss it moves nobody. At most this many zones count.
const ZONE_MEMORY: Duration = Duration::from_secs(600);
const MOST_ZONES: usize = 64;

/// The most neighbours whose return is waited for.
const MOST_ABSENT: usize = 64;

/// A position past every key of `class`, where a node owns no range until it takes a share.
pub fn parked(class: Class) -> Position {
    Position { class, key: Key::from(vec![u8::MAX]) }
}

pub(crate) enum Action {
    Wait,
    Weigh(Vec<Contact>),
    MoveTo(Position),
    /// Ask `holder` to have the range at `start` split.
    Share {
        holder: Contact,
        start: Key,
    },
}

pub(crate) struct Balancer {
    around: Neighbourhood,
    changed: Time,
    /// Neighbours that vanished, and when. They may only be restarting.
    absent: BTreeMap<NodeId, Time>,
    zones: BTreeMap<Zone, Time>,
    due: Time,
    pause: Duration,
    /// The answers so far, while some are awaited.
    answers: Option<Vec<Holding>>,
}

impl Balancer {
    pub(crate) fn new(now: Time, me: Peer) -> Self {
        Self {
            around: Neighbourhood { me, predecessors: vec![], successors: vec![], sample: vec![] },
            changed: now,
            absent: BTreeMap::new(),
            zones: BTreeMap::new(),
            due: now,
            pause: FIRST_PAUSE,
            answers: None,
        }
    }

    pub(crate) fn neighbourhood(&self) -> &Neighbourhood {
        &self.around
    }

    /// The node and its neighbours, each once, in ring order.
    fn near(&self) -> Vec<&Peer> {
        let Neighbourhood { me, predecessors, successors, .. } = &self.around;
        let mut near: Vec<_> = predecessors.iter().chain(successors).chain([me]).collect();
        near.sort_by_key(|peer| peer.rank());
        near.dedup_by_key(|peer| peer.id());
        near
    }

    pub(crate) fn known_nodes(&self) -> usize {
        self.near().len()
    }

    /// Whether the two lists meet, so that the neighbours are the whole ring.
    fn sees_whole_ring(&self) -> bool {
        self.known_nodes() <= self.around.predecessors.len() + self.around.successors.len()
    }

    pub(crate) fn is_settled(&self, now: Time, config: &Config) -> bool {
        now.since(self.changed) >= config.settle_time
    }

    /// Takes a new view, and says whether more than the sample changed.
    pub(crate) fn see(&mut self, now: Time, new: Neighbourhood) -> bool {
        let watched: Vec<_> = if self.sees_whole_ring() {
            self.near().iter().map(|peer| peer.id()).collect()
        } else {
            let sides = [&self.around.predecessors, &self.around.successors];
            sides.iter().filter_map(|side| side.first()).map(Peer::id).collect()
        };
        let old = std::mem::replace(&mut self.around, new);
        let present: Vec<_> = self.near().iter().map(|peer| peer.id()).collect();
        let room = MOST_ABSENT.saturating_sub(self.absent.len());
        self.absent.extend(watched.into_iter().take(room).map(|node| (node, now)));
        self.absent.retain(|node, _| !present.contains(node));

        let Neighbourhood { me, predecessors, successors, .. } = &self.around;
        let has_changed =
            (me, predecessors, successors) != (&old.me, &old.predecessors, &old.successors);
        if has_changed {
            (self.changed, self.answers, self.pause) = (now, None, FIRST_PAUSE);
            self.due = self.due.min(now + FIRST_PAUSE);
        }
        has_changed
    }

    /// The keys that this node owns in its own class.
    pub(crate) fn arc(&self) -> Span {
        let me = &self.around.me;
        let next = self.around.successors.first();
        let next =
            next.filter(|it| it.position.class == me.position.class && it.rank() > me.rank());
        let start = me.position.key.clone();
        let is_parked = me.position == parked(me.position.class);
        let end = if is_parked { Some(&start) } else { next.map(|next| &next.position.key) };
        Span { end: end.cloned(), start }
    }

    /// The node before this one in its class.
    fn predecessor(&self) -> Option<&Peer> {
        let me = &self.around.me;
        let before = self.around.predecessors.first();
        before.filter(|it| it.position.class == me.position.class && it.rank() < me.rank())
    }

    pub(crate) fn hear(&mut self, holding: Holding) {
        if let Some(answers) = self.answers.as_mut().filter(|it| it.len() <= ASKED_AT_RANDOM) {
            answers.push(holding);
        }
    }

    pub(crate) fn is_due(&self, now: Time) -> bool {
        now >= self.due
    }

    pub(crate) fn step(
        &mut self,
        now: Time,
        config: &Config,
        replicas: u8,
        mine: Option<Holding>,
        random: &mut Random,
    ) -> Action {
        // At random, so that two neighbours rarely act on the same facts.
        self.due = now + self.pause.mul_f64(random.random_range(0.5..1.5));
        self.absent.retain(|_, since| now.since(*since) < config.repair_after);
        self.note_zones(now);
        if let Some(answers) = self.answers.take() {
            self.pause = (self.pause * 2).min(LAST_PAUSE);
            let predecessor = self.predecessor().map(Peer::id);
            return mine.map_or(Action::Wait, |mine| load::decide(&mine, predecessor, &answers));
        }
        let me = &self.around.me;
        let is_parked = me.position == parked(me.position.class);
        let may_move = is_parked || self.is_settled(now, config) && self.absent.is_empty();
        if !may_move || self.around.successors.is_empty() {
            return Action::Wait;
        }
        let zone_class = class::of_zone(&me.zone, self.zones.keys(), replicas);
        let class = zone_class.unwrap_or_else(|| {
            if self.sees_whole_ring() {
                class::evening_out(me, &self.near(), replicas)
            } else {
                class::filling_gap(&self.around, replicas)
            }
        });
        if class != me.position.class {
            return Action::MoveTo(parked(class));
        }
        if self.predecessor().is_none() && me.position.key != Key::MIN {
            return Action::MoveTo(Position { class, key: Key::MIN });
        }
        let asked = self.whom_to_ask(zone_class.is_some() || self.sees_whole_ring(), random);
        (self.answers, self.due) = (Some(Vec::new()), now + ANSWER_TIME);
        Action::Weigh(asked)
    }

    fn note_zones(&mut self, now: Time) {
        self.zones.retain(|_, seen| now.since(*seen) < ZONE_MEMORY);
        let known = self.near().into_iter().chain(&self.around.sample);
        let named = known.map(|peer| peer.zone.clone()).filter(|zone| !zone.as_str().is_empty());
        for zone in named.collect::<Vec<_>>() {
            if self.zones.len() < MOST_ZONES || self.zones.contains_key(&zone) {
                self.zones.insert(zone, now);
            }
        }
    }

    /// On a large ring with no zones to keep to, a node may help out any class: that is what evens
    /// the classes out there, since the nodes of a thin class hold more.
    fn whom_to_ask(&self, keeps_class: bool, random: &mut Random) -> Vec<Contact> {
        let (me, predecessor) = (&self.around.me, self.predecessor());
        let mut others = if self.sees_whole_ring() { self.near() } else { Vec::new() };
        others.extend(self.around.sample.iter().filter(|_| !self.sees_whole_ring()));
        others.retain(|peer| peer.id() != me.id() && Some(peer.id()) != predecessor.map(Peer::id));
        others.retain(|peer| !keeps_class || peer.position.class == me.position.class);
        others.shuffle(random);
        others.truncate(ASKED_AT_RANDOM);
        others.into_iter().chain(predecessor).map(|peer| peer.contact.clone()).collect()
    }
}
