//! Writes an Avro datum without consulting its schema, which is several times faster than apache-avro.
//!
//! That is sound because each record type mirrors its schema: the same fields in the same order, every
//! `Option` a union with null first, and every enum's symbols in order. Tests read each value back through
//! the schema.

use std::fmt::Error;

use serde::ser::{Impossible, Serialize, SerializeSeq, SerializeStruct, Serializer};

pub(crate) struct Datum<'a>(pub &'a mut Vec<u8>);

type Written = Result<(), Error>;
type Unused = Impossible<(), Error>;

/// Refuses the shapes of Rust value that no record uses.
macro_rules! unused {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {$(
        fn $name(self, $(_: $argument),*) -> Result<$result, Error> {
            Err(Error)
        }
    )*};
}

impl Serializer for Datum<'_> {
    type Ok = ();
    type Error = Error;
    type SerializeStruct = Self;
    type SerializeSeq = Self;
    type SerializeMap = Unused;
    type SerializeTuple = Unused;
    type SerializeTupleStruct = Unused;
    type SerializeTupleVariant = Unused;
    type SerializeStructVariant = Unused;

    fn is_human_readable(&self) -> bool {
        false
    }

    /// Writes a zigzag varint, with seven bits in each byte.
    #[inline]
    fn serialize_i64(self, value: i64) -> Written {
        let mut rest = ((value << 1) ^ (value >> 63)) as u64;
        while rest >= 0x80 {
            self.0.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.0.push(rest as u8);
        Ok(())
    }

    fn serialize_i32(self, value: i32) -> Written {
        self.serialize_i64(value.into())
    }

    fn serialize_bool(self, value: bool) -> Written {
        self.0.push(value.into());
        Ok(())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Written {
        Datum(self.0).serialize_i64(value.len() as i64)?;
        self.0.extend_from_slice(value);
        Ok(())
    }

    fn serialize_str(self, value: &str) -> Written {
        self.serialize_bytes(value.as_bytes())
    }

    fn serialize_none(self) -> Written {
        self.serialize_i64(0)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Written {
        Datum(self.0).serialize_i64(1)?;
        value.serialize(self)
    }

    fn serialize_unit_variant(self, _: &'static str, index: u32, _: &'static str) -> Written {
        self.serialize_i64(index.into())
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Self, Error> {
        Ok(self)
    }

    /// Writes all the items as one block. An empty array has no block.
    fn serialize_seq(self, length: Option<usize>) -> Result<Self, Error> {
        if let length @ 1.. = length.ok_or(Error)? {
            Datum(self.0).serialize_i64(length as i64)?;
        }
        Ok(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Written {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        _: &T,
    ) -> Written {
        Err(Error)
    }

    unused! {
        serialize_i8(i8) -> ();
        serialize_i16(i16) -> ();
        serialize_u8(u8) -> ();
        serialize_u16(u16) -> ();
        serialize_u32(u32) -> ();
        serialize_u64(u64) -> ();
        serialize_f32(f32) -> ();
        serialize_f64(f64) -> ();
        serialize_char(char) -> ();
        serialize_unit() -> ();
        serialize_unit_struct(&'static str) -> ();
        serialize_map(Option<usize>) -> Unused;
        serialize_tuple(usize) -> Unused;
        serialize_tuple_struct(&'static str, usize) -> Unused;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> Unused;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> Unused;
    }
}

impl SerializeStruct for Datum<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_field<T: Serialize + ?Sized>(&mut self, _: &'static str, value: &T) -> Written {
        value.serialize(Datum(self.0))
    }

    fn end(self) -> Written {
        Ok(())
    }
}

impl SerializeSeq for Datum<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Written {
        value.serialize(Datum(self.0))
    }

    fn end(self) -> Written {
        self.serialize_i64(0)
    }
}
