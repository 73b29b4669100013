//! Help for other programs to show: completions, and man pages.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};

pub(crate) fn print_completions(shell: clap_complete::Shell, mut command: clap::Command) -> Result<()> {
    // Writing straight to a closed pipe would panic.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "hookfold", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

/// Writes one man page for each command.
pub(crate) fn write_man_pages(dir: &Path, command: clap::Command) -> Result<()> {
    let written = std::fs::create_dir_all(dir).and_then(|()| clap_mangen::generate_to(command, dir));
    written.with_context(|| format!("cannot write to {}", dir.display()))
}
