//! The open database, as the writer and the compactor share it.
//!
//! fjall is set up to do nothing unasked but flush. If it sealed write buffers itself, a pin could
//! miss the newest. If it compacted, its errors would be lost, and either its one worker would
//! leave flushes waiting or a second would spin. And its back-pressure waits for ever once a
//! worker has failed, so ours sets in earlier.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fjall::compaction::Leveled;
use fjall::config::PartitioningPolicy;
use fjall::{Database, DatabaseBuilder, Keyspace, KeyspaceCreateOptions, PersistMode};
use lsm_tree::{AbstractTree, AnyTree, Memtable, SeqNo, Slice};

use super::DiskOptions;
use super::chain::Link;
use super::compactor::StopOnClose;
use super::error::{Cause, damaged_unless};
use super::folder::{Folder, sync_dir};
use super::inspect::KEYSPACES;
use super::pinned::Pinned;
use super::reader::{Published, State};

const KEYSPACE: &str = "quoit";

/// Writes wait while this many flushed buffers await compaction, since each slows every read.
/// fjall's own limit is 20.
pub(super) const MAX_FRESH_RUNS: usize = 18;

/// Table files kept open. Three nodes in one process stay under the usual limit of 1,024.
const OPEN_FILES: usize = 256;

/// How often to look whether a flush or a compaction has finished. fjall sends no word.
pub(super) const POLL: Duration = Duration::from_millis(2);

pub(super) struct Engine {
    keyspace: Keyspace,
    database: Database,
    pub(super) published: Arc<Published>,
    pub(super) options: DiskOptions,
    pub(super) closing: Arc<AtomicBool>,
    /// The write buffer that is being flushed. Holding the lock keeps commits, seals and pins
    /// apart, so what is published always includes the buffer that gets the next commit.
    sealed: Mutex<Option<Arc<Memtable>>>,
    folder: Arc<Folder>,
}

fn builder(dir: &Path) -> DatabaseBuilder<Database> {
    Database::builder(dir)
        .worker_threads(1)
        .max_journaling_size(u64::MAX)
        .max_cached_files(Some(OPEN_FILES))
}

/// fjall stores these at creation.
fn keyspace_options() -> KeyspaceCreateOptions {
    // Below the fresh level, indexes and filters are read in pieces through the cache.
    let in_pieces = || PartitioningPolicy::new([false, true]);
    KeyspaceCreateOptions::default()
        .max_memtable_size(u64::MAX)
        .compaction_strategy(Arc::new(Leveled::default().with_l0_threshold(u8::MAX)))
        .index_block_partitioning_policy(in_pieces())
        .filter_block_partitioning_policy(in_pieces())
}

impl Engine {
    pub(super) fn create(dir: &Path) -> Result<(), Cause> {
        builder(dir).open()?.keyspace(KEYSPACE, keyspace_options)?;
        Ok(sync_dir(&dir.join(KEYSPACES))?)
    }

    pub(super) fn open(folder: Folder, options: DiskOptions) -> Result<Self, Cause> {
        let closing = Arc::new(AtomicBool::new(false));
        let stop = StopOnClose(closing.clone());
        let database = builder(&folder.database())
            .cache_size(options.cache_bytes - options.row_cache_bytes())
            .with_compaction_filter_factories(Arc::new(move |_| Some(Arc::new(stop.clone()))))
            .open()?;
        damaged_unless(database.keyspace_exists(KEYSPACE), "its keyspace is missing")?;
        let engine = Self {
            keyspace: database.keyspace(KEYSPACE, keyspace_options)?,
            database,
            published: Arc::new(Published::new(folder.path().into())),
            options,
            closing,
            sealed: Mutex::default(),
            folder: Arc::new(folder),
        };
        engine.await_flush()?;
        engine.republish()?;
        Ok(engine)
    }

    /// Makes sure that recovery has left exactly the link `last`.
    pub(super) fn check_chain(&self, last: Link) -> Result<(), Cause> {
        let links = self.keyspace.range(Link::keys()).take(2);
        let links = links.map(|link| link.key()).collect::<Result<Vec<_>, _>>()?;
        let expected = (last > Link(0)).then(|| last.key());
        damaged_unless(links == expected.as_slice(), "some synced writes were not recovered")
    }

    pub(super) fn tree(&self) -> &AnyTree {
        &self.keyspace.tree
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Relaxed)
    }

    fn lock(&self) -> MutexGuard<'_, Option<Arc<Memtable>>> {
        self.sealed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes `link` and `changes`, whose keys all differ, as one record with one sync.
    pub(super) fn commit(
        &self,
        link: Link,
        changes: Vec<(Slice, Option<Slice>)>,
    ) -> Result<(), Cause> {
        let _exclusive = self.lock();
        let mut record = self.database.batch().durability(Some(PersistMode::SyncData));
        record.insert(&self.keyspace, link.key(), self.database.seqno().to_le_bytes());
        record.remove(&self.keyspace, Link(link.0 - 1).key());
        for (key, value) in changes {
            match value {
                Some(value) => record.insert(&self.keyspace, key, value),
                None => record.remove(&self.keyspace, key),
            }
        }
        record.commit()?;
        let state = State { seqno: self.database.seqno(), ..self.published.state()? };
        self.published.replace(Some(state));
        Ok(())
    }

    pub(super) fn buffer_is_full(&self) -> bool {
        self.tree().active_memtable().size() > self.options.write_buffer_bytes
    }

    /// Hands the write buffer to fjall's worker, unless flushes or compactions are behind.
    pub(super) fn try_seal(&self) -> Result<bool, Cause> {
        let mut sealed = self.lock();
        if self.is_flushing()? || self.tree().l0_run_count() >= MAX_FRESH_RUNS {
            return Ok(false);
        }
        *sealed = Some(self.tree().active_memtable());
        self.keyspace.rotate_memtable()?;
        self.publish(sealed.clone());
        Ok(true)
    }

    pub(super) fn is_flushing(&self) -> Result<bool, Cause> {
        // This writes nothing. It is how to learn that the worker has failed.
        self.database.persist(PersistMode::Buffer)?;
        Ok(self.tree().sealed_memtable_count() > 0)
    }

    pub(super) fn await_flush(&self) -> Result<(), Cause> {
        while self.is_flushing()? {
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    /// Moves readers on to the present table files, and lets go of what those replace.
    pub(super) fn republish(&self) -> Result<(), Cause> {
        self.tree().get_version_history_lock().maintenance(self.keyspace.path(), SeqNo::MAX)?;
        // Kept to the end, so that freeing memory and deleting files does not hold up a commit.
        let _replaced = self.published.state();
        let mut sealed = self.lock();
        sealed.take_if(|_| self.tree().sealed_memtable_count() == 0);
        self.publish(sealed.clone());
        Ok(())
    }

    fn publish(&self, sealed: Option<Arc<Memtable>>) {
        let pinned = Arc::new(Pinned::new(self.tree(), sealed, self.folder.clone()));
        self.published.replace(Some(State { pinned, seqno: self.database.seqno() }));
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.published.replace(None);
    }
}
