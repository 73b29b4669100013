//! Crashes that the tests inject through `HOOKFOLD_FAULT`. A release build has none of this.
//!
//! The variable holds a comma-separated list. `kill@POINT:N` and `freeze@POINT:N` send the process SIGKILL
//! or SIGSTOP the Nth time it passes a point. `short-grace` keeps an unowned partition's store for only two seconds.

#[cfg(debug_assertions)]
mod armed {
    use std::collections::HashMap;
    use std::sync::{LazyLock, Mutex};

    use rustix::process::{Signal, getpid, kill_process};

    static FAULTS: LazyLock<String> = LazyLock::new(|| std::env::var("HOOKFOLD_FAULT").unwrap_or_default());
    static PASSES: LazyLock<Mutex<HashMap<&str, u32>>> = LazyLock::new(Mutex::default);

    pub fn is_set(fault: &str) -> bool {
        FAULTS.split(',').any(|set| set == fault)
    }

    /// `prepare` runs just before a fault strikes.
    pub fn point(name: &'static str, prepare: impl Fn()) {
        if FAULTS.is_empty() {
            return;
        }
        let passes =
            *PASSES.lock().expect("no panic while locked").entry(name).and_modify(|n| *n += 1).or_insert(1);
        for (action, signal) in [("kill", Signal::KILL), ("freeze", Signal::STOP)] {
            if is_set(&format!("{action}@{name}:{passes}")) {
                prepare();
                tracing::warn!("injected fault: {action}@{name}");
                _ = kill_process(getpid(), signal);
            }
        }
    }
}

#[cfg(debug_assertions)]
pub use armed::{is_set, point};

#[cfg(not(debug_assertions))]
pub fn point(_: &'static str, _: impl Fn()) {}

#[cfg(not(debug_assertions))]
pub fn is_set(_: &str) -> bool {
    false
}
