//! The disk engine at work.

use std::path::{Path, PathBuf};
use std::sync::mpsc;

use bytes::Bytes;
use quoit_core::Span;
use quoit_core::storage::{Batch, BatchId, StorageFault, Store, Table, View};
use quoit_storage::{Cause, Disk, DiskOptions, DiskWriter};

use crate::harness::{Node, TINY, eventually, paths, scratch, table_bytes};
use crate::model::{self, Host, contents};

struct OnDisk(PathBuf, Option<DiskWriter>);

impl Host for OnDisk {
    fn open(&mut self) -> Box<dyn Store> {
        self.1 = None;
        let Node { store, writer } = Node::open(&self.0, TINY);
        self.1 = Some(writer);
        Box::new(store)
    }

    fn write(&mut self, batches: &[Batch]) {
        self.1.as_mut().unwrap().write(batches).unwrap();
    }
}

#[test]
fn the_disk_engine_matches_the_model() {
    for seed in 0..12 {
        let dir = scratch();
        model::check(&mut OnDisk(dir.path().into(), None), seed);
        assert!(table_bytes(dir.path()) > 0, "the run never left the write buffer");
    }
}

#[test]
fn nothing_is_written_after_a_fault() {
    let dir = scratch();
    let mut node = Node::open(dir.path(), TINY);
    model::assert_first_fault_is_shared(&node.store);
    node.store.put(Table::Data, "key".into(), "rests on a failed read".into());
    let batch = node.store.take_batch().unwrap();
    assert_eq!(node.writer.write(&[batch]), Err(StorageFault("first".into())));
    drop(node);
    assert!(contents(&Node::open(dir.path(), TINY).store).is_empty());
}

#[test]
fn the_writer_thread_groups_waiting_batches_and_closing_drains_it() {
    let dir = scratch();
    let Node { mut store, writer } = Node::open(dir.path(), TINY);
    let (report, reports) = mpsc::channel();
    let (resume, resumed) = mpsc::channel::<()>();
    let handle = writer.spawn(move |synced| {
        report.send(synced).unwrap();
        let _ = resumed.recv();
    });
    for number in 1..=100 {
        store.put(Table::Data, "key".into(), number.to_string().into());
        handle.submit(store.take_batch().unwrap());
        if number == 1 {
            assert_eq!(reports.recv().unwrap(), Ok(BatchId(1)));
        }
    }
    drop(resume);
    handle.close();
    assert_eq!(reports.iter().collect::<Vec<_>>(), [Ok(BatchId(100))]);

    // The old store is still there, and no longer holds the folder.
    assert_eq!(Node::open(dir.path(), TINY).store.get(Table::Data, b"key").unwrap(), "100");
    assert_eq!(store.get(Table::Data, b"other"), None);
    assert!(store.fault().unwrap().0.contains("after closing"));
}

#[test]
fn a_snapshot_outlives_compactions_and_the_writer_and_holds_the_folder() {
    let dir = scratch();
    let mut node = Node::open(dir.path(), TINY);
    let write_all = |node: &mut Node, byte| {
        (0..40).for_each(|key| node.put(format!("{key}"), vec![byte; 1000]));
    };
    write_all(&mut node, 0);
    let (snapshot, then) = (node.store.snapshot(), contents(&node.store));
    (1..10).for_each(|round| write_all(&mut node, round));
    drop(node);
    assert!(matches!(Disk::open(dir.path(), TINY).err().unwrap().cause, Cause::InUse));
    assert_eq!(contents(&*snapshot), then);
    drop(snapshot);
    Node::open(dir.path(), TINY);
}

#[test]
fn the_largest_keys_and_values_come_back_from_the_journal_and_from_table_files() {
    let dir = tempfile::tempdir().unwrap();
    let mut node = Node::open(dir.path(), DiskOptions::default());
    for (byte, length) in [(0, 0), (1, 20 << 10), (2, 20 << 10), (3, 65_534)] {
        node.store.put(Table::Node, vec![byte; length].into(), vec![byte; length].into());
    }
    node.store.put(Table::Data, Bytes::new(), vec![7; 64 << 20].into());
    let expected = contents(&node.store);
    node.sync();
    eventually("the journal is dropped", || {
        !paths(dir.path()).contains(&Path::new("fjall/0.jnl").into())
    });
    node.store.put(Table::Node, vec![1; 20 << 10].into(), vec![1; 20 << 10].into());
    node.sync();
    drop(node);

    let mut node = Node::open(dir.path(), DiskOptions::default());
    assert!(contents(&node.store) == expected);
    assert!(expected.iter().all(|((t, key), value)| node.store.get(*t, key).unwrap() == value));

    node.store.put(Table::Data, vec![0; 65_535].into(), Bytes::new());
    let fault = node.writer.write(&[node.store.take_batch().unwrap()]).unwrap_err();
    assert!(fault.0.contains("a key is 65535 bytes"), "{fault}");
}

#[test]
fn the_space_of_a_drained_queue_comes_back() {
    const KEYS: u32 = 1_000_000;
    let dir = tempfile::tempdir().unwrap();
    let mut node = Node::open(dir.path(), DiskOptions::default());
    let key = |number: u32| Bytes::copy_from_slice(&number.to_be_bytes());
    for number in 0..=KEYS {
        node.store.put(Table::Data, key(number), Bytes::from_static(&[b'v'; 20]));
        if number % 10_000 == 0 {
            node.sync();
        }
    }
    assert!(table_bytes(dir.path()) > 10 << 20);
    for number in 1..=KEYS {
        node.store.delete(Table::Data, key(number - 1));
        if number % 10_000 == 0 {
            node.sync();
        }
    }
    // Files this small also leave a scan next to nothing to step over.
    eventually("the sweep", || table_bytes(dir.path()) < 4096);
    let left = (&node.store as &dyn View).entries(Table::Data, &Span::ALL);
    assert_eq!(left.into_iter().map(|(key, _)| key).collect::<Vec<_>>(), [key(KEYS)]);
}

#[test]
fn a_log_that_is_cut_as_it_grows_takes_bounded_space() {
    let dir = scratch();
    let mut node = Node::open(dir.path(), DiskOptions { write_buffer_bytes: 64 << 10, ..TINY });
    let key = |slot: u32| Bytes::copy_from_slice(&slot.to_be_bytes());
    for slot in 0..20_000_u32 {
        node.store.put(Table::Log, key(slot), Bytes::from_static(&[0; 500]));
        node.store.delete(Table::Log, key(slot.wrapping_sub(200)));
        if slot % 20 == 0 {
            node.sync();
        }
    }
    eventually("a tenth of the 10 MB written is left", || table_bytes(dir.path()) < 1 << 20);
}

/// Runs again as a child process whose files cannot grow, which needs no privileges.
#[cfg(unix)]
#[test]
fn a_full_disk_is_a_fault_and_the_folder_opens_once_there_is_room() {
    const FOLDER: &str = "QUOIT_TEST_FULL_FOLDER";
    if let Some(dir) = std::env::var_os(FOLDER) {
        return fill(Path::new(&dir));
    }
    let dir = scratch();
    drop(Node::open(dir.path(), TINY));
    let child = std::process::Command::new("sh")
        .args(["-c", r#"trap '' XFSZ; ulimit -f 400; exec "$0" --nocapture a_full_disk"#])
        .arg(std::env::current_exe().unwrap())
        .env(FOLDER, dir.path())
        .output()
        .unwrap();
    let said = String::from_utf8(child.stderr).unwrap();
    assert!(child.status.success(), "{said}");
    let (synced, fault) = said.split_once(' ').unwrap();
    assert!(fault.contains("the disk is full") && fault.contains(dir.path().to_str().unwrap()));

    let mut node = Node::open(dir.path(), TINY);
    let synced: usize = synced.parse().unwrap();
    assert!(synced > 0 && (synced..=synced + 1).contains(&contents(&node.store).len()));
    node.put("more", "room");
}

#[cfg(unix)]
fn fill(dir: &Path) {
    let mut node = Node::open(dir, DiskOptions { write_buffer_bytes: 64 << 10, ..TINY });
    for synced in 0..10_000 {
        node.store.put(Table::Data, format!("{synced}").into(), vec![1; 3000].into());
        if let Err(fault) = node.writer.write(&[node.store.take_batch().unwrap()]) {
            assert_eq!(node.store.fault().as_ref(), Some(&fault));
            return eprintln!("{synced} {fault}");
        }
    }
    panic!("the disk never filled");
}
