//! The second half of a repair: writes a partition's whole state to the changelog again, and publishes each
//! state that its topic lacks.
//!
//! A completion is shown as new only where `order-state` provably never showed it. Otherwise the record has
//! `previous_status == status`, which no consumer fulfils.

use foldhash::HashMap;
use hookfold_schemas::{OrderState, OrderStatus, Record, UserState};

use super::digest::{Digest, Tally};
use super::progress::Progress;
use super::store::{PartitionStore, Scanned, StoreError};
use crate::fold::batch::{Batch, Folded, Output, Stream};
use crate::fold::records::{self, StoredState};
use crate::rule_book::RuleBook;

/// The last record of each key in the state topics.
pub(crate) struct Published {
    by_key: HashMap<Digest, Revision>,
    /// Whether `order-state` still has a record of every order that it ever had one of.
    is_complete: bool,
}

#[derive(Clone, Copy)]
struct Revision {
    number: i64,
    status: Option<OrderStatus>,
    previous_status: Option<OrderStatus>,
    /// Whether it says what the store says.
    is_current: bool,
}

impl Published {
    pub(super) fn new(is_complete: bool) -> Self {
        Self { by_key: HashMap::default(), is_complete }
    }

    /// Says whether `stored` has come at least as far as `published`.
    pub(super) fn note(&mut self, key: &[u8], published: &StoredState, stored: Option<StoredState>) -> bool {
        let Some(stored) = stored else { return false };
        let is_current = content(&stored) == content(published);
        let previous_status = order(published).and_then(|order| order.previous_status);
        let revision =
            Revision { number: published.revision(), status: status(published), previous_status, is_current };
        self.by_key.insert(Digest::of_key(key), revision);
        is_current || stored.revision() >= revision.number && status(&stored) >= revision.status
    }

    /// The bookkeeping that follows on from what was published, and whether that needs a new record.
    fn next_for(&self, key: &[u8], stored: &StoredState) -> (i64, Option<OrderStatus>, bool) {
        match self.by_key.get(&Digest::of_key(key)) {
            Some(last) if last.is_current => (last.number, last.previous_status, false),
            Some(last) if self.is_complete => (last.number + 1, last.status, true),
            Some(last) => (last.number + 1, status(stored), true),
            None if self.is_complete && order(stored).is_some() => (1, None, true),
            None => (stored.revision(), status(stored), true),
        }
    }
}

pub(crate) struct Rewrite {
    published: Published,
    /// What the last step records.
    finished: Progress,
}

/// One transaction's worth of a rewrite.
pub(crate) struct Step {
    pub folded: Folded,
    pub size: usize,
    pub progress: Progress,
    pub scanned: Scanned,
}

impl Rewrite {
    pub(super) fn new(published: Published, finished: Progress) -> Self {
        Self { published, finished }
    }

    /// Deals with about `budget` bytes of the records that follow the key `after`.
    pub(crate) fn step(
        &self,
        book: &RuleBook,
        (partition, store, progress): (i32, &PartitionStore, Progress),
        after: &[u8],
        budget: usize,
    ) -> Result<Step, StoreError> {
        let (mut folded, mut size) =
            (Batch::new(book.rules(), store, partition, progress.cursor()).finish(), 0);
        let scanned = store.scan(after, |key, value| {
            let value = match key.strip_prefix(&[records::ENTITY]) {
                Some(name) => self.restate(book, (key, name, value), &mut folded)?,
                None => value.into(),
            };
            size += key.len() + value.len();
            folded.changes.push((key.into(), Some(value)));
            Ok(size + folded.bytes.len() < budget)
        })?;
        let tally = Tally::new(store);
        let digest = progress.digest.map(|digest| tally.after(digest, &folded.changes)).transpose()?;
        let progress = if scanned == Scanned::ToTheEnd { self.finished } else { progress };
        Ok(Step {
            size: size + folded.bytes.len(),
            folded,
            progress: Progress { digest, ..progress },
            scanned,
        })
    }

    /// Returns the entity's new changelog value.
    fn restate(
        &self,
        book: &RuleBook,
        (key, name, value): (&[u8], &[u8], &[u8]),
        folded: &mut Folded,
    ) -> Result<Box<[u8]>, StoreError> {
        let (mut entity, text) = (records::decode_entity(value)?, String::from_utf8_lossy(name));
        let Some(stored) = entity.state(&text) else { return Ok(value.into()) };
        let (number, previous_status, is_new) = self.published.next_for(key, &stored);
        entity.set_revision(number, previous_status);

        if let Some(state) = entity.state(&text).filter(|_| is_new) {
            publish(book, name, state, folded);
        }
        Ok(records::encode_entity(&entity))
    }
}

fn publish(book: &RuleBook, key: &[u8], state: StoredState, folded: &mut Folded) {
    // Version 1 of the changelog did not keep the provider.
    let provider = |stored: String, source: &str| match stored.as_str() {
        "" => book.provider_of(source).to_owned(),
        _ => stored,
    };
    let (start, bytes) = (folded.bytes.len(), &mut folded.bytes);
    bytes.extend_from_slice(key);
    let stream = match state {
        StoredState::Order(order) => {
            OrderState { provider: provider(order.provider, &order.source), ..*order }
                .encode(book.rules().order_frame, bytes);
            Stream::Orders
        }
        StoredState::User(user) => {
            UserState { provider: provider(user.provider, &user.source), ..*user }
                .encode(book.rules().user_frame, bytes);
            Stream::Users
        }
    };
    let middle = start + key.len();
    folded.outputs.push(Output { stream, key: start..middle, value: middle..bytes.len() });
}

fn order(state: &StoredState) -> Option<&OrderState> {
    match state {
        StoredState::Order(order) => Some(order),
        StoredState::User(_) => None,
    }
}

fn status(state: &StoredState) -> Option<OrderStatus> {
    order(state).map(|order| order.status)
}

/// A state without what depends on arrival order, or on the changelog's version.
fn content(state: &StoredState) -> StoredState {
    let (provider, revised_by) = (String::new(), String::new());
    let (revision, revised_at) = (0, Default::default());
    match state.clone() {
        StoredState::Order(order) => StoredState::Order(
            OrderState { provider, revision, revised_by, revised_at, previous_status: None, ..*order }.into(),
        ),
        StoredState::User(user) => {
            StoredState::User(UserState { provider, revision, revised_by, revised_at, ..*user }.into())
        }
    }
}
