//! How far a long command has come, on stderr.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

/// A terminal gets one line that changes, and a log gets a new line now and then.
const TERMINAL_PAUSE: Duration = Duration::from_millis(200);
const LOG_PAUSE: Duration = Duration::from_secs(2);

const CLEAR_LINE: &str = "\r\x1b[K";

pub(super) struct Progress {
    shown: Instant,
    is_terminal: bool,
}

impl Progress {
    pub(super) fn start() -> Self {
        Self { shown: Instant::now(), is_terminal: io::stderr().is_terminal() }
    }

    pub(super) fn show(&mut self, state: impl Display) {
        let (pause, before, after) =
            if self.is_terminal { (TERMINAL_PAUSE, CLEAR_LINE, "") } else { (LOG_PAUSE, "", "\n") };
        if self.shown.elapsed() >= pause {
            self.shown = Instant::now();
            let _ = write!(io::stderr(), "{before}{state}{after}");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_terminal {
            let _ = write!(io::stderr(), "{CLEAR_LINE}");
        }
    }
}

/// `1 key`, or `2 keys`.
pub(super) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
