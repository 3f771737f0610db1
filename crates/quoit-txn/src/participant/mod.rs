//! A range's side of transactions: the state machine that its log drives.
//!
//! Replicas agree on the [data](data), the [prepared parts](prepared) and the [ledger](ledger) of
//! outcomes, and change them only by [applying the log](vote). The leader alone serves
//! [reads](reads), keeps the [queue](queue) and the [claims](claims), and [watches](watch) for
//! attempts left unfinished.

mod claims;
mod data;
mod ledger;
mod locks;
mod prepared;
mod queue;
mod reads;
pub(crate) mod salvage;
mod shelf;
mod vote;
mod watch;
pub(crate) mod workspace;

use std::collections::BTreeSet;
use std::time::Duration;

use quoit_core::probe::Rare;
use quoit_core::storage::{Store, View};
use quoit_core::{Direction, Key, Span, Time};
use quoit_replication::{Caller, Machine, MachineTable, RangeId, Size};

use self::claims::Claims;
use self::data::Data;
pub use self::data::stored_entry;
use self::ledger::Ledger;
use self::prepared::PreparedParts;
use self::queue::Queue;
use self::reads::WaitingRead;
use self::watch::Watch;
use crate::attempt::AttemptId;
use crate::protocol::{Ask, Command, Order, RangeAnswer, RangeRequest, Stalled, Tell};
use crate::{Age, PAGE_ITEMS};

/// Parts that a wanted split would cut are refused until this long after it was last asked for.
const CUT_NOTICE: Duration = Duration::from_millis(500);

/// Ages come from clients, and a false one must not run the cluster's clocks to their end.
const LARGEST_CLOCK_STEP: u64 = 1 << 28;

/// What an entry of a tidying command takes, at most.
const TIDY_ITEM_BYTES: usize = 512;

type Context<'a> = quoit_replication::Context<'a, Participant>;

/// The keys of one range, and the transactions under way in it.
pub struct Participant {
    table: MachineTable,
    data: Data,
    prepared: PreparedParts,
    ledger: Ledger,
    lead: Lead,
}

/// What only the leader uses, and loses with the lead.
#[derive(Default)]
struct Lead {
    queue: Queue,
    reads: Vec<WaitingRead>,
    claims: Claims,
    watch: Watch,
    /// Large parts that are on their way through the log.
    large: BTreeSet<AttemptId>,
    /// Where a split waits for prepared parts, and until when.
    cut: Option<(Key, Time)>,
    /// The clock of the youngest transaction seen.
    clock: u64,
    /// Whether locks or claims have changed since the queue was last gone through.
    has_news: bool,
}

impl Lead {
    fn see(&mut self, age: Age) {
        self.clock = self.clock.max(age.clock.min(self.clock.saturating_add(LARGEST_CLOCK_STEP)));
    }
}

/// What a [`Participant`] holds for transactions. All of it drains when the range is left alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    /// Parts that hold locks.
    pub prepared: usize,
    /// Parts and reads that wait for them.
    pub waiting: usize,
    /// Keys and spans claimed by readers.
    pub claims: usize,
    /// Outcomes not yet forgotten.
    pub records: usize,
}

impl Participant {
    /// What it holds for transactions.
    pub fn load(&self) -> Load {
        Load {
            prepared: self.prepared.len(),
            waiting: self.lead.queue.len() + self.lead.reads.len(),
            claims: self.lead.claims.len(),
            records: self.ledger.records().count(),
        }
    }
}

impl Machine for Participant {
    type Request = RangeRequest;
    type Answer = RangeAnswer;
    type Command = Command;
    type Event = Stalled;

    fn open(range: RangeId, view: &dyn View) -> Self {
        let table = MachineTable(range);
        Self {
            table,
            data: Data::open(table, view),
            prepared: PreparedParts::open(table, view),
            ledger: Ledger::open(table, view),
            lead: Lead::default(),
        }
    }

    fn save(&mut self, store: &mut dyn Store) {
        self.data.save(self.table, store);
        self.prepared.save(self.table, store);
        self.ledger.save(self.table, store);
    }

    fn key_of(request: &RangeRequest) -> &Key {
        match &request.0 {
            Ask::Read(read) => read.first_key(),
            Ask::Vote(part) => part.work.anchor(),
            Ask::ReadPinned { span, .. } => &span.start,
            Ask::Step { anchor: key, .. } | Ask::Remind { key, .. } => key,
        }
    }

    fn request_bytes(request: &RangeRequest) -> usize {
        request.0.bytes()
    }

    fn answer_bytes(answer: &RangeAnswer) -> usize {
        answer.0.bytes()
    }

    fn command_bytes(command: &Command) -> usize {
        match &command.0 {
            Order::Vote(part) => part.bytes(),
            Order::Step { anchor, .. } => anchor.as_bytes().len(),
            Order::Tidy { marks, fences } => (marks.len() + fences.len()) * TIDY_ITEM_BYTES,
        }
    }

    fn admit(&mut self, context: &mut Context<'_>, caller: Caller, request: RangeRequest) {
        match request.0 {
            Ask::Read(read) => self.admit_read(context, caller, read),
            Ask::Vote(part) => self.admit_part(context, caller, part),
            Ask::Step { id, anchor, step } => {
                context.propose(Command(Order::Step { id, anchor, step }), Some(caller));
            }
            Ask::ReadPinned { .. } => context.answer(caller, RangeAnswer(Tell::Done)),
            Ask::Remind { manager, mark, .. } => {
                self.lead.watch.remind(manager, mark);
                context.answer(caller, RangeAnswer(Tell::Done));
            }
        }
    }

    fn read(&mut self, context: &mut Context<'_>, caller: Caller, request: RangeRequest) {
        if let Ask::Read(read) = request.0 {
            self.start_read(context, caller, read);
        }
    }

    fn read_pinned(view: Option<&dyn View>, request: RangeRequest) -> RangeAnswer {
        let (Some(view), Ask::ReadPinned { span, as_of }) = (view, request.0) else {
            return RangeAnswer(Tell::Done);
        };
        RangeAnswer(Tell::Page(Box::new(data::page(
            view,
            span,
            Direction::Forward,
            PAGE_ITEMS,
            as_of,
        ))))
    }

    fn apply(&mut self, context: &mut Context<'_>, command: &Command, caller: Option<Caller>) {
        match &command.0 {
            Order::Vote(part) => self.apply_part(context, part, caller),
            Order::Step { id, anchor, step } => {
                self.apply_step(context, (*id, anchor, *step), caller)
            }
            Order::Tidy { marks, fences } => {
                marks.iter().for_each(|(manager, mark)| self.ledger.take_mark(*manager, mark));
                fences.iter().for_each(|&(manager, below)| self.ledger.fence(manager, below));
            }
        }
    }

    fn poll(&mut self, context: &mut Context<'_>, is_tick: bool) {
        if is_tick {
            self.lead.cut.take_if(|(_, until)| *until <= context.now());
            // First, so that a waiting read renews its claim.
            self.wake_reads(context);
            self.lead.claims.lapse(context.now());
            self.watch(context);
        }
        if is_tick || self.lead.has_news {
            self.wake_reads(context);
            self.wake_parts(context);
        }
    }

    fn resign(&mut self) -> Vec<Caller> {
        let fresh = Lead { clock: self.lead.clock, ..Lead::default() };
        let Lead { queue, reads, .. } = std::mem::replace(&mut self.lead, fresh);
        queue.into_callers().chain(reads.into_iter().map(|read| read.caller)).collect()
    }

    fn size(&self) -> Size {
        self.data.size()
    }

    fn median(&self, view: &dyn View, span: &Span) -> Option<Key> {
        self.data.median(view, span)
    }

    fn can_split(&mut self, now: Time, at: &Key) -> bool {
        let must_wait = self.prepared.straddle(at);
        if must_wait {
            Rare::SplitMetPreparedPart.reached();
        }
        self.lead.cut = must_wait.then(|| (at.clone(), now + CUT_NOTICE));
        !must_wait
    }

    fn split(&mut self, store: &mut dyn Store, child: RangeId, upper: &Span) -> Self {
        self.lead.has_news = true;
        Self {
            table: MachineTable(child),
            data: self.data.split(store.view(), upper),
            prepared: self.prepared.split(upper),
            ledger: self.ledger.split(upper),
            lead: Lead { clock: self.lead.clock, ..Lead::default() },
        }
    }
}
