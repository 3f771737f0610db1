//! Flipped bytes, lost files and torn writes. No folder may open with less than was synced.

use std::fs;
use std::path::{Path, PathBuf};

use quoit_core::Span;
use quoit_core::storage::{Store, Table, View};
use quoit_storage::{Cause, Disk, DiskOptions};

use crate::harness::{Files, Node, TINY, eventually, files, folder_of, refusal};
use crate::harness::{scratch, table_bytes};
use crate::model::{Model, contents};

const JOURNAL: &str = "fjall/0.jnl";
const MARK: &str = "quoit.synced";

/// A closed folder with some groups in a table file and some in the journal alone.
fn sample() -> (Files, Model) {
    let dir = scratch();
    let mut node = Node::open(dir.path(), DiskOptions { write_buffer_bytes: 600, ..TINY });
    for round in 0..3 {
        node.store.put(Table::Log, vec![round].into(), "entry".into());
        node.put(format!("key {}", round % 2), format!("flushed {round}"));
    }
    eventually("a flush", || table_bytes(dir.path()) > 0);
    drop(node);
    let mut node = Node::open(dir.path(), DiskOptions::default());
    for round in 0..3 {
        node.store.delete(Table::Log, vec![round].into());
        node.put(format!("key {}", round % 2 + 1), format!("journaled {round}"));
    }
    let expected = contents(&node.store);
    drop(node);
    (files(dir.path()), expected)
}

/// Whether the folder was refused. If not, it must hold everything and take more.
fn is_refused(files: &Files, expected: &Model, case: &str) -> bool {
    let dir = folder_of(files);
    match Disk::open(dir.path(), DiskOptions::default()) {
        Ok((store, writer)) => {
            let mut node = Node { store, writer };
            assert_eq!(contents(&node.store), *expected, "{case}");
            node.put("key 1", "later");
            drop(node);
            let store = Node::open(dir.path(), DiskOptions::default());
            assert_eq!(store.store.get(Table::Data, b"key 1").unwrap(), "later", "{case}");
            false
        }
        Err(error) => {
            let is_newer = case.contains("quoit.format") && matches!(error.cause, Cause::Newer(_));
            assert!(is_newer || error.to_string().contains("it is damaged"), "{case}: {error}");
            let mut after = crate::harness::files(dir.path());
            after.retain(|path, _| files.contains_key(path) || !path.ends_with("quoit.lock"));
            assert!(after == *files, "{case}: files changed on {error}");
            true
        }
    }
}

#[test]
fn every_flipped_byte_is_refused_or_harmless() {
    let (sound, expected) = sample();
    assert!(!is_refused(&sound, &expected, "no flip"));
    let (mut flips, mut refused) = (0, 0);
    for (path, bytes) in &sound {
        // One checksum covers each table file and manifest whole, so a sample of those will do.
        let is_covered = bytes.len() > 100 && path.starts_with("fjall/keyspaces");
        for at in (0..bytes.len()).step_by(if is_covered { 13 } else { 1 }) {
            for mask in [1 << (at % 3), 0xff] {
                let mut files = sound.clone();
                files.get_mut(path).unwrap()[at] ^= mask;
                flips += 1;
                refused +=
                    u32::from(is_refused(&files, &expected, &format!("{path:?} {at} {mask}")));
            }
        }
    }
    println!("{refused} of {flips} flips were refused");
    assert!(refused > 2000);
}

#[test]
fn every_lost_or_shortened_file_is_refused_or_harmless() {
    let (sound, expected) = sample();
    for (path, bytes) in &sound {
        let mut files = sound.clone();
        files.remove(path);
        let refused = is_refused(&files, &expected, &format!("{path:?} lost"));
        assert!(refused || ![JOURNAL, MARK, "quoit.format"].map(PathBuf::from).contains(path));
        for length in [0, bytes.len() / 2, bytes.len().saturating_sub(1)] {
            files.insert(path.clone(), bytes[..length].to_vec());
            is_refused(&files, &expected, &format!("{path:?} cut to {length}"));
        }
    }
}

#[test]
fn strays_that_fjall_would_panic_on_are_refused() {
    let (sound, _) = sample();
    for stray in ["keyspaces/copy/x", "keyspaces/1/tables/9/x", "keyspaces/0/tables/9/x", "a.jnl"] {
        let mut files = sound.clone();
        files.insert(Path::new("fjall").join(stray), Vec::new());
        assert!(matches!(refusal(folder_of(&files).path()).cause, Cause::Damaged(_)), "{stray}");
    }
}

#[test]
fn a_torn_last_record_is_dropped_unless_it_was_synced() {
    let (before, expected) = sample();
    let dir = folder_of(&before);
    Node::open(dir.path(), DiskOptions::default()).put("key 0", "torn");
    let after = files(dir.path());
    let (start, whole) = (before[Path::new(JOURNAL)].len(), &after[Path::new(JOURNAL)]);

    for at in start..whole.len() {
        let cut = whole[..at].to_vec();
        let padded = [&cut[..], &[0; 4096]].concat();
        let mut holed = whole.clone();
        holed[at..(at + 24).min(whole.len())].fill(0);
        for (how, journal) in [("cut", cut), ("padded", padded), ("holed", holed)] {
            let case = format!("{how} at {at}");
            let mut files = before.clone();
            files.insert(JOURNAL.into(), journal);
            assert!(!is_refused(&files, &expected, &case));
            files.insert(MARK.into(), after[Path::new(MARK)].clone());
            assert!(is_refused(&files, &expected, &case));
        }
    }
}

#[test]
fn a_mark_that_lags_after_a_power_failure_loses_nothing() {
    let (mut files, expected) = sample();
    let new = scratch();
    drop(Node::open(new.path(), TINY));
    files.insert(MARK.into(), fs::read(new.path().join(MARK)).unwrap());
    assert!(!is_refused(&files, &expected, "old mark"));
}

#[test]
fn a_table_file_damaged_while_open_is_a_fault_on_reading() {
    let (sound, expected) = sample();
    let is_table = |path: &&PathBuf| path.starts_with("fjall/keyspaces/1/tables");
    let path = sound.keys().find(is_table).unwrap();
    let mut faults = 0;
    for at in (0..sound[path].len()).step_by(11) {
        let dir = folder_of(&sound);
        let node = Node::open(dir.path(), DiskOptions { cache_bytes: 0, ..DiskOptions::default() });
        let mut flipped = sound[path].clone();
        flipped[at] ^= 0xff;
        fs::write(dir.path().join(path), flipped).unwrap();

        let found = (&node.store as &dyn View).entries(Table::Data, &Span::ALL).len();
        let value = node.store.get(Table::Data, b"key 0");
        match node.store.fault() {
            Some(fault) => assert!(fault.0.contains("it is damaged"), "{fault}"),
            None => assert_eq!((found, value.unwrap()), (expected.len(), "flushed 2".into())),
        }
        faults += u32::from(node.store.fault().is_some());
    }
    assert!(faults > 0);
}
