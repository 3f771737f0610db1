//! Snapshots of a node's tables that readers keep open. They belong to the node, so they outlast a
//! range's splits, moves and changes of leader.

use std::collections::BTreeMap;
use std::time::Duration;

use quoit_core::Time;
use quoit_core::storage::View;

/// A pin that is not read for this long is dropped.
pub const PIN_LIFE: Duration = Duration::from_secs(30);

const MOST_PINS: usize = 32_768;

quoit_core::random_id! {
    /// Names a pinned snapshot on one node.
    PinId
}

#[derive(Default)]
pub(crate) struct Pins(BTreeMap<PinId, (Box<dyn View>, Time)>);

impl Pins {
    pub(crate) fn add(&mut self, now: Time, id: PinId, view: Box<dyn View>) -> Option<PinId> {
        (self.0.len() < MOST_PINS).then(|| self.0.insert(id, (view, now))).map(|_| id)
    }

    pub(crate) fn read(&mut self, now: Time, id: PinId) -> Option<&dyn View> {
        let (view, used) = self.0.get_mut(&id)?;
        *used = now;
        Some(&**view)
    }

    pub(crate) fn expire(&mut self, now: Time) {
        self.0.retain(|_, (_, used)| now.since(*used) < PIN_LIFE);
    }
}
