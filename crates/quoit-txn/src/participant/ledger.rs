//! How attempts ended here, for as long as somebody may ask.
//!
//! A record is dropped only when its attempt can get no new vote, so that a late copy of the part
//! is never applied. A commit with other participants is kept until they have all logged it too,
//! because one that is still prepared takes "forgotten" for an abort.

use quoit_core::storage::{Store, View};
use quoit_core::{Incarnation, Key, NodeId, Span};
use quoit_replication::MachineTable;
use serde::{Deserialize, Serialize};

use super::shelf::Shelf;
use crate::attempt::{AttemptId, AttemptNumber, Mark, Serial, Status};
use crate::protocol::{Anchors, Vote};

/// Records are stored in pages of this many attempt numbers, so that a batch costs one write.
const PAGE_NUMBERS: u64 = 32;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) vote: Vote,
    /// For a commit with other participants: this one's anchor, and everyone's.
    pub(super) shared_with: Option<(Key, Anchors)>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Standing {
    mark: Mark,
    fenced_below: Serial,
}

impl Standing {
    fn status(&self, serial: Serial) -> Status {
        match self.mark.status(serial) {
            Status::Open if serial < self.fenced_below => Status::Fenced,
            status => status,
        }
    }

    fn keeps(&self, serial: Serial, record: &Record) -> bool {
        match self.status(serial) {
            Status::Open => true,
            Status::Fenced => record.shared_with.is_some(),
            Status::Closed => false,
        }
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    /// Kept for ever: without a clock, nothing else tells that a manager's parts have all arrived.
    standings: Shelf<b'm', NodeId, Standing>,
    /// By the first attempt of each page.
    pages: Shelf<b'r', AttemptId, Vec<(Serial, Record)>>,
}

fn page_of(mut id: AttemptId) -> AttemptId {
    id.serial.number.0 -= id.serial.number.0 % PAGE_NUMBERS;
    id
}

impl Ledger {
    pub(super) fn open(table: MachineTable, view: &dyn View) -> Self {
        Self { standings: Shelf::open(table, view), pages: Shelf::open(table, view) }
    }

    pub(super) fn save(&mut self, table: MachineTable, store: &mut dyn Store) {
        self.standings.save(table, store);
        self.pages.save(table, store);
    }

    pub(super) fn status(&self, id: AttemptId) -> Status {
        self.standings.get(&id.manager).map_or(Status::Open, |it| it.status(id.serial))
    }

    pub(super) fn get(&self, id: AttemptId) -> Option<&Record> {
        let page = self.pages.get(&page_of(id))?;
        page.iter().find(|(serial, _)| *serial == id.serial).map(|(_, record)| record)
    }

    /// In the order of managers.
    pub(super) fn records(&self) -> impl Iterator<Item = (AttemptId, &Record)> {
        self.pages.range(..).flat_map(|(first, page)| {
            page.iter()
                .map(move |(serial, record)| (AttemptId { serial: *serial, ..first }, record))
        })
    }

    pub(super) fn record(&mut self, id: AttemptId, record: Record) {
        if self.standings.get(&id.manager).is_none_or(|it| it.keeps(id.serial, &record)) {
            self.pages.edit(page_of(id), Vec::new).push((id.serial, record));
        }
    }

    pub(super) fn take_mark(&mut self, manager: NodeId, mark: &Mark) {
        let known = self.standings.get(&manager).map(|standing| &standing.mark);
        if let Some(merged) = known.map_or_else(|| Some(mark.clone()), |known| known.merged(mark)) {
            self.standings.edit(manager, Standing::default).mark = merged;
            self.sweep(manager);
        }
    }

    pub(super) fn fence(&mut self, manager: NodeId, below: Serial) {
        let standing = self.standings.edit(manager, Standing::default);
        standing.fenced_below = standing.fenced_below.max(below);
        self.sweep(manager);
    }

    /// Drops a commit that every participant has logged, if it can get no new vote.
    pub(super) fn forget(&mut self, id: AttemptId) {
        if self.status(id) != Status::Open && self.get(id).is_some() {
            Self::retain(&mut self.pages, page_of(id), |serial, _| serial != id.serial);
        }
    }

    fn sweep(&mut self, manager: NodeId) {
        let Some(standing) = self.standings.get(&manager) else { return };
        let first = Serial { incarnation: Incarnation(0), number: AttemptNumber(0) };
        let past = standing.mark.below.max(standing.fenced_below);
        let ids = AttemptId { manager, serial: first }..AttemptId { manager, serial: past };
        let has_waste =
            |page: &[(Serial, Record)]| page.iter().any(|it| !standing.keeps(it.0, &it.1));
        let wasteful = self.pages.range(ids).filter(|(_, page)| has_waste(page));
        for page in wasteful.map(|(page, _)| page).collect::<Vec<_>>() {
            Self::retain(&mut self.pages, page, |serial, record| standing.keeps(serial, record));
        }
    }

    fn retain(
        pages: &mut Shelf<b'r', AttemptId, Vec<(Serial, Record)>>,
        page: AttemptId,
        keeps: impl Fn(Serial, &Record) -> bool,
    ) {
        let records = pages.edit(page, Vec::new);
        records.retain(|(serial, record)| keeps(*serial, record));
        if records.is_empty() {
            pages.remove(&page);
        }
    }

    /// The ledger of `upper`. A record without an anchor goes to both halves, which is harmless:
    /// only the half with the anchor is ever asked.
    pub(super) fn split(&mut self, upper: &Span) -> Self {
        let mut child = Self::default();
        for (manager, standing) in self.standings.range(..) {
            child.standings.edit(manager, || standing.clone());
        }
        let is_upper = |it: &Record| it.shared_with.as_ref().map(|(key, _)| upper.contains(key));
        for (id, record) in self.records().filter(|(_, record)| is_upper(record) != Some(false)) {
            child.record(id, record.clone());
        }
        for page in self.pages.range(..).map(|(page, _)| page).collect::<Vec<_>>() {
            Self::retain(&mut self.pages, page, |_, record| is_upper(record) != Some(true));
        }
        child
    }
}
