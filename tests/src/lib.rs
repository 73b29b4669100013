//! What the tests and the benchmark share: real processes on real Apache Kafka, a seeded workload, and a
//! model of what must come out.

mod deployment;
mod model;
mod sender;
mod service;
mod topics;
mod untidy;
mod workload;

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use hookfold_kafka::local::{Cluster, ClusterOptions, fetch_jars, free_port};

pub use deployment::Deployment;
pub use model::{Model, Observed};
pub use sender::{Sender, dev_source, get, sample};
pub use service::Service;
pub use topics::Stored;
pub use workload::{Story, Webhook, Workload};

/// Long, because nothing waits this long unless it is about to fail.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the tests are inside the workspace")
}

/// `target/debug` or `target/release`, whichever is running.
fn profile_dir() -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned()
}

/// A program of this workspace, such as `hookfold`, built from the present source. `HOOKFOLD_UNDER_TEST`
/// names another `hookfold`, to see how an earlier release fares.
pub fn program(name: &str) -> PathBuf {
    if let Some(other) = std::env::var_os("HOOKFOLD_UNDER_TEST").filter(|_| name == "hookfold") {
        return other.into();
    }
    static BUILT: LazyLock<()> = LazyLock::new(|| {
        // Naming the examples as well gives the features that `cargo test` used, so nothing is built twice.
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--quiet", "--workspace", "--bins", "--examples"]).current_dir(repository());
        // Build scripts watch these, and would run again.
        for (name, _) in std::env::vars()
            .filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
        {
            cargo.env_remove(name);
        }
        succeed(cargo.args(profile_dir().ends_with("release").then_some("--release")));
    });
    LazyLock::force(&BUILT);
    profile_dir().join(name)
}

/// The binary, run in `dir` and without the caller's own hookfold settings.
pub fn hookfold(dir: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(program("hookfold"));
    command.args(arguments).current_dir(dir).env_remove("HOOKFOLD_CONFIG").env_remove("RUST_LOG");
    command
}

/// Where fetched tools are kept between runs.
pub fn tools_dir() -> PathBuf {
    let dir = profile_dir().with_file_name("tools");
    std::fs::create_dir_all(&dir).unwrap();
    dir
}

/// This run's folder under `target/tmp`. Those of runs that have ended are removed.
fn run_dir() -> &'static Path {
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

pub fn cluster_options(name: &str, nodes: usize) -> ClusterOptions {
    let jars = fetch_jars(|_| {}).unwrap_or_else(|error| panic!("{error}"));
    ClusterOptions::new(jars, scratch(name), (0..nodes).map(|_| free_port()).collect())
}

pub fn start_cluster(options: ClusterOptions) -> Cluster {
    Cluster::start(options).unwrap_or_else(|error| panic!("{error}"))
}

const SHARED: &str = "shared-kafka";

/// Where the shared broker keeps its files.
pub fn shared_broker_dir() -> PathBuf {
    run_dir().join(SHARED)
}

/// One node, for every test that does not disturb it. It dies with this process.
fn shared_brokers() -> String {
    static CLUSTER: LazyLock<Cluster> = LazyLock::new(|| {
        let properties = Box::new(|_| "log.cleaner.backoff.ms=200\n".to_owned());
        start_cluster(ClusterOptions { properties, ..cluster_options(SHARED, 1) })
    });
    CLUSTER.brokers()
}

#[track_caller]
pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_done() {
        assert!(Instant::now() < deadline, "waited {PATIENCE:?} until {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?} failed:\n{}", text_of(&output));
    String::from_utf8(output.stdout).unwrap()
}

/// Runs a command that must fail, and returns all that it printed.
#[track_caller]
pub fn fail(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{command:?} should have failed:\n{}", text_of(&output));
    text_of(&output)
}

fn text_of(output: &Output) -> String {
    [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes)).concat()
}

#[track_caller]
pub fn assert_contains(text: &str, expected: &str) {
    assert!(text.contains(expected), "expected {expected:?} in:\n{text}");
}
