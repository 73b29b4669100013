//! What hookfold writes to its public topics: the Avro records, their framing, and the headers of raw
//! records and dead letters.
//!
//! Each record type mirrors its schema in `avro/`, field for field. The fields are documented there.

mod amount;
mod avro;
mod datum;
mod dead_letter;
mod event;
mod order;
mod raw;
mod time;
mod user;

pub use amount::{Amount, AmountError};
pub use avro::{AvroError, DatumReader, Frame, Record};
pub use dead_letter::{DeadLetter, Reason};
pub use event::{Event, EventType};
pub use order::{
    Creator, Crypto, DigitalCurrency, Failure, Item, Money, OrderEvent, OrderState, OrderStatus, Refund,
};
pub use raw::{Delivery, MAX_BODY_BYTES, RawError, RawPosition, entity_key};
pub use time::{Date, Timestamp};
pub use user::{Balance, Ekyc, IdentityDocument, Profile, Tier, UserEvent, UserState};
