//! The workloads on keys, which all clients share. Each loads, checks and removes some of them.

use std::ops::Range;

use quoit::{Error, Scan, Tx, Value, internal};
use rand::RngExt;

use super::{Miss, VALUE_BYTES, Worker, Workload};

/// The keys in one transaction of loading or cleaning up.
const BATCH_KEYS: u32 = 500;

/// The fillers of a value that was loaded, and of one that `put` wrote.
const LOADED: u8 = b'l';
const WRITTEN: u8 = b'w';

fn value(index: u32, filler: u8) -> Vec<u8> {
    let mut value = vec![filler; VALUE_BYTES];
    value[..4].copy_from_slice(&index.to_be_bytes());
    value
}

fn expect(index: u32, found: Option<&Value>, fillers: &[u8]) -> Result<(), Miss> {
    if found.is_some_and(|found| fillers.iter().any(|&it| found.as_bytes() == value(index, it))) {
        return Ok(());
    }
    Err(Miss::Wrong(format!("key {index} holds {found:?}")))
}

impl Worker {
    fn key(&self, index: u32) -> String {
        format!("{:08x}/{index:08x}", self.plan.id)
    }

    fn draw(&mut self) -> u32 {
        self.random.random_range(0..self.plan.shape.keys)
    }

    fn batches(&self) -> impl Iterator<Item = Range<u32>> + use<> {
        let (keys, stride) = (self.plan.shape.keys, (BATCH_KEYS * self.plan.clients) as usize);
        let starts = (BATCH_KEYS * self.number..keys).step_by(stride);
        starts.map(move |start| start..keys.min(start + BATCH_KEYS))
    }

    /// Runs `write` for each of this client's keys.
    async fn write_all(
        &self,
        write: impl Fn(&mut Tx, &str, u32) -> quoit::Result<()> + Copy,
    ) -> Result<(), Miss> {
        for batch in self.batches() {
            let all = async move |tx: &mut Tx| {
                batch.into_iter().try_for_each(|it| write(tx, &self.key(it), it))
            };
            self.db.transact(all).await?;
        }
        Ok(())
    }

    pub(super) async fn load_keys(&self) -> Result<(), Miss> {
        if self.plan.workload == Workload::Transfer {
            return self.write_all(|tx, key, _| tx.put(key, &0)).await;
        }
        self.write_all(|tx, key, index| tx.put_bytes(key, value(index, LOADED))).await
    }

    pub(super) async fn delete_keys(&self) -> Result<(), Miss> {
        self.write_all(|tx, key, _| tx.delete(key)).await
    }

    /// Visits each of this client's keys.
    async fn read_all(
        &self,
        mut visit: impl FnMut(u32, &Value) -> Result<(), Miss>,
    ) -> Result<(), Miss> {
        for batch in self.batches() {
            let (first, past) = (self.key(batch.start), self.key(batch.end));
            let page = self.db.scan(Scan::range(&*first..&*past).limit(batch.len())).await?;
            if page.entries.len() != batch.len() {
                return Err(Miss::Wrong(format!("keys {batch:?} are only {}", page.entries.len())));
            }
            batch.zip(&page.entries).try_for_each(|(index, (_, value))| visit(index, value))?;
        }
        Ok(())
    }

    pub(super) async fn get(&mut self) -> Result<(), Miss> {
        let index = self.draw();
        expect(index, self.db.get_value(&self.key(index)).await?.as_ref(), &[LOADED])
    }

    pub(super) async fn put(&mut self) -> Result<(), Miss> {
        let index = self.draw();
        self.db.put_bytes(&self.key(index), value(index, WRITTEN)).await?;
        self.last = Some(index);
        Ok(())
    }

    pub(super) async fn check_values(&self) -> Result<(), Miss> {
        if let Some(index) = self.last {
            expect(index, self.db.get_value(&self.key(index)).await?.as_ref(), &[WRITTEN])?;
        }
        self.read_all(|index, value| expect(index, Some(value), &[LOADED, WRITTEN])).await
    }

    pub(super) async fn transfer(&mut self) -> Result<u32, Miss> {
        let (from, keys) = (self.draw(), self.plan.shape.keys);
        let to = (from + self.random.random_range(1..keys)) % keys;
        let (from, to) = (self.key(from), self.key(to));
        let transfer = async move |tx: &mut Tx| {
            let (Some(had), Some(got)) = (tx.get::<i64>(&from).await?, tx.get::<i64>(&to).await?)
            else {
                return Err(Miss::Wrong(format!("{from} or {to} is missing")));
            };
            tx.put(&from, &(had - 1))?;
            tx.put(&to, &(got + 1))?;
            Ok(internal::conflicts(tx))
        };
        self.db.transact(transfer).await
    }

    pub(super) async fn sum_balances(&self) -> Result<i64, Miss> {
        let mut sum = 0;
        self.read_all(|_, balance| Ok(balance.parse::<i64>().map(|it| sum += it)?)).await?;
        Ok(sum)
    }

    pub(super) async fn count(&self) -> Result<u32, Miss> {
        let key = self.key(0);
        if !self.plan.shape.read_then_write {
            return Ok(self.db.add(&key, 1).await.map(|_| 0)?);
        }
        let increment = async move |tx: &mut Tx| {
            let count: i64 = tx.get(&key).await?.unwrap_or(0);
            tx.put(&key, &(count + 1))?;
            Ok::<_, Error>(internal::conflicts(tx))
        };
        Ok(self.db.transact(increment).await?)
    }

    pub(super) async fn read_counter(&self) -> Result<i64, Miss> {
        Ok(if self.number == 0 { self.db.get(&self.key(0)).await?.unwrap_or(0) } else { 0 })
    }

    pub(super) async fn delete_counter(&self) -> Result<(), Miss> {
        if self.number == 0 {
            self.db.delete(&self.key(0)).await?;
        }
        Ok(())
    }
}
