//! What all of a node's replicas share: the store, the clock and the outgoing mail.

use std::collections::BTreeMap;

use quoit_core::storage::Store;
use quoit_core::{Contact, NodeId, Random, SyncGate, Time};
use quoit_paxos::Effects;

use crate::entry::Entry;
use crate::message::{Letter, Ring, Transfer, TransferId};
use crate::pins::Pins;
use crate::{Config, Intent, Machine, Output, Parcel, Tell};

/// A message is closed at about this size, so that it stays far below the frame limit.
const PARCEL_BYTES: usize = 4 << 20;

/// With more than this unsynced, writes go to the disk although nothing waits for them.
const LAZY_BYTES: usize = 1 << 20;

pub(crate) struct Env<M: Machine> {
    pub(crate) me: Contact,
    pub(crate) replicas: u8,
    pub(crate) config: Config,
    pub(crate) now: Time,
    pub(crate) random: Random,
    pub(crate) store: Box<dyn Store>,
    /// Scratch space, empty between calls into a range.
    pub(crate) effects: Effects<Entry<M::Command>>,
    pub(crate) gate: SyncGate<(Contact, Letter<M::Command>)>,
    /// Held back until the flush has seen that the store is sound.
    pub(crate) outputs: Vec<Output<M>>,
    pub(crate) pins: Pins,
    pub(crate) intent: Intent,
    /// How many ranges this node leads.
    pub(crate) leads: u32,
    letters: BTreeMap<NodeId, Pile<Letter<M::Command>>>,
    tells: BTreeMap<NodeId, Pile<Tell<M::Answer>>>,
}

struct Pile<T> {
    to: Contact,
    items: Vec<T>,
    bytes: usize,
}

impl<T> Pile<T> {
    /// Adds `item` to the pile for `to`, and gives that pile up if it is now full.
    fn add(
        piles: &mut BTreeMap<NodeId, Self>,
        to: &Contact,
        item: T,
        bytes: usize,
    ) -> Option<Self> {
        let empty = || Self { to: to.clone(), items: Vec::new(), bytes: 0 };
        let pile = piles.entry(to.id).or_insert_with(empty);
        pile.items.push(item);
        pile.bytes += bytes;
        if pile.bytes >= PARCEL_BYTES { piles.remove(&to.id) } else { None }
    }
}

impl<M: Machine> Env<M> {
    pub(crate) fn new(
        now: Time,
        me: Contact,
        replicas: u8,
        config: Config,
        store: Box<dyn Store>,
        random: Random,
    ) -> Self {
        Self {
            me,
            replicas,
            config,
            now,
            random,
            store,
            effects: Effects::default(),
            gate: SyncGate::default(),
            outputs: Vec::new(),
            pins: Pins::default(),
            intent: Intent::Stay,
            leads: 0,
            letters: BTreeMap::new(),
            tells: BTreeMap::new(),
        }
    }

    pub(crate) fn post(&mut self, to: &Contact, letter: Letter<M::Command>) {
        let bytes = letter.bytes();
        if let Some(full) = Pile::add(&mut self.letters, to, letter, bytes) {
            self.send_parcel(full);
        }
    }

    pub(crate) fn post_ring(&mut self, to: &Contact, message: Ring) {
        self.post(to, Letter::Ring(Box::new(message)));
    }

    pub(crate) fn post_transfer(&mut self, to: &Contact, id: TransferId, message: Transfer) {
        let is_piece = matches!(message, Transfer::Piece { .. });
        let letter = Letter::Transfer(id, message);
        if is_piece {
            self.send_parcel(Pile { to: to.clone(), items: vec![letter], bytes: 0 });
        } else {
            self.post(to, letter);
        }
    }

    pub(crate) fn tell(&mut self, to: &Contact, tell: Tell<M::Answer>) {
        let bytes = match &tell {
            Tell::Answer { answer, .. } => M::answer_bytes(answer),
            Tell::Located { descriptor, .. } | Tell::Following { descriptor, .. } => {
                descriptor.bytes()
            }
            Tell::Lost { key, .. } => key.as_bytes().len(),
            Tell::Redirect { .. } | Tell::Overloaded { .. } => 0,
        };
        if let Some(Pile { to, items, .. }) = Pile::add(&mut self.tells, to, tell, bytes) {
            self.outputs.push(Output::Tell { to, tells: items });
        }
    }

    fn send_parcel(&mut self, pile: Pile<Letter<M::Command>>) {
        let leads = if self.intent == Intent::Stay { self.leads } else { u32::MAX };
        let parcel = Parcel { leads, letters: pile.items };
        self.outputs.push(Output::Send { to: pile.to, parcel });
    }

    /// The letters that the node has written to itself.
    pub(crate) fn own_letters(&mut self) -> Vec<Letter<M::Command>> {
        self.letters.remove(&self.me.id).map(|pile| pile.items).unwrap_or_default()
    }

    /// Hands the writes so far to the disk, and posts the letters that no longer wait for it.
    ///
    /// Writes that no letter waits for are what a replica would redo from its log. They are left
    /// for the next sync or tick, since a sync of their own would hold up the next entry.
    pub(crate) fn seal(&mut self, is_tick: bool) {
        if is_tick || self.gate.wants_seal() || self.store.unsynced_bytes() > LAZY_BYTES {
            let batch = self.store.take_batch();
            self.gate.seal(batch.as_ref().map(|batch| batch.id));
            self.outputs.extend(batch.map(Output::Sync));
        }
        while let Some((to, letter)) = self.gate.release() {
            self.post(&to, letter);
        }
    }

    /// Turns all mail into outputs.
    pub(crate) fn dispatch(&mut self) {
        while let Some((_, pile)) = self.letters.pop_first() {
            self.send_parcel(pile);
        }
        while let Some((_, Pile { to, items, .. })) = self.tells.pop_first() {
            self.outputs.push(Output::Tell { to, tells: items });
        }
    }
}
