//! Reads Avro values in single-object encoding, and in the Confluent wire format if there is a registry.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use hookfold_entities::{EntityKind, State};
use hookfold_schemas::{AvroError, DatumReader, Frame, Record};

use crate::registry::{Registry, RegistryError};

pub struct Decoder<T> {
    registry: Option<Registry>,
    decode_single_object: fn(&[u8]) -> Result<T, AvroError>,
    make_reader: fn(&str) -> Result<DatumReader<T>, AvroError>,
    /// A reader for each schema, by the registry's id of that schema.
    readers: HashMap<u32, DatumReader<T>>,
}

impl<T: Record> Decoder<T> {
    pub fn new(registry: Option<Registry>) -> Self {
        Self { registry, decode_single_object: T::decode, make_reader: T::reader, readers: HashMap::new() }
    }
}

impl<T> Decoder<T> {
    pub fn decode(&mut self, value: &[u8]) -> Result<T, RegistryError> {
        let (Some(registry), (Frame::Registry(id), datum)) = (&self.registry, Frame::split(value)?) else {
            return Ok((self.decode_single_object)(value)?);
        };
        let reader = match self.readers.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert((self.make_reader)(&registry.schema(id)?)?),
        };
        Ok(reader(datum)?)
    }
}

/// Reads the states of every kind of entity.
pub struct StateDecoder([Decoder<State>; EntityKind::ALL.len()]);

impl StateDecoder {
    pub fn new(registry: Option<Registry>) -> Self {
        Self(EntityKind::ALL.map(EntityKind::description).map(|kind| Decoder {
            registry: registry.clone(),
            decode_single_object: kind.decode,
            make_reader: kind.reader,
            readers: HashMap::new(),
        }))
    }

    pub fn decode(&mut self, kind: EntityKind, value: &[u8]) -> Result<State, RegistryError> {
        self.0[kind as usize].decode(value)
    }
}
