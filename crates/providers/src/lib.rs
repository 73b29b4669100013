//! What differs between webhook providers: signatures, replies, entity ids and the reading of bodies.
//!
//! There is no I/O and no clock here. Internal to hookfold: this crate's items are not a stable interface.

mod built_in;
mod bundled;
mod carry1st;
mod catalogue;
mod definition;
mod divit;
mod event_id;
mod explain;
mod galaxyjoy;
mod gameso;
mod json;
mod mapping;
mod normalise;
mod onramp;
mod provider;
mod reading;
mod reply;
mod signature;
mod source;
mod splitting;
mod stamp;
mod stub;
mod unreadable;
pub mod version_1;

pub use catalogue::{Catalogue, Listing};
pub use definition::node::DefinitionError;
pub use definition::schema::definition_schema;
pub use event_id::EventId;
pub use explain::{Explanation, Matched, PassedOver};
pub use json::read::MAX_ID_BYTES;
pub use mapping::keying::Keying;
pub use normalise::{Normalised, Read};
pub use provider::Provider;
pub use reply::{Rejection, Reply};
pub use signature::SignatureFault;
pub use source::{Source, Verified, is_source_name};
pub use stamp::{Identified, Nothing, STAMP_HEADER};
pub use stub::Stub;
pub use unreadable::Unreadable;
