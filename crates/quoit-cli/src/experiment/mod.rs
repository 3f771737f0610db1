//! `quoit experiment`: studies of the overlay in virtual time, each of which writes a report.

mod churn;
mod overlays;
mod progress;

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::builder::TypedValueParser;
use clap::{Args, Subcommand};
use quoit_lab::Progress;

use self::progress::Bar;
use crate::exit::{Exit, Outcome};
use crate::output;

#[derive(Subcommand)]
pub(crate) enum Experiment {
    /// Look up keys in Chord and in Quoit's overlay while nodes crash, leave and join
    Churn(churn::Churn),
    /// Measure nine overlays over a sweep of sizes
    Overlays(overlays::Overlays),
}

impl Experiment {
    pub(crate) fn run(self) -> Outcome {
        match self {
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
        let report = folder.join(quoit_lab::report::PAGE_FILE);
        // A folder that cannot be written should not cost a whole run.
        fs::create_dir_all(&folder).map_err(|cause| cannot_write(&folder, &cause))?;
        check_writable(&report).map_err(|cause| cannot_write(&report, &cause))?;

        let bar = Bar::new(name);
        let outcome = experiment(&|done, total| bar.show(done, total))?;
        for file in &outcome.files {
            let path = folder.join(&file.name);
            fs::write(&path, &file.contents).map_err(|cause| cannot_write(&path, &cause))?;
        }
        bar.finish(&format!("wrote {}", shown(&report)));
        let summary =
            outcome.files.iter().find(|file| file.name == quoit_lab::report::SUMMARY_FILE);
        match summary.filter(|_| self.json) {
            Some(summary) => output::line(summary.contents.trim_end()),
            None => output::line(outcome.digest.to_string().trim_end()),
        }
    }
}

/// Parses a whole number. Whatever is wrong with it, the error says what is allowed.
fn count(allowed: RangeInclusive<usize>) -> impl TypedValueParser<Value = usize> {
    move |text: &str| {
        let count = text.parse().ok().filter(|count| allowed.contains(count));
        count.ok_or(format!("must be a whole number from {} to {}", allowed.start(), allowed.end()))
    }
}

/// Leaves an earlier report as it is, and no empty one behind.
fn check_writable(path: &Path) -> io::Result<()> {
    match fs::File::create_new(path) {
        Ok(_) => fs::remove_file(path),
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {
            fs::File::options().append(true).open(path).map(drop)
        }
        Err(cause) => Err(cause),
    }
}

fn cannot_write(path: &Path, cause: &io::Error) -> Exit {
    Exit::failed(format!("cannot write to {}: {cause}", shown(path)))
}

fn shown(path: &Path) -> String {
    output::printable(&path.to_string_lossy()).into_owned()
}

impl From<quoit_lab::Error> for Exit {
    fn from(error: quoit_lab::Error) -> Self {
        match error {
            quoit_lab::Error::OutOfRange { .. } => Self::usage(error),
            quoit_lab::Error::Report(_) => Self::failed(error),
        }
    }
}
