//! How much of its disk the quarantine must leave to others.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::settings::SpoolSettings;

const SPARE_BYTES: u64 = 64 << 20;
const SPARE_FILES: u64 = 1000;
/// A spool's file can be so many times as large as the webhooks in it.
const SPOOL_OVERHEAD: u64 = 3;

/// Fails with the remedy unless `dir` can take `bytes` more, and still leave room for a full spool.
pub(super) fn check_free_space(dir: &Path, bytes: u64, spool: Option<&SpoolSettings>) -> io::Result<()> {
    let disk = rustix::fs::statvfs(dir)?;
    let reserved = SPARE_BYTES.saturating_add(spool.map_or(Ok(0), |spool| still_to_grow(spool, dir))?);
    if (disk.f_bavail * disk.f_frsize).saturating_sub(bytes) < reserved {
        let mib = reserved >> 20;
        return Err(io::Error::other(format!(
            "it leaves {mib} MiB of its disk free, for the spool and others; enlarge the disk, or give it its own"
        )));
    }
    // A file system with no limit on files says that it has none at all.
    if disk.f_files > 0 && disk.f_favail < SPARE_FILES {
        return Err(io::Error::other("its disk is running out of inodes; delete files there"));
    }
    Ok(())
}

/// How much more of the disk that holds `dir` the spool may need.
fn still_to_grow(spool: &SpoolSettings, dir: &Path) -> io::Result<u64> {
    if fs::metadata(&spool.dir)?.dev() != fs::metadata(dir)?.dev() {
        return Ok(0);
    }
    let taken = fs::metadata(spool.file()).map_or(0, |file| file.blocks() * 512);
    Ok(spool.max_bytes.saturating_mul(SPOOL_OVERHEAD).saturating_sub(taken))
}
