//! Reads the files that people name.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

/// This is many times the size of the largest body, even if it was saved as UTF-16.
const MAX_BYTES: u64 = 16 << 20;

/// `-` is standard input.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    if path == Path::new("-") { read_whole(std::io::stdin(), "standard input") } else { read_file(path) }
}

pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>> {
    let name = path.display().to_string();
    read_whole(File::open(path).with_context(|| format!("cannot read {name}"))?, &name)
}

fn read_whole(reader: impl Read, name: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MAX_BYTES + 1).read_to_end(&mut bytes).with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "{name} is larger than 16 MiB; check that it is the right file");
    Ok(bytes)
}
