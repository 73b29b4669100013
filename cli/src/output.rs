//! Writing to a terminal: outside text is escaped, and long work shows its progress.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use hookfold_operations::ProgressUpdate;
pub(crate) use hookfold_operations::printable;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

static IS_PIPE_CLOSED: AtomicBool = AtomicBool::new(false);

/// A closed pipe, as after `head`, is not an error. The command runs to its end, so its exit code stays meaningful.
pub(crate) fn line(text: impl AsRef<str>) -> io::Result<()> {
    let write = || writeln!(io::stdout(), "{}", printable(text.as_ref()));
    let written = match &*current_bar() {
        Some(bar) => bar.suspend(write),
        None => write(),
    };
    if written.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        IS_PIPE_CLOSED.store(true, Ordering::Relaxed);
        return Ok(());
    }
    written
}

/// Ends a command that would otherwise print for ever into a closed pipe. `is_closed_pipe` recognises the error.
pub(crate) fn stop_if_pipe_closed() -> io::Result<()> {
    if IS_PIPE_CLOSED.load(Ordering::Relaxed) { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
}

/// Prints to standard error, so that the text does not mix with the answer.
pub(crate) fn notice(text: &str) {
    eprintln!("{}", printable(text));
}

pub(crate) fn json(value: &impl Serialize) -> io::Result<()> {
    line(serde_json::to_string(value)?)
}

/// Aligns the columns. The last is left ragged.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> io::Result<()> {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
    let widths: [usize; N] =
        std::array::from_fn(|i| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0).min(300));
    for row in rows {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        line(cells.join("  ").trim_end())?;
    }
    Ok(())
}

/// Whether the error is a closed pipe, as when the output goes to `head`.
pub(crate) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Shows an operation's progress on standard error: a bar on a terminal, and elsewhere a line every few
/// seconds. Quick work shows nothing, and the bar goes when the callback is dropped.
pub(crate) fn progress() -> impl FnMut(ProgressUpdate) {
    let mut meter = Meter { next_report: Instant::now() + Duration::from_secs(1) };
    move |progress| meter.show(progress)
}

/// The progress bar that is on the terminal, if any. It must be suspended while a line is printed.
fn current_bar() -> MutexGuard<'static, Option<ProgressBar>> {
    static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);
    BAR.lock().expect("no panic while locked")
}

struct Meter {
    next_report: Instant,
}

impl Meter {
    fn show(&mut self, ProgressUpdate { stage, done, total }: ProgressUpdate) {
        if Instant::now() < self.next_report {
            return;
        }
        if io::stderr().is_terminal() {
            let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len}, {eta} left");
            let mut current = current_bar();
            let bar =
                current.get_or_insert_with(|| ProgressBar::new(total).with_style(style.expect("valid")));
            if bar.message() != stage.to_string() {
                bar.reset();
                bar.set_length(total);
                bar.set_message(stage.to_string());
            }
            bar.set_position(done);
            self.next_report = Instant::now() + Duration::from_millis(100);
        } else {
            eprintln!("{stage}: {done} of {total}");
            self.next_report = Instant::now() + Duration::from_secs(5);
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        current_bar().take().iter().for_each(ProgressBar::finish_and_clear);
    }
}
