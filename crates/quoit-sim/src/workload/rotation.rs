//! A few keys in use at a time, each retired after a while, so that checking stays cheap.

use std::sync::Mutex;

use quoit_core::{Key, Random};
use rand::RngExt;

use crate::lock;

/// Names a key: one of the lanes, which spread over the key space, and a turn in that lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct KeyId {
    pub(super) lane: u32,
    pub(super) turn: u32,
}

impl KeyId {
    pub(super) fn key(self, prefix: &str) -> Key {
        super::key(format!("{prefix}{}/{}", self.lane, self.turn))
    }
}

pub(super) struct Rotation {
    /// How worn each lane is. Its turn is that divided by `life`.
    lanes: Mutex<Vec<u32>>,
    life: u32,
}

impl Rotation {
    pub(super) fn new(lanes: u32, life: u32) -> Self {
        Self { lanes: Mutex::new(vec![0; lanes.max(1) as usize]), life }
    }

    /// A key in use, which is worn a little by this.
    pub(super) fn pick(&self, random: &mut Random) -> KeyId {
        let mut lanes = lock(&self.lanes);
        let lane = random.random_range(0..lanes.len() as u32);
        let wear = &mut lanes[lane as usize];
        *wear += 1;
        KeyId { lane, turn: (*wear - 1) / self.life }
    }

    /// Brings the end of a key's use nearer by one `part` of its life.
    pub(super) fn wear(&self, id: KeyId, part: u32) {
        let wear = &mut lock(&self.lanes)[id.lane as usize];
        *wear = (*wear).max((*wear + self.life / part).min((id.turn + 1) * self.life));
    }

    /// Every key that may have been picked.
    pub(super) fn all(&self) -> Vec<KeyId> {
        let turns = |(lane, wear): (u32, &u32)| {
            (0..wear.div_ceil(self.life)).map(move |turn| KeyId { lane, turn })
        };
        (0..).zip(lock(&self.lanes).iter()).flat_map(turns).collect()
    }
}
