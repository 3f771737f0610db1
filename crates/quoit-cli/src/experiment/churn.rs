//! `quoit experiment churn`.

use clap::{Args, ValueEnum};
use quoit_lab::churn::{self, Settings};

use super::{Common, count};
use crate::exit::{Exit, Outcome};

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Churn {
    /// The size of the ring [default: 1000]
    #[arg(long, value_name = "N", value_parser = count(churn::NODES))]
    nodes: Option<usize>,
    /// Each node's chance of a crash every 60 s [default: 0.05,0.1,0.2,0.3, or 0.05 in a sweep]
    #[arg(long, value_name = "P,..", value_delimiter = ',')]
    crash_probability: Vec<f64>,
    /// The keys to look up [default: the study's for the size, 1500 at 1000 nodes]
    #[arg(long, value_name = "N", value_parser = count(churn::KEYS))]
    keys: Option<usize>,
    /// The length of a successor list [default: the study's for the size, 20 at 1000 nodes]
    #[arg(long, value_name = "N", value_parser = count(churn::SUCCESSORS))]
    successors: Option<usize>,
    /// The batches of lookups, 35 s apart
    #[arg(long, value_name = "N", value_parser = count(churn::BATCHES))]
    #[arg(default_value_t = Settings::default().batches)]
    batches: usize,
    /// Let all lookups of a batch ask for the same key
    #[arg(long)]
    single_key: bool,
    /// Repeat one of the study's sweeps
    #[arg(long, value_name = "OVER")]
    sweep: Option<Sweep>,
    /// How often Quoit's overlay gossips
    #[arg(long, value_name = "WHOSE", default_value = "paper")]
    timers: Timers,
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy, ValueEnum)]
enum Sweep {
    /// 25, 50, 500 and 1000 nodes
    Nodes,
    /// 1000, 2000, 3000 and 4000 keys
    Keys,
}

#[derive(Clone, Copy, ValueEnum)]
enum Timers {
    /// As in the Scalaris paper
    Paper,
    /// As a Quoit node does: more often, which takes longer to simulate
    Store,
}

impl Churn {
    pub(super) fn run(self) -> Outcome {
        let sweep = match (self.sweep, self.nodes, self.keys) {
            (Some(Sweep::Nodes), Some(_), _) => return Err(swept_and_fixed("nodes")),
            (Some(Sweep::Keys), _, Some(_)) => return Err(swept_and_fixed("keys")),
            (Some(Sweep::Nodes), ..) => Some(churn::Sweep::Sizes),
            (Some(Sweep::Keys), ..) => Some(churn::Sweep::Keys),
            (None, ..) => None,
        };
        let settings = Settings {
            nodes: self.nodes.unwrap_or(Settings::default().nodes),
            keys: self.keys,
            successors: self.successors,
            crash_probabilities: self.crash_probability,
            batches: self.batches,
            single_key: self.single_key,
            sweep,
            timers: match self.timers {
                Timers::Paper => churn::Timers::Paper,
                Timers::Store => churn::Timers::Store,
            },
            seed: self.common.seed,
        };
        settings.validate()?;
        self.common.conduct("churn", |progress| churn::run(&settings, progress))
    }
}

fn swept_and_fixed(what: &str) -> Exit {
    Exit::usage(format!("--sweep {what} chooses the number of {what}, so leave out --{what}"))
}
