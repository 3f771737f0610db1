//! The thread that merges table files.
//!
//! A delete is a marker that hides older values, and both stay until a merge into the last level
//! meets them. Leveled compaction only gets there under further writes, so a queue that has been
//! drained would keep its space and make scans step over every marker. A *sweep* merges all levels
//! once deletes are a fair share of the entries. The Log table's deletes do not count: it is
//! scanned only at a start, and its steady writes push its markers down.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use fjall::compaction::filter::{CompactionFilter, Context, Factory, ItemAccessor, Verdict};
use lsm_tree::compaction::{Leveled, PullDown};
use lsm_tree::{AbstractTree, SeqNo};
use quoit_core::storage::Table;

use super::engine::{Engine, MAX_FRESH_RUNS, POLL};
use super::error::{Cause, contain};

/// A sweep is due once one entry in this many is a delete. Its cost for each delete is then
/// bounded, whatever the size of the tables.
const SWEEP_SHARE: u64 = 8;

/// Fewer deletes than this are not worth a sweep's syncs, unless the files are large.
const SWEEP_DELETES: u64 = 4096;

/// After a sweep, the next waits this many times as long as it took, and at least `MIN_REST`.
const REST_FACTOR: u32 = 9;
const MIN_REST: Duration = Duration::from_secs(2);

/// Keeps table files few, however small the write buffer.
const MIN_FILE_BYTES: u64 = 64 << 10;

const LAST_LEVEL: u8 = 6;

/// Readers hold pins, not sequence numbers, so a merge may drop every overwritten value.
const KEEP_NO_HISTORY: SeqNo = SeqNo::MAX;

pub(super) fn counts_toward_sweep(stored_key: &[u8]) -> bool {
    Table::ALL.iter().any(|&table| table != Table::Log && stored_key[0] == table as u8)
}

/// Stops and joins the thread when dropped.
pub(super) struct Compactor {
    work: Arc<Work>,
    thread: Option<JoinHandle<()>>,
}

struct Work {
    engine: Arc<Engine>,
    /// Deletes since the last sweep.
    deletes: AtomicU64,
    /// Whether the thread knows that a sweep is due, and so need not be woken for it.
    sweep_planned: AtomicBool,
}

impl Compactor {
    pub(super) fn start(engine: Arc<Engine>) -> io::Result<Self> {
        let buffer = engine.tree().active_memtable();
        let buffered = buffer.iter().filter(|entry| entry.is_tombstone());
        let buffered = buffered.filter(|entry| counts_toward_sweep(&entry.key.user_key)).count();
        let deletes = AtomicU64::new(engine.tree().tombstone_count() + buffered as u64);
        let work = Arc::new(Work { engine, deletes, sweep_planned: AtomicBool::new(false) });
        let ours = work.clone();
        let thread = thread::Builder::new().name("quoit-compact".into()).spawn(move || {
            if let Err(cause) = contain(|| ours.run())
                && !ours.engine.is_closing()
            {
                let _ = ours.engine.published.attempt::<()>(|| Err(cause));
            }
        })?;
        Ok(Self { work, thread: Some(thread) })
    }

    pub(super) fn wake(&self) {
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }

    /// Notes a commit with this many deletes that count toward a sweep.
    pub(super) fn committed(&self, deletes: u64) {
        let work = &self.work;
        work.deletes.fetch_add(deletes, Ordering::SeqCst);
        let may_be_news = deletes > 0 && !work.sweep_planned.load(Ordering::SeqCst);
        if work.engine.buffer_is_full() || may_be_news && work.sweep_is_due() {
            self.wake();
        }
    }
}

impl Drop for Compactor {
    fn drop(&mut self) {
        self.work.engine.closing.store(true, Ordering::Relaxed);
        self.wake();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Work {
    fn run(&self) -> Result<(), Cause> {
        let mut rested = Instant::now();
        while !self.engine.is_closing() {
            if self.step()? {
                continue;
            }
            self.sweep_planned.store(false, Ordering::SeqCst);
            if !self.sweep_is_due() {
                thread::park();
                continue;
            }
            self.sweep_planned.store(true, Ordering::SeqCst);
            let now = Instant::now();
            if now < rested {
                thread::park_timeout(rested - now);
            } else if self.sweep()? {
                rested = Instant::now() + (now.elapsed() * REST_FACTOR).max(MIN_REST);
            }
        }
        Ok(())
    }

    /// Does the next piece of routine work, and says whether there was any.
    fn step(&self) -> Result<bool, Cause> {
        let (engine, tree) = (&self.engine, self.engine.tree());
        let was_full = engine.buffer_is_full();
        if was_full {
            engine.try_seal()?;
        }
        let was_flushing = engine.is_flushing()?;
        let before = tree.current_version().id();

        let file_bytes = engine.options.write_buffer_bytes.clamp(MIN_FILE_BYTES, 1 << 30);
        let leveled = Leveled::default().with_table_target_size(file_bytes);
        let fresh_runs = tree.l0_run_count();
        tree.compact(Arc::new(leveled), KEEP_NO_HISTORY)?;
        if fresh_runs >= MAX_FRESH_RUNS && tree.l0_run_count() >= MAX_FRESH_RUNS {
            // Writes are waiting, and the strategy has preferred a deeper level.
            self.merge_down(0)?;
        }

        let changed = tree.current_version().id() != before;
        if was_flushing && !changed {
            thread::sleep(POLL);
        } else {
            engine.republish()?;
        }
        Ok(was_full || was_flushing || changed)
    }

    fn sweep_is_due(&self) -> bool {
        let (deletes, tree) = (self.deletes.load(Ordering::SeqCst), self.engine.tree());
        deletes > 0
            && (deletes >= SWEEP_DELETES
                || tree.disk_space() > self.engine.options.write_buffer_bytes)
            && deletes * SWEEP_SHARE >= tree.approximate_len() as u64
    }

    /// Merges everything into the last level. Does nothing if the buffer cannot be sealed now.
    fn sweep(&self) -> Result<bool, Cause> {
        let deletes = self.deletes.load(Ordering::SeqCst);
        if !self.engine.try_seal()? {
            return Ok(false);
        }
        let _span = tracing::debug_span!("sweep", deletes).entered();
        self.engine.await_flush()?;
        let mut level = 0;
        while level < LAST_LEVEL {
            level = self.merge_down(level)?;
            self.engine.republish()?;
        }
        self.deletes.fetch_sub(deletes, Ordering::SeqCst);
        Ok(true)
    }

    /// Merges `level` into the next that is in use, and returns that one.
    fn merge_down(&self, level: u8) -> Result<u8, Cause> {
        let tree = self.engine.tree();
        let in_use = |level: &u8| tree.level_table_count(usize::from(*level)) > Some(0);
        let next = (level + 1..LAST_LEVEL).find(in_use).unwrap_or(LAST_LEVEL);
        tree.compact(Arc::new(PullDown(level, next)), KEEP_NO_HISTORY)?;
        Ok(next)
    }
}

/// Fails a merge once the flag is set, so that closing does not wait for it. The next start
/// removes the files that the merge had begun.
#[derive(Clone)]
pub(super) struct StopOnClose(pub(super) Arc<AtomicBool>);

impl Factory for StopOnClose {
    fn name(&self) -> &str {
        "stop on close"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(self.clone())
    }
}

impl CompactionFilter for StopOnClose {
    fn filter_item(&mut self, _: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        if self.0.load(Ordering::Relaxed) {
            return Err(io::Error::other("the folder is closing").into());
        }
        Ok(Verdict::Keep)
    }
}
