//! Where the tests find and keep their files.
//!
//! Each test process has a folder under `target/tmp`. The next process removes that folder if every test passed,
//! and keeps it if one failed.

use std::cell::RefCell;
use std::fs;
use std::io::Write;
use std::panic::PanicHookInfo;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::process::{Pid, test_kill_process};

/// A run's folder holds its brokers' data too, so only the latest failed runs are kept.
const FAILED_RUNS_KEPT: usize = 5;
/// Lists a run's panics. A run that has this file has failed.
const FAILURES_FILE: &str = "failures.txt";

thread_local! {
    /// The folders that this thread's test has made.
    static SCRATCH_DIRS: RefCell<Vec<PathBuf>> = const { RefCell::new(Vec::new()) };
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the tests are inside the workspace")
}

/// The folder of the running profile, such as `target/debug`.
pub(crate) fn profile_dir() -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned()
}

/// Where fetched tools are kept between runs.
pub fn tools_dir() -> PathBuf {
    let dir = profile_dir().with_file_name("tools");
    fs::create_dir_all(&dir).unwrap();
    dir
}

/// This run's folder, `target/tmp/START-PID`. The start time orders the runs, and keeps a reused process id from
/// overwriting a failed run's logs.
pub(crate) fn run_dir() -> &'static Path {
    static RUN: LazyLock<PathBuf> = LazyLock::new(|| {
        let runs = profile_dir().with_file_name("tmp");
        remove_old_runs(&runs, |pid| test_kill_process(pid).is_ok());
        let started = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        let run = runs.join(format!("{started}-{}", std::process::id()));
        fs::create_dir_all(&run).unwrap();

        let print_panic = std::panic::take_hook();
        let failed_run = run.clone();
        std::panic::set_hook(Box::new(move |panic| {
            print_panic(panic);
            record_failure(&failed_run, panic);
        }));
        run
    });
    &RUN
}

/// A new, empty folder for a test's files and logs.
pub fn scratch(name: &str) -> PathBuf {
    let dir = run_dir().join(name);
    _ = fs::remove_dir_all(&dir);
    fs::create_dir_all(&dir).unwrap();
    SCRATCH_DIRS.with_borrow_mut(|dirs| {
        if !dirs.contains(&dir) {
            dirs.push(dir.clone());
        }
    });
    dir
}

/// Marks the run as failed, and prints where its logs are. It ignores errors, since a second panic would abort.
fn record_failure(run: &Path, panic: &PanicHookInfo) {
    if let Ok(mut file) = fs::File::options().create(true).append(true).open(run.join(FAILURES_FILE)) {
        _ = writeln!(file, "{} {panic}", std::thread::current().name().unwrap_or("a thread"));
    }
    eprintln!("This run's logs are kept in {}", run.display());
    _ = SCRATCH_DIRS.try_with(|dirs| {
        for dir in dirs.borrow().iter() {
            eprintln!("  this test used {}", dir.display());
        }
    });
}

/// Removes the folders of the runs that have ended, except for the latest of those that failed.
fn remove_old_runs(runs: &Path, is_running: impl Fn(Pid) -> bool) {
    let mut failed = Vec::new();
    for entry in fs::read_dir(runs).into_iter().flatten().flatten() {
        let Some((started, pid)) = entry.file_name().to_str().and_then(parse_run_name) else { continue };
        if is_running(pid) {
            continue;
        }
        if entry.path().join(FAILURES_FILE).exists() {
            failed.push((started, entry.path()));
        } else {
            _ = fs::remove_dir_all(entry.path());
        }
    }
    failed.sort();
    for (_, run) in failed.iter().rev().skip(FAILED_RUNS_KEPT) {
        _ = fs::remove_dir_all(run);
    }
}

fn parse_run_name(name: &str) -> Option<(u64, Pid)> {
    let (started, pid) = name.split_once('-')?;
    let pid: u32 = pid.parse().ok()?;
    Some((started.parse().ok()?, Pid::from_raw(pid.try_into().ok()?)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_running_runs_and_the_latest_failed_runs_are_kept() {
        let runs = scratch("old-runs");
        let failed = ["8-2", "9-2", "10-2", "11-2", "12-2", "13-2", "14-2"];
        for name in failed.iter().chain(&["1-7", "15-2", "not-a-run"]) {
            fs::create_dir(runs.join(name)).unwrap();
        }
        for name in failed {
            fs::write(runs.join(name).join(FAILURES_FILE), "").unwrap();
        }

        remove_old_runs(&runs, |pid| pid == Pid::from_raw(7).unwrap());

        let mut kept: Vec<_> = fs::read_dir(&runs).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        kept.sort();
        assert_eq!(kept, ["1-7", "10-2", "11-2", "12-2", "13-2", "14-2", "not-a-run"]);
    }
}
