//! The bytes of stored values, made so that a record can gain fields.
//!
//! Each field has a number. A record is a bit set of the numbers of those fields that are not at their default,
//! followed by those fields in order. So a new field changes no byte until it has a value. A release that meets a
//! number it does not know refuses the record: carrying on would drop that field from the changelog and the topics.

use hookfold_providers::EventId;
use hookfold_schemas::{Amount, Date, OrderStatus, Timestamp};

#[derive(Debug, thiserror::Error)]
#[error("a stored record cannot be read: it is damaged, or has a version or a field of a later release")]
pub struct Undecodable;

pub(super) trait Stored: Sized {
    fn write(&self, out: &mut Vec<u8>);
    /// Takes one value from the front of `input`.
    fn read(input: &mut &[u8]) -> Result<Self, Undecodable>;
}

/// Numbers a record's fields, from 0 to 63 and in rising order. **A number is never changed or used again.**
macro_rules! stored {
    ($($type:ident { $($number:literal $field:ident),* })*) => {$(
        impl $crate::fold::encoding::Stored for $type {
            fn write(&self, out: &mut Vec<u8>) {
                use $crate::fold::encoding::{Stored, is_set};
                // Naming every field makes a forgotten one a compile error.
                let Self { $($field),* } = self;
                let present: u64 = $(u64::from(is_set($field)) << $number)|*;
                present.write(out);
                $(if present >> $number & 1 == 1 {
                    Stored::write($field, out);
                })*
            }

            fn read(input: &mut &[u8]) -> Result<Self, $crate::fold::encoding::Undecodable> {
                use $crate::fold::encoding::{Stored, Undecodable};
                let present = u64::read(input)?;
                if present & !($(1 << $number)|*) != 0 {
                    return Err(Undecodable);
                }
                Ok(Self {
                    $($field: if present >> $number & 1 == 1 { Stored::read(input)? } else { Default::default() }),*
                })
            }
        }
    )*};
}
pub(super) use stored;

pub(super) fn is_set<T: Default + PartialEq>(field: &T) -> bool {
    *field != T::default()
}

/// Takes a postcard value from the front of `input`.
pub(super) fn take<'a, T: serde::Deserialize<'a>>(input: &mut &'a [u8]) -> Result<T, Undecodable> {
    let value;
    (value, *input) = postcard::take_from_bytes(input).map_err(|_| Undecodable)?;
    Ok(value)
}

macro_rules! scalars {
    ($($type:ty),*) => {$(
        impl Stored for $type {
            fn write(&self, out: &mut Vec<u8>) {
                postcard::to_io(self, out).expect("a scalar is plain data");
            }

            fn read(input: &mut &[u8]) -> Result<Self, Undecodable> {
                take(input)
            }
        }
    )*};
}

scalars!(bool, u8, i64, u64, usize, [u8; 8], String, Amount, Timestamp, Date, OrderStatus, EventId);

/// Only for a record's field, where `None` is never written.
impl<T: Stored> Stored for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|value| value.write(out));
    }

    fn read(input: &mut &[u8]) -> Result<Self, Undecodable> {
        T::read(input).map(Some)
    }
}

impl<T: Stored> Stored for Box<T> {
    fn write(&self, out: &mut Vec<u8>) {
        T::write(self, out);
    }

    fn read(input: &mut &[u8]) -> Result<Self, Undecodable> {
        T::read(input).map(Self::new)
    }
}

impl<T: Stored> Stored for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.len().write(out);
        self.iter().for_each(|value| value.write(out));
    }

    fn read(input: &mut &[u8]) -> Result<Self, Undecodable> {
        (0..usize::read(input)?).map(|_| T::read(input)).collect()
    }
}
