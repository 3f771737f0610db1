//! Logs on stderr.

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::exit::{Exit, Outcome};

/// Logs what `RUST_LOG` asks for, or else what `default` does.
pub(crate) fn start(default: &str) -> Outcome {
    let asked = std::env::var("RUST_LOG").ok().filter(|filter| !filter.trim().is_empty());
    let filter = asked.as_deref().unwrap_or(default);
    let targets: Targets = filter
        .parse()
        .map_err(|cause| Exit::usage(format!("RUST_LOG={filter:?} is not a filter: {cause}")))?;
    // Reporting that stderr is closed would panic.
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(targets).init();
    Ok(())
}
