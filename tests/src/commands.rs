//! Runs programs, and checks what they print.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::LazyLock;

use crate::folders::{profile_dir, repository};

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
        // Only the default profile has a folder of another name.
        let profile = profile_dir().file_name().unwrap().to_str().unwrap().replace("debug", "dev");
        succeed(cargo.args(["--profile", &profile]));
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
