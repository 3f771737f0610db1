//! Plays the script to one overlay, and keeps the score.

use std::collections::BTreeMap;
use std::time::Duration;

use quoit_core::Time;
use quoit_overlay::LookupEffort;
use quoit_sim::ring::LookupResult;
use serde::Serialize;

use super::script::{Event, Script};
use super::{DEADLINE, Scenario};
use crate::overlay::Kind;
use crate::report::Spread;

/// With no faults and no lookups. Chord fixes one finger every 30 s, and has about ten.
const WARM_UP: Duration = Duration::from_secs(400);

/// An overlay's nodes and the network between them, in virtual time.
pub(super) trait World {
    const KIND: Kind;

    /// A ring of nodes at these ascending points. Each knows its neighbours, but no finger.
    fn found(points: &[u64], scenario: &Scenario) -> Self;
    fn join(&mut self, point: u64, seeds: &[usize]);
    fn leave(&mut self, node: usize);
    fn crash(&mut self, node: usize);
    fn recover(&mut self, node: usize);
    fn lookup(&mut self, origin: usize, key: u64);
    fn run_until(&mut self, limit: Time);

    fn take_results(&mut self) -> Vec<LookupResult>;
    fn take_messages(&mut self) -> u64;
    /// Summed over all the lookups that the node was asked for.
    fn effort(&self, node: usize) -> LookupEffort;
    /// What the node believes.
    fn successors(&self, node: usize) -> Vec<usize>;
    /// The truth, in the direction of successors.
    fn live(&self) -> Vec<usize>;
    fn owner_of(&self, key: u64) -> Option<usize>;
}

#[derive(Serialize)]
pub(super) struct Run {
    #[serde(skip)]
    pub(super) kind: Kind,
    pub(super) overlay: &'static str,
    #[serde(flatten)]
    pub(super) scenario: Scenario,
    /// Without those left out.
    pub(super) lookups: usize,
    pub(super) failed_lookups: usize,
    /// Of the failed, those with no answer in time. The rest named the wrong node.
    pub(super) unanswered_lookups: usize,
    /// Because their own node crashed or left.
    pub(super) lookups_left_out: usize,
    pub(super) mean_hops: f64,
    pub(super) messages_per_node_s: f64,
    #[serde(flatten)]
    pub(super) costs: Costs,
    /// For each node, at each sample.
    pub(super) wrong_successors: Spread,
    /// Among the nodes that are live at the end.
    pub(super) keys_per_node: Spread,
    #[serde(skip)]
    pub(super) batches: Vec<Batch>,
    #[serde(skip)]
    pub(super) samples: Vec<Sample>,
}

/// Of the lookups that succeeded.
#[derive(Serialize)]
pub(super) struct Costs {
    /// The nodes on the way that answered, and the owner.
    pub(super) hops: Spread,
    pub(super) duration_s: Spread,
    pub(super) nodes_contacted: Spread,
    pub(super) timeouts: Spread,
}

pub(super) struct Batch {
    pub(super) second: usize,
    pub(super) lookups: usize,
    pub(super) failed: usize,
    pub(super) costs: Costs,
}

pub(super) struct Sample {
    pub(super) second: usize,
    pub(super) live: usize,
    pub(super) mean_wrong_successors: f64,
}

struct Success {
    hops: usize,
    duration: Duration,
    effort: LookupEffort,
}

impl Costs {
    fn of(successes: &[Success]) -> Self {
        let spread = |measure: fn(&Success) -> f64| Spread::of(successes.iter().map(measure));
        Self {
            hops: spread(|success| success.hops as f64),
            duration_s: spread(|success| success.duration.as_secs_f64()),
            nodes_contacted: spread(|success| success.effort.contacted as f64),
            timeouts: spread(|success| success.effort.timeouts as f64),
        }
    }
}

/// The lookups so far. One that is not left out has failed unless it is among the successes.
#[derive(Default)]
struct Score {
    /// By origin: when it started, and the origin's effort before.
    running: BTreeMap<usize, (Time, LookupEffort)>,
    successes: Vec<Success>,
    wrong: usize,
    left_out: usize,
    /// The second of each batch, its lookups that count, and the successes before it.
    batches: Vec<(usize, usize, usize)>,
}

impl Score {
    fn start_batch(&mut self, second: usize, lookups: usize) {
        self.running.clear();
        self.batches.push((second, lookups, self.successes.len()));
    }

    fn collect(&mut self, world: &mut impl World) {
        for LookupResult { origin, started, finished, owner, correct, .. } in world.take_results() {
            let duration = finished.since(started);
            let Some((_, before)) = self.running.remove(&origin) else { continue };
            let Some(owner) = owner.filter(|_| duration <= DEADLINE) else { continue };
            if correct {
                let after = world.effort(origin);
                let contacted = after.contacted - before.contacted;
                let effort = LookupEffort { contacted, timeouts: after.timeouts - before.timeouts };
                self.successes.push(Success { hops: owner.path.len(), duration, effort });
            } else {
                self.wrong += 1;
            }
        }
    }

    /// A lookup that was already overdue when its node stopped still counts.
    fn node_stopped(&mut self, node: usize, now: Time) {
        let running = self.running.remove(&node).filter(|(since, _)| now.since(*since) < DEADLINE);
        if let (Some(_), Some((_, lookups, _))) = (running, self.batches.last_mut()) {
            *lookups -= 1;
            self.left_out += 1;
        }
    }

    fn by_batch(&self) -> Vec<Batch> {
        let ends = self.batches.iter().skip(1).map(|batch| batch.2).chain([self.successes.len()]);
        let batch = |(&(second, lookups, start), end): (&(usize, usize, usize), usize)| Batch {
            second,
            lookups,
            failed: lookups - (end - start),
            costs: Costs::of(&self.successes[start..end]),
        };
        self.batches.iter().zip(ends).map(batch).collect()
    }
}

pub(super) fn run<W: World>(scenario: &Scenario, on_batch: impl Fn()) -> Run {
    let mut script = Script::new(scenario);
    let mut world = W::found(&script.founders, scenario);
    let time = |second: usize| Time::ZERO + WARM_UP + Duration::from_secs(second as u64);
    world.run_until(time(0));
    world.take_messages();
    let (mut score, mut samples, mut wrong) = (Score::default(), Vec::new(), Vec::new());
    for second in 1..=script.last_second() {
        world.run_until(time(second));
        score.collect(&mut world);
        for event in script.events(second) {
            if let Event::Crash(node) | Event::Leave(node) = event {
                score.node_stopped(node, time(second));
            }
            match event {
                Event::Crash(node) => world.crash(node),
                Event::Recover(node) => world.recover(node),
                Event::Leave(node) => world.leave(node),
                Event::Join { point, seeds } => world.join(point, &seeds),
                Event::Lookups(lookups) => {
                    score.start_batch(second, lookups.len());
                    for (origin, key) in lookups {
                        score.running.insert(origin, (time(second), world.effort(origin)));
                        world.lookup(origin, key);
                    }
                    on_batch();
                }
                Event::Sample => {
                    let counts = wrong_successors(&world, scenario.size.successors);
                    let mean_wrong_successors = Spread::of(counts.iter().map(|&n| n.into())).mean;
                    samples.push(Sample { second, live: counts.len(), mean_wrong_successors });
                    wrong.extend(counts);
                }
            }
        }
    }
    let node_seconds = scenario.size.nodes * script.last_second();
    let messages_per_node_s = world.take_messages() as f64 / node_seconds as f64;
    world.run_until(time(script.last_second()) + DEADLINE);
    score.collect(&mut world);

    let (batches, costs) = (score.by_batch(), Costs::of(&score.successes));
    let failed_lookups = batches.iter().map(|batch| batch.failed).sum();
    Run {
        kind: W::KIND,
        overlay: W::KIND.name(),
        scenario: *scenario,
        lookups: batches.iter().map(|batch| batch.lookups).sum(),
        failed_lookups,
        unanswered_lookups: failed_lookups - score.wrong,
        lookups_left_out: score.left_out,
        mean_hops: costs.hops.mean,
        messages_per_node_s,
        costs,
        wrong_successors: Spread::of(wrong.into_iter().map(f64::from)),
        keys_per_node: keys_per_node(&world, &script.keys),
        batches,
        samples,
    }
}

/// For each live node, how many of its true successors its list lacks. Each of them is an entry
/// that is empty, dead or too far.
fn wrong_successors(world: &impl World, list_length: usize) -> Vec<u8> {
    let live = world.live();
    let mut places = vec![None; live.iter().max().map_or(0, |last| last + 1)];
    for (place, &node) in live.iter().enumerate() {
        places[node] = Some(place);
    }
    let due = list_length.min(live.len().saturating_sub(1));
    let count = |(place, &node): (usize, &usize)| {
        let listed = world.successors(node).into_iter().filter_map(|other| *places.get(other)?);
        let distances = listed.map(|other| (other + live.len() - place) % live.len());
        (due - distances.filter(|distance| (1..=due).contains(distance)).count()) as u8
    };
    live.iter().enumerate().map(count).collect()
}

fn keys_per_node(world: &impl World, keys: &[u64]) -> Spread {
    let mut counts: BTreeMap<usize, f64> =
        world.live().into_iter().map(|node| (node, 0.0)).collect();
    for owner in keys.iter().filter_map(|&key| world.owner_of(key)) {
        *counts.entry(owner).or_default() += 1.0;
    }
    Spread::of(counts.into_values())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lookup_is_left_out_only_if_its_node_stops_in_time() {
        let mut score = Score::default();
        score.start_batch(35, 3);
        score.running.extend((0..3).map(|node| (node, (Time::ZERO, LookupEffort::default()))));
        score.node_stopped(0, Time::ZERO + DEADLINE / 2);
        score.node_stopped(1, Time::ZERO + DEADLINE);
        score.node_stopped(7, Time::ZERO);
        let batch = &score.by_batch()[0];
        assert_eq!([score.left_out, batch.lookups, batch.failed], [1, 2, 2]);
    }
}
