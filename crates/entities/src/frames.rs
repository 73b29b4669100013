//! The bytes that stand in front of the values on each Avro topic, and name their schema.

use hookfold_schemas::{Event, Frame, Record};

use crate::kind::EntityKind;
use crate::topic::Topic;

#[derive(Debug, Clone, Copy)]
pub struct Frames {
    pub event: Frame,
    states: [Frame; EntityKind::ALL.len()],
}

impl Frames {
    /// Avro's single-object encoding, which needs no registry.
    pub fn single_object() -> Self {
        Self {
            event: Event::single_object_frame(),
            states: EntityKind::ALL.map(|kind| (kind.description().single_object_frame)()),
        }
    }

    /// The Confluent wire format. `schema_id` is given each Avro topic with its schema.
    pub fn registered<E>(schema_id: impl Fn(Topic, &str) -> Result<u32, E>) -> Result<Self, E> {
        let mut frames = Self::single_object();
        frames.event = Frame::Registry(schema_id(Topic::Events, Event::schema())?);
        for kind in EntityKind::ALL {
            let description = kind.description();
            frames.states[kind as usize] =
                Frame::Registry(schema_id(description.topic, (description.schema)())?);
        }
        Ok(frames)
    }

    pub fn state(&self, kind: EntityKind) -> Frame {
        self.states[kind as usize]
    }
}
