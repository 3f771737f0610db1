//! Progress on stderr: a bar on a terminal, and elsewhere a line for each tenth.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub(crate) struct Bar {
    name: &'static str,
    bar: ProgressBar,
    /// The furthest that any thread has reported.
    percent: AtomicU64,
}

impl Bar {
    pub(crate) fn new(name: &'static str) -> Self {
        let style = ProgressStyle::with_template("{prefix} {wide_bar} {percent:>3}% {elapsed}");
        let bar = ProgressBar::new(100)
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
            .with_prefix(name)
            .with_finish(ProgressFinish::AndClear);
        let this = Self { name, bar, percent: AtomicU64::new(0) };
        if this.bar.is_hidden() {
            this.line("0%");
        }
        this
    }

    pub(crate) fn show(&self, done: u64, total: u64) {
        let percent = done * 100 / total.max(1);
        let before = self.percent.fetch_max(percent, Ordering::Relaxed);
        self.bar.set_position(percent.max(before));
        if self.bar.is_hidden() && percent / 10 > before / 10 {
            self.line(&format!("{percent}%"));
        }
    }

    pub(crate) fn finish(self, message: &str) {
        self.bar.finish_and_clear();
        self.line(message);
    }

    fn line(&self, text: &str) {
        // A closed stderr is no reason to lose a run.
        let _ = writeln!(io::stderr(), "{}: {text}", self.name);
    }
}
