//! One node, with no others in reach.

use std::collections::VecDeque;
use std::time::Duration;

use quoit_core::storage::{StorageFault, Store};
use quoit_core::{Actor, Time};
use quoit_node::{Call, Config, Input, NodeActor, Output, Role, Start};

/// No input should keep a node's actors talking to each other for this many rounds.
const MOST_ROUNDS: usize = 100_000;

pub struct Node {
    actors: Vec<(Role, NodeActor<()>)>,
    now: Time,
    /// What it has stopped for.
    pub fault: Option<StorageFault>,
}

impl Node {
    pub fn start(store: Box<dyn Store>, config: Config) -> Result<Self, StorageFault> {
        let (address, zone, now) = ("node0:0".into(), "".into(), Time::ZERO);
        let start = Start { store, address, zone, seeds: Vec::new(), config, seed: 0, now };
        let mut node = Self { actors: quoit_node::start(start)?.actors, now, fault: None };
        node.wait(Duration::ZERO);
        Ok(node)
    }

    pub fn call(&mut self, call: Call, timeout: Duration) {
        self.feed(Input::Call { reply_to: (), call, timeout });
    }

    pub fn feed(&mut self, input: Input<()>) {
        self.run([input].into());
    }

    pub fn wait(&mut self, duration: Duration) {
        self.now += duration;
        self.run(VecDeque::new());
    }

    fn run(&mut self, mut inbox: VecDeque<Input<()>>) {
        for _ in 0..MOST_ROUNDS {
            if self.fault.is_some() {
                return;
            }
            let (mut outputs, mut has_input) = (Vec::new(), [false; Role::ALL.len()]);
            for input in inbox.drain(..) {
                let role = input.role() as usize;
                has_input[role] = true;
                self.actors[role].1.handle(self.now, input, &mut outputs);
            }
            for ((_, actor), has_input) in self.actors.iter_mut().zip(has_input) {
                if has_input || actor.wake_at() <= self.now {
                    actor.flush(self.now, &mut outputs);
                }
            }
            for output in outputs {
                match output {
                    Output::Local(input) => inbox.push_back(input),
                    Output::Stop(fault) => self.fault = Some(fault),
                    _ => {}
                }
            }
            if inbox.is_empty() {
                return;
            }
        }
        panic!("the node's actors never come to rest");
    }
}
