//! The state directory: a lock, the instance's name, and the local store.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::error::Error;

pub(crate) struct StateDir {
    path: PathBuf,
    /// Unique to this instance, and the same after a restart, so that the restart ends its open transaction.
    pub instance: String,
    _lock: File,
}

impl StateDir {
    pub(crate) fn claim(path: &Path) -> Result<Self, Error> {
        Self::try_claim(path).map_err(|error| Error::StateDir(path.to_owned(), error.to_string()))
    }

    fn try_claim(path: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let path = path.canonicalize()?;
        let lock = File::create(path.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another processor is using it"),
            TryLockError::Error(error) => error,
        })?;

        let seed_file = path.join("instance");
        if !fs::metadata(&seed_file).is_ok_and(|file| file.len() > 0) {
            fs::write(&seed_file, format!("{:032x}\n", fastrand::u128(..)))?;
        }
        // With the host and path, a copied directory is another instance and cannot fence the original.
        let digest = Sha256::new()
            .chain_update(fs::read(seed_file)?)
            .chain_update(rustix::system::uname().nodename().to_bytes())
            .chain_update(path.as_os_str().as_encoded_bytes());
        Ok(Self { instance: hex::encode(&digest.finalize()[..8]), path, _lock: lock })
    }

    pub(crate) fn store(&self) -> PathBuf {
        self.path.join("store")
    }

    pub(crate) fn wipe_store(&self) -> Result<(), Error> {
        // Renamed first, so that a crash cannot leave half a store to be opened.
        let doomed = self.path.join("store.wiped");
        let absent_is_fine = |result: io::Result<()>| match result {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(Error::StateDir(self.path.clone(), error.to_string()))
            }
            _ => Ok(()),
        };
        absent_is_fine(fs::remove_dir_all(&doomed))?;
        absent_is_fine(fs::rename(self.store(), &doomed))?;
        absent_is_fine(fs::remove_dir_all(&doomed))
    }
}
