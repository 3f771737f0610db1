//! The sorted keys of one tree node.
//!
//! Comparing two keys follows two pointers, and neighbouring keys tend to differ only near their
//! ends. So a node skips the prefix that all its keys share and keeps the next eight bytes of each
//! as a number. A search runs over those numbers and reads whole keys only to settle a tie.

use std::cmp::Ordering;

use bytes::Bytes;

#[derive(Clone, Default)]
pub(super) struct Keys {
    keys: Vec<Bytes>,
    heads: Vec<u64>,
    /// The length of a prefix that all keys have.
    shared: usize,
}

/// The first eight bytes, padded with zeros. Unequal heads order as their keys do.
fn head(rest: &[u8]) -> u64 {
    match rest.first_chunk() {
        Some(bytes) => u64::from_be_bytes(*bytes),
        None => rest.iter().zip((0..8).rev()).map(|(&byte, at)| u64::from(byte) << (8 * at)).sum(),
    }
}

impl Keys {
    pub(super) fn as_slice(&self) -> &[Bytes] {
        &self.keys
    }

    pub(super) fn len(&self) -> usize {
        self.keys.len()
    }

    /// Where `key` is, or else where it would go.
    pub(super) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        if self.shared > 0 {
            match key[..self.shared.min(key.len())].cmp(&self.keys[0][..self.shared]) {
                Ordering::Less => return Err(0),
                Ordering::Greater => return Err(self.len()),
                Ordering::Equal => {}
            }
        }
        let wanted = head(&key[self.shared..]);
        let first = self.heads.partition_point(|&head| head < wanted);
        let ties = self.heads[first..].iter().take_while(|&&head| head == wanted).count();
        let found = self.keys[first..first + ties].binary_search_by(|tie| tie[..].cmp(key));
        found.map(|at| first + at).map_err(|at| first + at)
    }

    /// The number of keys up to and with `key`.
    pub(super) fn rank(&self, key: &[u8]) -> usize {
        self.search(key).map_or_else(|at| at, |at| at + 1)
    }

    pub(super) fn insert(&mut self, at: usize, key: Bytes) {
        let inside = 0 < at && at < self.len();
        if inside || self.keys.first().is_some_and(|any| key.starts_with(&any[..self.shared])) {
            self.heads.insert(at, head(&key[self.shared..]));
            self.keys.insert(at, key);
        } else {
            self.keys.insert(at, key);
            self.reindex();
        }
    }

    pub(super) fn remove(&mut self, at: usize) -> Bytes {
        self.heads.remove(at);
        if self.heads.is_empty() {
            self.shared = 0;
        }
        self.keys.remove(at)
    }

    pub(super) fn split_off(&mut self, at: usize) -> Self {
        let mut right = Self { keys: self.keys.split_off(at), ..Self::default() };
        right.reindex();
        self.reindex();
        // Under ascending keys the left half never grows again.
        self.keys.shrink_to_fit();
        self.heads.shrink_to_fit();
        right
    }

    pub(super) fn append(&mut self, right: Self) {
        self.keys.extend(right.keys);
        self.reindex();
    }

    fn reindex(&mut self) {
        let ends = self.keys.first().zip(self.keys.last());
        self.shared = ends.map_or(0, |(first, last)| {
            first.iter().zip(last.iter()).take_while(|(a, b)| a == b).count()
        });
        self.heads.clear();
        self.heads.extend(self.keys.iter().map(|key| head(&key[self.shared..])));
    }
}
