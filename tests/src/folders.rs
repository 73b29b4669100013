//! Where the tests find and keep their files.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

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
    std::fs::create_dir_all(&dir).unwrap();
    dir
}

/// This run's folder under `target/tmp`. Those of runs that have ended are removed.
pub(crate) fn run_dir() -> &'static Path {
    static RUN: LazyLock<PathBuf> = LazyLock::new(|| {
        let runs = profile_dir().with_file_name("tmp");
        for run in std::fs::read_dir(&runs).into_iter().flatten().flatten() {
            let pid =
                run.file_name().to_str().and_then(|name| rustix::process::Pid::from_raw(name.parse().ok()?));
            if pid.is_some_and(|pid| rustix::process::test_kill_process(pid).is_err()) {
                _ = std::fs::remove_dir_all(run.path());
            }
        }
        runs.join(std::process::id().to_string())
    });
    &RUN
}

/// A new folder, which stays with its logs until the next run.
pub fn scratch(name: &str) -> PathBuf {
    let dir = run_dir().join(name);
    _ = std::fs::remove_dir_all(&dir);
    std::fs::create_dir_all(&dir).unwrap();
    dir
}
