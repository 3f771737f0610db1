//! The workloads of `quoit bench`, on etcd.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use quoit_core::Random;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

use crate::grpc::{Etcd, KeyValue, Put};
use crate::{Measured, Result, Workload};

const KEYS: u32 = 10_000;
const VALUE: [u8; 100] = [b'v'; 100];

/// etcd allows 128 operations in a transaction.
const BATCH_KEYS: u32 = 100;

fn key(index: u32) -> String {
    format!("00000000/{index:08x}")
}

fn number(entry: &KeyValue) -> Result<i64> {
    Ok(str::from_utf8(&entry.value)?.parse()?)
}

/// Reads the keys one by one, then writes each plus its amount if none has changed.
async fn add(etcd: &mut Etcd, amounts: &[(u32, i64)]) -> Result<()> {
    loop {
        let (mut read, mut puts) = (Vec::new(), Vec::new());
        for &(index, amount) in amounts {
            let entry = etcd.get(key(index)).await?;
            puts.push(Put {
                key: key(index),
                value: (number(&entry)? + amount).to_string().into(),
            });
            read.push(entry);
        }
        if etcd.commit(&read, puts).await? {
            return Ok(());
        }
    }
}

async fn step(etcd: &mut Etcd, workload: Workload, random: &mut Random) -> Result<()> {
    let index = random.random_range(0..KEYS);
    match workload {
        Workload::Get if etcd.get(key(index)).await?.value == VALUE => Ok(()),
        Workload::Get => Err("etcd gave a wrong value".into()),
        Workload::Put => etcd.put(Put { key: key(index), value: VALUE.into() }).await,
        Workload::Transfer => {
            add(etcd, &[(index, -1), ((index + random.random_range(1..KEYS)) % KEYS, 1)]).await
        }
        Workload::Counter => add(etcd, &[(0, 1)]).await,
    }
}

pub(crate) async fn measure(
    members: &[Etcd],
    (workload, clients): (Workload, u32),
    (warm_up, seconds): (Duration, Duration),
) -> Result<Measured> {
    let mut first = members[0].clone();
    let is_numbers = matches!(workload, Workload::Transfer | Workload::Counter);
    let value = if is_numbers { b"0".to_vec() } else { VALUE.to_vec() };
    for start in (0..KEYS).step_by(BATCH_KEYS as usize) {
        let puts = (start..start + BATCH_KEYS).map(|it| Put { key: key(it), value: value.clone() });
        first.commit(&[], puts.collect()).await?;
    }

    let start = Instant::now() + warm_up;
    let client = |(number, mut etcd): (u32, Etcd)| async move {
        let (mut random, mut done) = (Random::seed_from_u64(number.into()), 0);
        let mut latencies = Histogram::<u64>::new(2)?;
        while let began = Instant::now()
            && began < start + seconds
        {
            step(&mut etcd, workload, &mut random).await?;
            done += 1;
            if (start..start + seconds).contains(&Instant::now()) {
                latencies += began.elapsed().as_micros() as u64;
            }
        }
        Result::Ok((done, latencies))
    };
    let tasks: JoinSet<_> = (0..clients).zip(members.iter().cloned().cycle()).map(client).collect();
    let (mut done, mut latencies) = (0, Histogram::<u64>::new(2)?);
    for result in tasks.join_all().await {
        let (its_done, its_latencies) = result?;
        done += its_done;
        latencies += its_latencies;
    }

    if is_numbers {
        let sum: i64 =
            first.range(key(0), key(KEYS)).await?.iter().map(number).sum::<Result<_>>()?;
        if sum != if workload == Workload::Counter { done } else { 0 } {
            return Err(format!("etcd's keys sum to {sum} after {done} operations").into());
        }
    }
    let ops_per_sec = latencies.len() as f64 / seconds.as_secs_f64();
    Ok(Measured { ops_per_sec, p50_us: latencies.value_at_quantile(0.5) as f64, errors: 0 })
}
