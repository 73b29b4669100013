//! The entities and identities that a batch has read or changed, on top of what is committed.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use hookfold_providers::{EventId, Normalised};

use super::encoding::Undecodable;
use super::entity::{Entity, INLINE_IDENTITIES, StoredState};
use super::identity::{Identity, Window};
use super::records::{self, Change};
use super::version_1;

/// Reads what earlier transactions committed.
pub(crate) trait Committed {
    type Error: From<Undecodable>;

    fn get<T>(
        &self,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> Result<T, Undecodable>,
    ) -> Result<Option<T>, Self::Error>;
}

/// Identities with a record of their own. `None` removes one.
type Identities = HashMap<Box<[u8]>, Option<Identity>>;

pub(super) struct Pending<'a, C> {
    committed: &'a C,
    entities: HashMap<Box<[u8]>, Touched>,
    identities: Identities,
    loaded_bytes: usize,
}

#[derive(Default)]
struct Touched {
    entity: Entity,
    /// About the size of its encoded state.
    size: usize,
    is_changed: bool,
}

/// One entity, with its identities wherever they are kept.
pub(super) struct Open<'a, C> {
    pub key: &'a str,
    touched: &'a mut Touched,
    identities: &'a mut Identities,
    committed: &'a C,
    window: Window,
}

impl<'a, C: Committed> Pending<'a, C> {
    pub(super) fn new(committed: &'a C) -> Self {
        Self { committed, entities: HashMap::default(), identities: HashMap::default(), loaded_bytes: 0 }
    }

    pub(super) fn reserve(&mut self, entities: usize) {
        self.entities.reserve(entities);
    }

    pub(super) fn loaded_bytes(&self) -> usize {
        self.loaded_bytes
    }

    pub(super) fn open<'b>(&'b mut self, key: &'b str, window: Window) -> Result<Open<'b, C>, C::Error> {
        let load = |value: &[u8]| {
            let mut entity = records::decode_entity(value)?;
            if value.first() == Some(&1) {
                version_1::correct_future_stamps(&mut entity, window.clock);
            }
            Ok(Touched { entity, size: value.len(), is_changed: false })
        };
        let touched = match self.entities.entry(records::entity_key(key)) {
            Entry::Occupied(touched) => touched.into_mut(),
            Entry::Vacant(vacant) => {
                let touched = self.committed.get(vacant.key(), load)?.unwrap_or_default();
                self.loaded_bytes += touched.size;
                vacant.insert(touched)
            }
        };
        Ok(Open { key, touched, identities: &mut self.identities, committed: self.committed, window })
    }

    /// Removes the expired identities of a record, and counts them. `hint` is a value that it had at some time.
    pub(super) fn expire(&mut self, key: &[u8], hint: &[u8], window: Window) -> Result<u64, C::Error> {
        let has_expired = |identity: &Identity| !window.holds(identity);
        match key.split_first() {
            Some((&records::ENTITY, key)) if records::decode_seen(hint)?.iter().any(has_expired) => {
                let touched = self.open(str::from_utf8(key).map_err(|_| Undecodable)?, window)?.touched;
                let expired = touched.entity.seen.extract_if(.., |identity| has_expired(identity)).count();
                touched.is_changed |= expired > 0;
                Ok(expired as u64)
            }
            Some((&records::IDENTITY, _))
                if !self.identities.contains_key(key)
                    && has_expired(&records::decode_identity(key, hint)?) =>
            {
                let current = self.committed.get(key, |value| records::decode_identity(key, value))?;
                let is_removed = current.as_ref().is_some_and(has_expired);
                self.identities.extend(is_removed.then(|| (key.into(), None)));
                Ok(is_removed.into())
            }
            _ => Ok(0),
        }
    }

    /// However many events an entity had in the batch, it gets one changelog record.
    pub(super) fn into_changes(self) -> Vec<Change> {
        let entities = self.entities.into_iter().filter(|(_, touched)| touched.is_changed);
        let entities = entities.map(|(key, touched)| (key, Some(records::encode_entity(&touched.entity))));
        let identities = self
            .identities
            .into_iter()
            .map(|(key, identity)| (key, identity.as_ref().map(records::encode_identity)));
        entities.chain(identities).collect()
    }
}

impl<C: Committed> Open<'_, C> {
    pub(super) fn entity(&self) -> &Entity {
        &self.touched.entity
    }

    pub(super) fn size(&self) -> usize {
        self.touched.size
    }

    pub(super) fn set_size(&mut self, size: usize) {
        self.touched.size = size;
    }

    pub(super) fn apply(
        &mut self,
        read: &mut Normalised,
        is_repeat: bool,
    ) -> Result<Option<StoredState>, &'static str> {
        let revision = self.touched.entity.apply(read, is_repeat)?;
        self.touched.is_changed |= revision.is_some();
        Ok(revision)
    }

    /// What is remembered of this event, unless it has expired.
    pub(super) fn identity(&self, id: EventId) -> Result<Option<Identity>, C::Error> {
        let mut known = self.entity().seen.iter().find(|identity| identity.id == id).cloned();
        if known.is_none() && self.entity().has_overflowed {
            let key = records::identity_key(id);
            known = match self.identities.get(&key) {
                Some(pending) => pending.clone(),
                None => self.committed.get(&key, |value| records::decode_identity(&key, value))?,
            };
        }
        Ok(known.filter(|identity| self.window.holds(identity)))
    }

    /// Adds an identity, or replaces what was known of it.
    pub(super) fn remember(&mut self, identity: Identity) {
        self.touched.is_changed = true;
        let entity = &mut self.touched.entity;
        entity.seen.retain(|seen| self.window.holds(seen));
        if let Some(seen) = entity.seen.iter_mut().find(|seen| seen.id == identity.id) {
            *seen = identity;
        } else if entity.seen.len() < INLINE_IDENTITIES && identity.entity.is_none() {
            entity.seen.push(identity);
        } else {
            entity.has_overflowed = true;
            let identity = Identity { entity: Some(self.key.to_owned()), ..identity };
            self.identities.insert(records::identity_key(identity.id), Some(identity));
        }
    }
}
