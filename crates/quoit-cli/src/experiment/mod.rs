//! `quoit experiment`: studies of the overlay in virtual time, each of which writes a report.

mod churn;
mod overlays;
mod partition_heal;

use std::ops::RangeInclusive;
use std::path::PathBuf;

use clap::builder::TypedValueParser;
use clap::{Args, Subcommand};
use quoit_lab::Progress;

use crate::exit::{Exit, Outcome};
use crate::folder::ReportFolder;
use crate::output;
use crate::progress::Bar;

#[derive(Subcommand)]
pub(crate) enum Experiment {
    /// Cut a cluster in two and heal it while clients write, as in the Scalaris paper
    PartitionHeal(partition_heal::PartitionHeal),
    /// Look up keys in Chord and in Quoit's overlay while nodes crash, leave and join
    Churn(churn::Churn),
    /// Measure nine overlays over a sweep of sizes
    Overlays(overlays::Overlays),
}

impl Experiment {
    pub(crate) fn run(self) -> Outcome {
        match self {
            Self::PartitionHeal(command) => command.run(),
            Self::Churn(command) => command.run(),
            Self::Overlays(command) => command.run(),
        }
    }
}

/// The options that every experiment has.
#[derive(Args)]
struct Common {
    /// Decides everything that is random: the same seed gives the same files
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// The folder for report.html, summary.json and the CSV series [default: quoit-EXPERIMENT]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print summary.json in place of the table of results
    #[arg(long)]
    json: bool,
}

impl Common {
    /// Runs an experiment whose settings are valid, writes its files and prints its results.
    fn conduct(
        &self,
        name: &'static str,
        experiment: impl FnOnce(Progress) -> Result<quoit_lab::Outcome, quoit_lab::Error>,
    ) -> Outcome {
        let folder = self.out.clone().unwrap_or_else(|| format!("quoit-{name}").into());
        let (folder, bar) = (ReportFolder::create(folder)?, Bar::new(name));
        let outcome = experiment(&|done, total| bar.show(done, total))?;
        bar.finish(&format!("wrote {}", folder.write(&outcome.files)?));
        let summary =
            outcome.files.iter().find(|file| file.name == quoit_lab::report::SUMMARY_FILE);
        match summary.filter(|_| self.json) {
            Some(summary) => output::line(summary.contents.trim_end()),
            None => output::line(outcome.digest.to_string().trim_end()),
        }?;
        outcome.failure.map_or(Ok(()), |failure| Err(Exit::failed(failure)))
    }
}

/// Parses a whole number. Whatever is wrong with it, the error says what is allowed.
fn count(allowed: RangeInclusive<usize>) -> impl TypedValueParser<Value = usize> {
    move |text: &str| {
        let count = text.parse().ok().filter(|count| allowed.contains(count));
        count.ok_or(format!("must be a whole number from {} to {}", allowed.start(), allowed.end()))
    }
}

impl From<quoit_lab::Error> for Exit {
    fn from(error: quoit_lab::Error) -> Self {
        match error {
            quoit_lab::Error::OutOfRange { .. } => Self::usage(error),
            quoit_lab::Error::Report(_) | quoit_lab::Error::Broken { .. } => Self::failed(error),
        }
    }
}
