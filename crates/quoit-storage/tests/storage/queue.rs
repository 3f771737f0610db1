//! A queue's reader does not pay again for the keys it has taken.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use quoit_core::storage::{StorageFault, Store, Table, View, Visit};
use quoit_core::{Direction, Span};
use quoit_storage::{Backing, Staged, VirtualDisk};

/// A disk that keeps an empty value for each deleted key, and counts those that scans step over.
struct Markers(VirtualDisk, Arc<AtomicUsize>);

impl View for Markers {
    fn get(&self, table: Table, key: &[u8]) -> Option<Bytes> {
        self.0.contents().get(table, key).filter(|value| !value.is_empty())
    }

    fn scan(&self, table: Table, span: &Span, direction: Direction, visit: Visit<'_>) {
        self.0.contents().scan(table, span, direction, &mut |key, value| {
            if !value.is_empty() {
                return visit(key, value);
            }
            self.1.fetch_add(1, Ordering::Relaxed);
            ControlFlow::Continue(())
        });
    }

    fn report(&self, fault: StorageFault) {
        panic!("{fault}");
    }
}

impl Backing for Markers {
    fn snapshot(&self) -> Box<dyn View> {
        unreachable!("the test takes none")
    }

    fn fault(&self) -> Option<StorageFault> {
        None
    }
}

#[test]
fn scans_step_over_each_deleted_key_of_a_queue_once() {
    for direction in [Direction::Forward, Direction::Backward] {
        let (disk, steps) = (VirtualDisk::new(), Arc::new(AtomicUsize::new(0)));
        let mut store = Staged::new(Markers(disk.clone(), steps.clone()), 0);
        let key = |number: i16| {
            let place = if direction == Direction::Forward { number } else { i16::MAX - number };
            Bytes::copy_from_slice(&place.to_be_bytes())
        };
        store.put(Table::Data, key(0), "job".into());
        for number in 0..1000 {
            let mut batch = store.take_batch().unwrap();
            batch.writes.iter_mut().for_each(|write| _ = write.value.get_or_insert_default());
            disk.write(&batch);
            store.synced(batch.id);

            let mut head = None;
            store.scan(Table::Data, &Span::ALL, direction, &mut |key, _| {
                head = Some(key.clone());
                ControlFlow::Break(())
            });
            assert_eq!(head, Some(key(number)));
            store.delete(Table::Data, key(number));
            store.put(Table::Data, key(number + 1), "job".into());
        }
        assert_eq!(steps.load(Ordering::Relaxed), 999, "{direction:?}");
    }
}
