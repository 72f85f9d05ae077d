//! Progress bars. They are drawn only when standard error is a terminal.

use std::{ops::Deref, time::Duration};

use indicatif::{ProgressBar, ProgressStyle, WeakProgressBar};
use parking_lot::Mutex;

static SHOWN: Mutex<Option<WeakProgressBar>> = Mutex::new(None);

/// The one bar on the screen, which is cleared when this is dropped.
pub struct Progress(ProgressBar);

impl Progress {
    /// Counts bytes, towards `total` if that is known.
    pub fn bytes(doing: &str, total: Option<u64>) -> Self {
        match total {
            Some(_) => Self::show(
                "{msg} [{wide_bar}] {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
                doing,
                total,
            ),
            None => Self::show("{spinner} {msg} {bytes}, {bytes_per_sec}", doing, None),
        }
    }

    /// Counts things towards `total`.
    pub fn items(doing: &str, total: u64) -> Self {
        let template = "{msg} [{wide_bar}] {human_pos}/{human_len}, {eta} left";
        Self::show(template, doing, Some(total))
    }

    /// Shows that something of unknown length is going on.
    pub fn waiting(doing: &str) -> Self {
        Self::show("{spinner} {msg} {elapsed}", doing, None)
    }

    fn show(template: &str, doing: &str, total: Option<u64>) -> Self {
        let style = ProgressStyle::with_template(template).expect("the templates are constants");
        let bar = total
            .map_or_else(ProgressBar::no_length, ProgressBar::new)
            .with_style(style.progress_chars("=> "))
            .with_message(super::output::printable(doing));
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(125));
            *SHOWN.lock() = Some(bar.downgrade());
        }
        Self(bar)
    }
}

impl Deref for Progress {
    type Target = ProgressBar;

    fn deref(&self) -> &ProgressBar {
        &self.0
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

/// Runs `print` with the bar out of its way.
pub(super) fn suspended<T>(print: impl FnOnce() -> T) -> T {
    let shown = SHOWN.lock().as_ref().and_then(WeakProgressBar::upgrade);
    match shown {
        Some(bar) => bar.suspend(print),
        None => print(),
    }
}
