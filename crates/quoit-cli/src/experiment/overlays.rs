//! `quoit experiment overlays`.

use clap::Args;
use quoit_lab::comparison::{self, Settings};

use super::{Common, count};
use crate::exit::Outcome;

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Overlays {
    /// The largest network; the sweep also has powers of two below it
    #[arg(long, value_name = "N", value_parser = count(comparison::NODES))]
    #[arg(default_value_t = Settings::default().nodes)]
    nodes: usize,
    #[command(flatten)]
    common: Common,
}

impl Overlays {
    pub(super) fn run(self) -> Outcome {
        let settings = Settings { nodes: self.nodes, seed: self.common.seed };
        self.common.conduct("overlays", |progress| comparison::run(settings, progress))
    }
}
