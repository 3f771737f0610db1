//! Every engine against a plain map, under seeded writes, snapshots, partial syncs and crashes.

use std::collections::{BTreeMap, VecDeque};
use std::ops::ControlFlow;

use bytes::Bytes;
use quoit_core::storage::{Batch, BatchId, StorageFault, Store, Table, View};
use quoit_core::{Direction, Key, Span};
use quoit_storage::{MemoryStore, VirtualDisk};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

pub(crate) type Model = BTreeMap<(Table, Bytes), Bytes>;

/// What a host does for an engine.
pub(crate) trait Host {
    fn open(&mut self) -> Box<dyn Store>;
    fn write(&mut self, batches: &[Batch]);
}

struct InMemory;

impl Host for InMemory {
    fn open(&mut self) -> Box<dyn Store> {
        Box::new(MemoryStore::new())
    }

    fn write(&mut self, batches: &[Batch]) {
        assert_eq!(batches, []);
    }
}

impl Host for VirtualDisk {
    fn open(&mut self) -> Box<dyn Store> {
        Box::new(VirtualDisk::open(self))
    }

    fn write(&mut self, batches: &[Batch]) {
        batches.iter().for_each(|batch| VirtualDisk::write(self, batch));
    }
}

fn key(rng: &mut ChaCha8Rng) -> Bytes {
    (0..rng.random_range(0..5)).map(|_| [0, 1, b'k', 0xff][rng.random_range(0..4)]).collect()
}

fn table(rng: &mut ChaCha8Rng) -> Table {
    if rng.random_bool(0.5) { Table::Data } else { Table::ALL[rng.random_range(0..5)] }
}

fn assert_reads_match(view: &dyn View, model: &Model, rng: &mut ChaCha8Rng) {
    let (table, wanted) = (table(rng), key(rng));
    assert_eq!(view.get(table, &wanted).as_ref(), model.get(&(table, wanted)));

    let span = match rng.random_range(0..4) {
        // A few spans come up again and again, as a queue's does.
        0 => Span::ALL,
        1 => Span::prefixed(vec![b'k', 1].into()),
        _ => Span { start: key(rng).into(), end: rng.random_bool(0.7).then(|| key(rng).into()) },
    };
    let inside = |((of, key), _): &(&(Table, Bytes), _)| {
        *of == table && span.contains(&Key::from(key.clone()))
    };
    let mut expected: Vec<_> =
        model.iter().filter(inside).map(|((_, key), value)| (key.clone(), value.clone())).collect();
    let direction = if rng.random() { Direction::Forward } else { Direction::Backward };
    if direction == Direction::Backward {
        expected.reverse();
    }
    let limit = [1, 3, usize::MAX][rng.random_range(0..3)];
    expected.truncate(limit);

    let mut found = Vec::new();
    view.scan(table, &span, direction, &mut |key, value| {
        assert_eq!(view.get(table, key).as_ref(), Some(value));
        found.push((key.clone(), value.clone()));
        if found.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    assert_eq!(found, expected, "{table:?} {span:?} {direction:?}");
}

pub(crate) fn contents(view: &dyn View) -> Model {
    let of = |table| view.entries(table, &Span::ALL).into_iter().map(move |(k, v)| ((table, k), v));
    Table::ALL.into_iter().flat_map(of).collect()
}

/// Runs a store from its start to a crash. `durable` follows what has reached the disk.
fn one_life(host: &mut dyn Host, durable: &mut Model, rng: &mut ChaCha8Rng) {
    let mut store = host.open();
    assert_eq!(contents(store.view()), *durable);
    let mut model = durable.clone();
    let mut taken = VecDeque::new();
    let mut written = BatchId(0);
    let mut snapshots = Vec::new();
    for _ in 0..rng.random_range(0..1500) {
        let (table, key) = (table(rng), key(rng));
        match rng.random_range(0..100) {
            0..45 => {
                let value = Bytes::from(vec![rng.random(); rng.random_range(0..300)]);
                store.put(table, key.clone(), value.clone());
                model.insert((table, key), value);
            }
            45..65 => {
                store.delete(table, key.clone());
                model.remove(&(table, key));
            }
            65..70 => taken.extend(store.take_batch().map(|batch| (batch, model.clone()))),
            70..73 => {
                let count = rng.random_range(0..=taken.len());
                let (batches, mut states): (Vec<_>, Vec<_>) = taken.drain(..count).unzip();
                host.write(&batches);
                if let Some((last, state)) = batches.last().zip(states.pop()) {
                    (written, *durable) = (last.id, state);
                }
            }
            73..76 => store.synced(BatchId(written.0.saturating_sub(rng.random_range(0..2)))),
            76 => snapshots.push((store.snapshot(), model.clone())),
            77..85 if !snapshots.is_empty() => {
                let (snapshot, then) = &snapshots[rng.random_range(0..snapshots.len())];
                assert_reads_match(&**snapshot, then, rng);
            }
            _ => assert_reads_match(store.view(), &model, rng),
        }
    }
    assert_eq!(contents(store.view()), model);
    snapshots.iter().for_each(|(snapshot, then)| assert_eq!(contents(&**snapshot), *then));
    assert_eq!(store.fault(), None);
}

pub(crate) fn check(host: &mut dyn Host, seed: u64) {
    println!("seed {seed}");
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let mut durable = Model::new();
    (0..4).for_each(|_| one_life(host, &mut durable, rng));
}

#[test]
fn the_memory_engine_matches_the_model() {
    (0..20).for_each(|seed| check(&mut InMemory, seed));
}

#[test]
fn the_virtual_disk_matches_the_model() {
    (0..40).for_each(|seed| check(&mut VirtualDisk::new(), seed));
}

#[test]
fn a_batch_holds_only_the_last_write_to_a_key_and_is_forgotten_once_synced() {
    let disk = VirtualDisk::new();
    let mut store = disk.open();
    store.put(Table::Data, "hot".into(), "0".into());
    let one_write = store.unsynced_bytes();
    store.delete(Table::Data, "hot".into());
    store.put(Table::Data, "hot".into(), "1".into());
    assert_eq!(store.unsynced_bytes(), one_write);

    let batch = store.take_batch().unwrap();
    assert_eq!((batch.id, batch.writes.len()), (BatchId(1), 1));
    assert_eq!((store.take_batch(), store.unsynced_bytes()), (None, one_write));

    // The disk never got the batch, so the key can only be read from memory.
    store.synced(batch.id);
    assert_eq!((store.get(Table::Data, b"hot"), store.unsynced_bytes()), (None, 0));
}

pub(crate) fn assert_first_fault_is_shared(store: &dyn Store) {
    store.snapshot().report(StorageFault("first".into()));
    store.report(StorageFault("second".into()));
    assert_eq!(store.fault(), Some(StorageFault("first".into())));
}

#[test]
fn the_first_fault_is_shared_with_snapshots_but_not_with_the_next_start() {
    let (memory, disk) = (MemoryStore::new(), VirtualDisk::new());
    assert_first_fault_is_shared(&memory);
    assert_first_fault_is_shared(&disk.open());
    assert_eq!((memory.clone().fault(), disk.open().fault()), (None, None));
}
