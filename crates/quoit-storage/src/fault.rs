//! The first error of an engine.

use std::sync::{Arc, OnceLock};

use quoit_core::storage::StorageFault;

/// Keeps the first fault reported to it or to any of its clones.
#[derive(Clone, Debug, Default)]
pub(crate) struct FirstFault(Arc<OnceLock<StorageFault>>);

impl FirstFault {
    /// Returns the fault that is kept, which may be an earlier one.
    pub(crate) fn report(&self, fault: StorageFault) -> &StorageFault {
        self.0.get_or_init(|| fault)
    }

    pub(crate) fn get(&self) -> Option<StorageFault> {
        self.0.get().cloned()
    }
}
