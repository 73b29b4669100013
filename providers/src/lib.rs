//! What differs between webhook providers: signatures, replies, entity ids and the reading of bodies.
//!
//! There is no I/O and no clock here. Internal to hookfold: this crate's items are not a stable interface.

mod carry1st;
mod catalogue;
mod divit;
mod event_id;
mod galaxyjoy;
mod gameso;
mod json;
mod normalise;
mod onramp;
mod provider;
mod reading;
mod reply;
mod signature;
mod source;
mod unreadable;
pub mod version_1;

pub use event_id::EventId;
pub use normalise::{Normalised, entity_key, normalise};
pub use provider::Provider;
pub use reply::{Rejection, Reply};
pub use signature::SignatureFault;
pub use source::{Source, Verified, is_source_name};
pub use unreadable::Unreadable;
