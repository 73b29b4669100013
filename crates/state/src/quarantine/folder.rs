//! The quarantine's files: one for each request, at `SOURCE/TIME-SERIAL.held`, or `.passed` once it verifies.
//!
//! A file appears whole and never changes, so a command can read them while the ingress runs. Files with other
//! names are left alone.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use hookfold_providers::is_source_name;
use hookfold_schemas::{MAX_BODY_BYTES, Timestamp};

/// A file takes whole blocks. Counting them also bounds the number of files.
const BLOCK_BYTES: u64 = 4096;
const MAX_FILE_BYTES: u64 = 2 * MAX_BODY_BYTES as u64;

/// One request's file. They sort oldest first.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct QuarantineFile {
    pub received_at: Timestamp,
    pub serial: u64,
    pub source: String,
    /// It has verified, and waits only for Kafka.
    pub has_passed: bool,
}

impl QuarantineFile {
    /// Its path within the quarantine's folder.
    pub fn path(&self) -> PathBuf {
        Path::new(&self.source).join(self.name())
    }

    fn name(&self) -> String {
        format!("{}-{}.{}", self.received_at.0, self.serial, if self.has_passed { "passed" } else { "held" })
    }

    fn named(source: &str, name: &str) -> Option<Self> {
        let (stem, ending) = name.split_once('.')?;
        let (time, serial) = stem.split_once('-')?;
        let file = Self {
            received_at: Timestamp(time.parse().ok()?),
            serial: serial.parse().ok()?,
            source: source.to_owned(),
            has_passed: ending == "passed",
        };
        (file.name() == name).then_some(file)
    }
}

pub struct QuarantineFolder(pub PathBuf);

impl QuarantineFolder {
    /// Every source's files, oldest first.
    pub fn list(&self) -> io::Result<Vec<QuarantineFile>> {
        let mut files = Vec::new();
        for source in names_in(&self.0)?.iter().filter(|name| is_source_name(name)) {
            let names = unless_gone(names_in(&self.0.join(source)))?.unwrap_or_default();
            files.extend(names.iter().filter_map(|name| QuarantineFile::named(source, name)));
        }
        files.sort();
        Ok(files)
    }

    /// `None` if it has gone since it was listed.
    pub fn read(&self, file: &QuarantineFile) -> io::Result<Option<Vec<u8>>> {
        let Some(opened) = unless_gone(File::open(self.0.join(file.path())))? else { return Ok(None) };
        let mut bytes = Vec::new();
        opened.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
        Ok(Some(bytes))
    }

    pub fn make(&self) -> io::Result<()> {
        make_private_dir(&self.0)
    }

    /// Makes the folder, and keeps other ingresses out of it until the result is dropped.
    pub fn claim(&self) -> io::Result<File> {
        self.make()?;
        let lock = create_private(&self.0.join(".lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another ingress is using it"),
            TryLockError::Error(error) => error,
        })?;
        unless_gone(fs::remove_file(self.incoming()))?;
        Ok(lock)
    }

    /// There is no fsync, since a forger could then slow down the spool's writes. Nothing here has been acknowledged.
    pub fn write(&self, file: &QuarantineFile, bytes: &[u8]) -> io::Result<()> {
        make_private_dir(&self.0.join(&file.source))?;
        let written = create_private(&self.incoming()).and_then(|mut incoming| incoming.write_all(bytes));
        written
            .and_then(|()| fs::rename(self.incoming(), self.0.join(file.path())))
            .inspect_err(|_| _ = fs::remove_file(self.incoming()))
    }

    pub fn rename(&self, from: &QuarantineFile, to: &QuarantineFile) -> io::Result<()> {
        fs::rename(self.0.join(from.path()), self.0.join(to.path()))
    }

    /// The file's size on disk, or `None` if it has gone.
    pub fn disk_usage_of(&self, file: &QuarantineFile) -> io::Result<Option<u64>> {
        Ok(unless_gone(fs::metadata(self.0.join(file.path())))?.map(|found| disk_usage(found.len())))
    }

    /// Returns the size on disk that the file had, or `None` if it had already gone.
    pub fn remove(&self, file: &QuarantineFile) -> io::Result<Option<u64>> {
        let size = self.disk_usage_of(file)?;
        Ok(unless_gone(fs::remove_file(self.0.join(file.path())))?.and(size))
    }

    fn incoming(&self) -> PathBuf {
        self.0.join(".incoming")
    }
}

pub fn disk_usage(bytes: u64) -> u64 {
    bytes.max(1).next_multiple_of(BLOCK_BYTES)
}

fn names_in(dir: &Path) -> io::Result<Vec<String>> {
    fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
}

/// An operator may delete any file or source's folder at any time.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

fn make_private_dir(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)
}
