//! How far a long command has got.

use std::io::IsTerminal;

use indicatif::{ProgressBar, ProgressStyle};

use super::output::note;

/// A bar at a terminal. Elsewhere, such as in a log, a line for each 100,000 rows.
pub(super) struct Progress {
    bar: ProgressBar,
    verb: &'static str,
}

impl Progress {
    pub(super) fn new(verb: &'static str, total: Option<usize>) -> Self {
        let (bar, template) = match total {
            Some(total) => (ProgressBar::new(total as u64), "{msg} {wide_bar} {human_pos} of {human_len} rows"),
            None => (ProgressBar::no_length(), "{msg} {human_pos} rows"),
        };
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        Self { bar: bar.with_style(style).with_message(verb), verb }
    }

    pub(super) fn finish(&self) {
        self.bar.finish_and_clear();
    }

    pub(super) fn advance(&self, rows: usize) {
        let before = self.bar.position();
        self.bar.inc(rows as u64);
        if self.bar.position() / 100_000 > before / 100_000 && !std::io::stderr().is_terminal() {
            note!("{} {} rows", self.verb, self.bar.position());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.finish();
    }
}
