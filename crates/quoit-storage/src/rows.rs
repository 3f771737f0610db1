//! The records of the data table that were read of late.
//!
//! Nearly every write first reads its key, on every replica, and a search of the backing costs
//! more than all else that a small transaction does there.

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;

/// What a row costs in memory beside its key and record.
const ROW_OVERHEAD: usize = 256;

#[derive(Clone)]
struct ByBytes;

impl Weighter<Bytes, Bytes> for ByBytes {
    fn weight(&self, key: &Bytes, record: &Bytes) -> u64 {
        (ROW_OVERHEAD + key.len() + record.len()) as u64
    }
}

/// It must be told of every write.
pub(crate) struct Rows(Cache<Bytes, Bytes, ByBytes>);

impl Rows {
    pub(crate) fn new(bytes: u64) -> Self {
        Self(Cache::with_weighter(bytes as usize / (2 * ROW_OVERHEAD), bytes, ByBytes))
    }

    pub(crate) fn get_or_load(
        &mut self,
        key: &[u8],
        load: impl FnOnce() -> Option<Bytes>,
    ) -> Option<Bytes> {
        self.0.get(key).cloned().or_else(|| {
            let record = load()?;
            self.0.insert(Bytes::copy_from_slice(key), record.clone());
            Some(record)
        })
    }

    /// Keys that nobody has read stay out, so a bulk load evicts nothing.
    pub(crate) fn written(&mut self, key: &Bytes, record: Option<&Bytes>) {
        if record.is_none_or(|record| self.0.replace(key.clone(), record.clone(), true).is_err()) {
            self.0.remove(key);
        }
    }
}
