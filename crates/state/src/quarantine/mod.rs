//! The files in which an ingress keeps requests whose signature was wrong. `hookfold quarantine` reads them too.

mod folder;
mod request;

pub use folder::{HeldFile, QuarantineFolder, room_for};
pub use request::HeldRequest;
