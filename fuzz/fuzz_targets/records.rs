//! What a disk holds: a node starts from a store with some records changed, and `recover` reads it.
//!
//! The engine's checksums would refuse all such damage. This is the line of defence behind them.

#![no_main]

use std::time::Duration;

use bytes::Bytes;
use quoit_core::storage::{Store, Table};
use quoit_core::{Key, NodeId, Random, Space, Span, codec};
use quoit_fuzz::{Node, Scene, input, parts, scenes, write_seeds};
use quoit_node::{Call, Identity};
use quoit_pubsub::{Request, Topic};
use quoit_replication::Salvage;
use quoit_txn::Remains;
use rand::{RngExt, SeedableRng};

const SECOND: Duration = Duration::from_secs(1);

/// Each part picks a record by its table and number, and says what to do with it: which stretch of
/// its value or its key to replace by the part's last bytes. So a short input reaches any record.
fn store(scene: &Scene, changes: &[u8]) -> Box<dyn Store> {
    let mut store = scene.store();
    for part in parts(changes) {
        let &[table, number, action, start, length, ref new @ ..] = part else { continue };
        let table = Table::ALL[usize::from(table) % Table::ALL.len()];
        let records = scene.records.iter().filter(|record| record.0 == table);
        let Some((_, key, value)) = records.cycle().nth(number.into()) else { continue };
        let edit = |old: &Bytes| {
            let (before, rest) = old.split_at(usize::from(start) % (old.len() + 1));
            Bytes::from([before, new, rest.get(length.into()..).unwrap_or_default()].concat())
        };
        match action % 8 {
            0 => store.delete(table, key.clone()),
            1 => store.put(table, edit(key), value.clone()),
            _ => store.put(table, key.clone(), edit(value)),
        }
    }
    store
}

fn serve(scene: &Scene, mut node: Node) {
    node.wait(SECOND);
    let keys = scene.records.iter().map(|(_, key, _)| Key::from(key.clone()));
    let topic = |key: Key| Topic::new(Space::User, key.family()?.0).ok();
    let mut topics: Vec<_> = keys.filter_map(topic).collect();
    topics.dedup();
    for topic in topics {
        node.call(Call::Topics(Request::Inspect(topic.clone())), SECOND);
        let message = quoit_sim::workload::json(&0);
        node.call(Call::Topics(Request::Publish { topic, message, stamp: None }), SECOND);
    }
    scene.calls.iter().take(20).for_each(|call| node.call(call.clone(), SECOND));
    [1, 20].into_iter().for_each(|seconds| node.wait(seconds * SECOND));
}

fn recover(store: Box<dyn Store>) {
    let id = Identity::load(store.view()).map_or(NodeId(0), |identity| identity.node);
    let remains = Remains::settle(Salvage::of(vec![(id, store)]));
    remains.page(&Span::ALL);
}

fn run(input: &[u8]) {
    let Some((&choice, changes)) = input.split_first() else { return };
    let scene = &scenes()[usize::from(choice) % scenes().len()];
    if let Ok(node) = Node::start(store(scene, changes), scene.config.clone()) {
        serve(scene, node);
    }
    recover(store(scene, changes));
}

/// Integers of one byte become other small ones, and the largest there is.
fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let mut random = Random::seed_from_u64(0);
    let mut part = move || {
        let [table, number, action, start] = random.random();
        let new = if random.random() {
            vec![random.random_range(0..9)]
        } else {
            codec::encode(&u64::MAX)
        };
        [vec![table, number, action, start, 1], new].concat()
    };
    (0..1_000).map(move |choice| input(choice % scenes().len(), &[part()]))
}

libfuzzer_sys::fuzz_target!(init: write_seeds("records", seeds()), |input: &[u8]| run(input));
