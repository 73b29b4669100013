//! The files in which an ingress keeps requests whose signature was wrong. `hookfold quarantine` reads them too.

mod folder;
mod request;

pub use folder::{QuarantineFile, QuarantineFolder, disk_usage};
pub use request::RefusedRequest;
