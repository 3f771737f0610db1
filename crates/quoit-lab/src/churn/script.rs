//! What happens to the nodes and when, decided before either overlay runs.
//!
//! The study's three clocks all start at zero, so a batch of lookups sometimes starts at the very
//! moment that nodes crash or recover. Nodes are named by index, in the order they start.

use quoit_core::Random;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::Scenario;

/// All in seconds.
pub(super) const CRASH_PERIOD: usize = 60;
pub(super) const RECOVERY_AFTER: usize = 25;
/// A round's nodes leave one a second. Then, after a pause, as many join at once.
pub(super) const ROUND_PERIOD: usize = 50;
const JOIN_PAUSE: usize = 20;
pub(super) const BATCH_PERIOD: usize = 35;
/// Shares no factor with the other periods, so that samples meet every phase of them.
const SAMPLE_PERIOD: usize = 7;

/// The members that a joiner is told of, in case the first goes away.
const SEEDS: usize = 3;

pub(super) enum Event {
    Crash(usize),
    Recover(usize),
    Leave(usize),
    Join {
        point: u64,
        seeds: Vec<usize>,
    },
    /// Each from a node of its own, for a key.
    Lookups(Vec<(usize, u64)>),
    /// Time to look at the successor lists.
    Sample,
}

pub(super) struct Script {
    /// The points of the first nodes, in ascending order.
    pub(super) founders: Vec<u64>,
    pub(super) keys: Vec<u64>,
    scenario: Scenario,
    live: Vec<usize>,
    crashed: Vec<usize>,
    started: usize,
    /// The nodes that have left and are yet to be replaced.
    vacancies: usize,
    random: Random,
}

impl Script {
    pub(super) fn new(scenario: &Scenario) -> Self {
        let mut random = Random::seed_from_u64(scenario.seed);
        let nodes = scenario.size.nodes;
        let mut founders: Vec<u64> = (0..nodes).map(|_| random.random()).collect();
        founders.sort_unstable();
        Self {
            founders,
            keys: (0..scenario.size.keys).map(|_| random.random()).collect(),
            scenario: *scenario,
            live: (0..nodes).collect(),
            crashed: Vec::new(),
            started: nodes,
            vacancies: 0,
            random,
        }
    }

    /// The second of the last batch. The first second is 1.
    pub(super) fn last_second(&self) -> usize {
        self.scenario.batches * BATCH_PERIOD
    }

    /// What happens at the start of this second. Call it for each second in turn.
    pub(super) fn events(&mut self, second: usize) -> Vec<Event> {
        let mut events = Vec::new();
        if second % CRASH_PERIOD == RECOVERY_AFTER {
            events.extend(self.crashed.iter().copied().map(Event::Recover));
            self.live.append(&mut self.crashed);
        }
        if second.is_multiple_of(CRASH_PERIOD) {
            let crashes = |_: &mut usize| self.random.random_bool(self.scenario.crash_probability);
            self.crashed = self.live.extract_if(.., crashes).collect();
            events.extend(self.crashed.iter().copied().map(Event::Crash));
        }
        let (changes, phase) = (self.scenario.size.changes_per_round, second % ROUND_PERIOD);
        if second >= ROUND_PERIOD && phase < changes && self.live.len() > 1 {
            let leaver = self.random.random_range(0..self.live.len());
            events.push(Event::Leave(self.live.swap_remove(leaver)));
            self.vacancies += 1;
        }
        if phase == changes - 1 + JOIN_PAUSE && !self.live.is_empty() {
            events.extend(self.joins());
        }
        if second.is_multiple_of(BATCH_PERIOD) {
            events.push(self.lookups());
        }
        if second.is_multiple_of(SAMPLE_PERIOD) {
            events.push(Event::Sample);
        }
        events
    }

    fn joins(&mut self) -> Vec<Event> {
        let join = |_| Event::Join {
            point: self.random.random(),
            seeds: self.live.sample(&mut self.random, SEEDS).copied().collect(),
        };
        let joins: Vec<Event> = (0..std::mem::take(&mut self.vacancies)).map(join).collect();
        self.live.extend((self.started..).take(joins.len()));
        self.started += joins.len();
        joins
    }

    fn lookups(&mut self) -> Event {
        let origins = self.live.sample(&mut self.random, self.scenario.size.lookups_per_batch);
        let mut any_key = || self.keys[self.random.random_range(0..self.keys.len())];
        let single = self.scenario.single_key.then(&mut any_key);
        Event::Lookups(
            origins.map(|&origin| (origin, single.unwrap_or_else(&mut any_key))).collect(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::super::Settings;
    use super::*;

    #[test]
    fn the_default_script_has_the_studys_rates() {
        let mut script = Script::new(&Settings::default().scenarios()[3]);
        let [mut crashes, mut recoveries, mut leaves, mut joins, mut lookups] = [0; 5];
        for second in 1..=script.last_second() {
            for event in script.events(second) {
                match event {
                    Event::Crash(_) => crashes += 1,
                    Event::Recover(_) => recoveries += 1,
                    Event::Leave(_) => leaves += 1,
                    Event::Join { .. } => joins += 1,
                    Event::Lookups(batch) => lookups += batch.len(),
                    Event::Sample => {}
                }
            }
        }
        // 4,900 s hold 81 rounds of crashes, and 97 whole rounds of leaves and joins.
        assert!((23_500..24_900).contains(&crashes), "{crashes}");
        assert_eq!([recoveries, leaves, joins, lookups], [crashes, 971, 970, 70_000]);
    }

    #[test]
    fn in_single_key_mode_a_batch_has_one_key() {
        let settings = Settings { single_key: true, ..Settings::default() };
        let Event::Lookups(batch) = Script::new(&settings.scenarios()[0]).lookups() else {
            panic!()
        };
        assert_eq!(batch.iter().filter(|(_, key)| *key == batch[0].1).count(), 500);
    }
}
