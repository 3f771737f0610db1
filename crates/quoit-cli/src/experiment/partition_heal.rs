//! `quoit experiment partition-heal`.

use std::time::Duration;

use clap::{Args, ValueEnum};
use quoit_lab::partition::{self, Fault, Settings};
use quoit_sim::campaign::Seeds;

use super::{Common, count};
use crate::exit::{Exit, Outcome};
use crate::units::duration;

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct PartitionHeal {
    /// The size of the cluster
    #[arg(long, value_name = "N", value_parser = count(partition::NODES))]
    #[arg(default_value_t = Settings::default().nodes)]
    nodes: usize,
    /// The least number of ranges to fill before the cut [default: one for each node]
    #[arg(long, value_name = "N", value_parser = count(partition::RANGES))]
    ranges: Option<usize>,
    /// The clients' writes, spread evenly over the run
    #[arg(long, value_name = "N", value_parser = count(partition::WRITES))]
    #[arg(default_value_t = Settings::default().writes)]
    writes: usize,
    /// The shape of the cut
    #[arg(long, value_name = "SHAPE", default_value = "contiguous")]
    cut: Cut,
    /// In place of a cut, nodes die at once, and start again at the heal
    #[arg(long, conflicts_with = "cut")]
    mass_failure: bool,
    /// The share of the nodes that is cut off or dies [default: 0.25, or 0.5 in a mass failure]
    #[arg(long, value_name = "FRACTION")]
    share: Option<f64>,
    /// When the cut begins
    #[arg(long, value_name = "TIME", value_parser = duration, default_value = "200s")]
    cut_at: Duration,
    /// When it heals [default: 200s after the cut]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    heal_at: Option<Duration>,
    /// When the run ends [default: 200s after the heal]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    end_at: Option<Duration>,
    /// During the cut, a node dies and a new one joins on each side this often
    #[arg(long, value_name = "TIME", value_parser = duration)]
    replace_every: Option<Duration>,
    /// The mean of exponential message delays [default: a local network, 0.2ms to 2ms]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    delay: Option<Duration>,
    /// Start all nodes at once, as a ring that winds round twice
    #[arg(long)]
    loopy: bool,
    /// Let nodes move to even out their data; each move is a brief ring error
    #[arg(long)]
    balance: bool,
    /// Run Quoit's overlay with no data and no clients, which is much quicker
    #[arg(long, conflicts_with_all = ["ranges", "writes", "balance"])]
    overlay_only: bool,
    /// Leave out the runs at fixed intervals
    #[arg(long)]
    no_baselines: bool,
    /// Run a range of seeds, whose end is not included, and give the worst of each figure
    #[arg(long, value_name = "FROM..TO", conflicts_with = "seed")]
    seeds: Option<Seeds>,
    #[command(flatten)]
    common: Common,
}

#[derive(Clone, Copy, ValueEnum)]
enum Cut {
    /// One arc of the ring, as in the paper
    Contiguous,
    /// Nodes from all over the ring
    Random,
    /// Two arcs, also from each other
    ThreeWay,
    /// One arc, which still hears the rest but is not heard
    OneWay,
    /// Three arcs one after another, with a heal between them
    Repeated,
}

impl PartitionHeal {
    pub(super) fn run(self) -> Outcome {
        let phase = Settings::default().cut_at;
        let heal_at = self.heal_at.unwrap_or(self.cut_at.saturating_add(phase));
        let seed = self.common.seed;
        let too_large = || Exit::usage(format!("--seed must be less than {seed}"));
        let settings = Settings {
            nodes: self.nodes,
            ranges: self.ranges,
            writes: self.writes,
            fault: match self.cut {
                _ if self.mass_failure => Fault::MassFailure,
                Cut::Contiguous => Fault::Contiguous,
                Cut::Random => Fault::Random,
                Cut::ThreeWay => Fault::ThreeWay,
                Cut::OneWay => Fault::OneWay,
                Cut::Repeated => Fault::Repeated,
            },
            share: self.share,
            cut_at: self.cut_at,
            heal_at,
            end_at: self.end_at.unwrap_or(heal_at.saturating_add(phase)),
            replace_every: self.replace_every,
            delay: self.delay,
            loopy: self.loopy,
            balance: self.balance,
            overlay_only: self.overlay_only,
            baselines: !self.no_baselines,
            seeds: match self.seeds {
                Some(Seeds(seeds)) => seeds,
                None => seed..seed.checked_add(1).ok_or_else(too_large)?,
            },
        };
        settings.validate()?;
        self.common.conduct("partition-heal", |progress| partition::run(&settings, progress))
    }
}
