//! The steps that every request takes, alone and together.

#![allow(missing_docs, reason = "criterion's macros make public functions")]

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use quoit::{Client, Node};
use quoit_core::storage::{Store, Table, View};
use quoit_core::{Key, Space, Value, codec};
use quoit_storage::MemoryStore;
use quoit_txn::{Op, Request};
use tokio::task::JoinSet;

const KEYS: usize = 10_000;
const VALUE: [u8; 100] = [b'v'; 100];

/// Enough to fill the batches.
const CLIENTS: usize = 64;

fn key(index: usize) -> Key {
    Space::User.key(format!("key/{:08}", index % KEYS))
}

fn codec(criterion: &mut Criterion) {
    let put =
        Request::write(vec![Op::Put { key: key(1), value: Value::Bytes(VALUE.to_vec().into()) }]);
    let (encoded, mut buffer) = (codec::encode(&put), Vec::new());
    criterion.bench_function("codec/encode a put", |bencher| {
        bencher.iter(|| {
            buffer.clear();
            codec::encode_into(black_box(&put), &mut buffer);
        });
    });
    criterion.bench_function("codec/decode a put", |bencher| {
        bencher.iter(|| codec::decode::<Request>(black_box(&encoded)).unwrap());
    });
}

fn memory_engine(criterion: &mut Criterion) {
    // A stride that shares no factor with the count visits the keys out of order.
    let keys: Vec<_> = (0..KEYS).map(|index| key(index * 7_919)).collect();
    let (mut store, mut next) = (MemoryStore::new(), keys.iter().cycle());
    let mut put = |store: &mut MemoryStore| {
        store.put(Table::Data, next.next().unwrap().to_bytes(), VALUE.to_vec().into());
    };
    (0..KEYS).for_each(|_| put(&mut store));
    criterion.bench_function("memory/put", |bencher| bencher.iter(|| put(&mut store)));
    let mut next = keys.iter().cycle();
    criterion.bench_function("memory/get", |bencher| {
        bencher.iter(|| store.get(Table::Data, next.next().unwrap().as_bytes()).unwrap());
    });
}

/// One operation from each client, through the manager, Paxos and the participant of three nodes.
fn cluster(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let nodes = runtime.block_on(Node::builder().in_memory().start_in_process(3)).unwrap();
    let mut group = criterion.benchmark_group("three nodes");
    group.throughput(Throughput::Elements(CLIENTS as u64));
    for name in ["put", "get", "add", "publish"] {
        let round = || async {
            let clients = nodes.iter().map(Node::client).cycle().take(CLIENTS).enumerate();
            let tasks: JoinSet<_> = clients.map(|(number, db)| operate(name, number, db)).collect();
            tasks.join_all().await.into_iter().collect::<quoit::Result<()>>().unwrap();
        };
        group.bench_function(name, |bencher| bencher.iter(|| runtime.block_on(round())));
    }
}

async fn operate(name: &str, number: usize, db: Client) -> quoit::Result<()> {
    let key = number.to_string();
    match name {
        "put" => db.put_bytes(&key, VALUE).await,
        "get" => db.get_value(&key).await.map(drop),
        "add" => db.add("counter", 1).await.map(drop),
        _ => db.publish_bytes(&key, VALUE).await.map(drop),
    }
}

criterion_group!(hot_paths, codec, memory_engine, cluster);
criterion_main!(hot_paths);
