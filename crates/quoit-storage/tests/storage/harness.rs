//! Helpers for tests on real files.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use quoit_core::storage::{Store, Table};
use quoit_storage::{Disk, DiskOptions, DiskStore, DiskWriter, OpenError};
use tempfile::TempDir;

/// So small that a few writes cause flushes and compactions.
pub(crate) const TINY: DiskOptions =
    DiskOptions { cache_bytes: 64 << 10, write_buffer_bytes: 4096 };

/// A folder in memory where there is such a place, since these tests sync thousands of times.
pub(crate) fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

pub(crate) struct Node {
    pub(crate) store: DiskStore,
    pub(crate) writer: DiskWriter,
}

impl Node {
    pub(crate) fn open(dir: &Path, options: DiskOptions) -> Self {
        let (store, writer) = Disk::open(dir, options).unwrap();
        Self { store, writer }
    }

    pub(crate) fn sync(&mut self) {
        let batch = self.store.take_batch().unwrap();
        self.writer.write(std::slice::from_ref(&batch)).unwrap();
        self.store.synced(batch.id);
    }

    pub(crate) fn put(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) {
        self.store.put(Table::Data, key.into(), value.into());
        self.sync();
    }
}

/// The error of opening `dir`, which must name it, recur, and leave every file as it was.
pub(crate) fn refusal(dir: &Path) -> OpenError {
    let before = files(dir);
    let [error, again] = [(); 2].map(|()| Disk::open(dir, TINY).err().expect("it opened"));
    assert!(error.to_string().contains(dir.to_str().unwrap()), "{error}");
    assert_eq!(error.to_string(), again.to_string());
    assert!(files(dir) == before, "files changed on {error}");
    error
}

pub(crate) type Files = BTreeMap<PathBuf, Vec<u8>>;

/// The files under `dir`, by their paths from there.
pub(crate) fn paths(dir: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let name = PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            found.extend(paths(&entry.path()).iter().map(|path| name.join(path)));
        } else {
            found.push(name);
        }
    }
    found
}

pub(crate) fn files(dir: &Path) -> Files {
    paths(dir).into_iter().map(|path| (path.clone(), fs::read(dir.join(path)).unwrap())).collect()
}

pub(crate) fn folder_of(files: &Files) -> TempDir {
    let dir = scratch();
    fs::create_dir_all(dir.path().join("fjall/keyspaces/1/tables")).unwrap();
    for (path, bytes) in files {
        let path = dir.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    dir
}

pub(crate) fn table_bytes(dir: &Path) -> u64 {
    let tables = dir.join("fjall/keyspaces/1/tables");
    paths(&tables).iter().flat_map(|name| fs::metadata(tables.join(name))).map(|m| m.len()).sum()
}

/// Waits for a background thread. The deadline only keeps a failure from hanging.
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(300);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
