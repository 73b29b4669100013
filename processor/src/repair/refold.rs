//! Makes a stopped partition's state again, once an operator has asked. `rewrite` then writes it to Kafka.
//!
//! It starts from the best whole copy that there is, and folds `raw` from there to where the outputs had got,
//! publishing nothing. The result must account for every published state, or the repair is refused.

use std::ops::Range;
use std::time::Duration;

use foldhash::HashSet;
use hookfold_entities::EntityKind;
use hookfold_fold::{Batch, FoldConfig};
use hookfold_kafka::Topic;
use hookfold_providers::Identified;
use hookfold_schemas::{DeadLetter, Timestamp};
use hookfold_state::replays::{Request, Requests};
use hookfold_state::{Checkpoint, Digest, OutputStart, PartitionStore, Progress, RestoreError};
use rdkafka::Message;

use crate::commit::tracker::ReadTracker;
use crate::fold_context::FoldContext;
use crate::input::raw_record::RawRecord;
use crate::repair::rewrite::{PublishedStates, Rewrite};
use crate::restore::attempt::RestoreAttempt;
use crate::restore::outputs::{last_raw_offset, last_state_key};
use crate::restore::raw_start::has_kept_its_end;

const REFOLD_STEP_BYTES: usize = 1 << 20;
const REQUEST_LIFE: Duration = Duration::from_secs(6 * 3600);
/// How far the ingresses' clocks are taken to differ at most.
const CLOCK_MARGIN: Duration = Duration::from_secs(3600);

impl RestoreAttempt<'_> {
    /// With a rewrite, the progress is the one to record while that is under way.
    pub(crate) fn restore_or_repair(
        &mut self,
        context: &FoldContext,
    ) -> Result<(Progress, Option<Rewrite>), RestoreError> {
        let problem = match (self.restore(), self.status.latest) {
            (Err(RestoreError::Inconsistent(problem)), _) if self.is_repair_wanted()? => problem,
            // A sound store hides damage to the changelog's earlier records.
            (Ok(_), Some(latest)) if self.is_repair_wanted()? && !self.is_changelog_whole(latest)? => {
                "its changelog is not whole".to_owned()
            }
            (Ok(progress), _) if progress.is_unpublished => {
                let last_key = last_state_key(&mut self.reader, self.decoder)?;
                return Ok((progress, Some(Rewrite::publication(last_key, progress))));
            }
            (result, _) => return Ok((result?, None)),
        };
        tracing::warn!(
            partition = self.reader.partition,
            "repairing a partition, as an operator has asked: {problem}"
        );
        self.repair(context).map(|(progress, rewrite)| (progress, Some(rewrite)))
    }

    /// Whether an operator has lately asked for a repair of the topics as they are now.
    fn is_repair_wanted(&mut self) -> Result<bool, RestoreError> {
        let Progress { lineage, is_half_repaired, .. } =
            self.status.latest.map(|latest| latest.progress).unwrap_or_default();
        if is_half_repaired || self.status.topic_ids.missing().any(|topic| topic == Topic::Replays) {
            return Ok(is_half_repaired);
        }
        if self.reader.offset_at(Topic::Replays, before(Timestamp::now(), REQUEST_LIFE))?
            >= self.reader.watermarks(Topic::Replays)?.end
        {
            return Ok(false);
        }
        let (kafka, partition) = (self.reader.kafka, self.reader.partition);
        let request = Request::Repair { partition, lineage, topic_ids: self.status.topic_ids.summary() };
        let requests = Requests::read_if_allowed(kafka, partition)?;
        Ok(requests.0.iter().any(|(made, at)| *made == request && Timestamp::now().since(*at) < REQUEST_LIFE))
    }

    fn repair(&mut self, context: &FoldContext) -> Result<(Progress, Rewrite), RestoreError> {
        *self.is_store_proved = false;
        let (ids, raw, own) =
            (self.status.topic_ids, self.reader.watermarks(Topic::Raw)?, self.own_progress()?);
        let last_known = [self.status.latest.map(|latest| latest.progress), own].into_iter().flatten();
        let mut known = last_known.max_by_key(|progress| progress.next_offset).unwrap_or_default();
        let replaced: Vec<_> = ids.replaced_since(&known.topic_ids).collect();
        for (_, outcomes) in
            known.output_starts_mut().into_iter().filter(|(topic, _)| replaced.contains(topic))
        {
            outcomes.start = 0;
        }
        let is_raw_lost = replaced.contains(&Topic::Raw) || !has_kept_its_end(&mut self.reader, &known)?;
        let goal = if is_raw_lost { known.next_offset } else { self.outputs_reach(&known)?.min(raw.end) };

        let best = self.best_copy(own, known.next_offset)?;
        let base = best.unwrap_or(Progress { digest: Some(Digest::default()), ..Progress::default() });
        let lacks_earlier_raw = best.is_none() && known.has_earlier_raw;
        if lacks_earlier_raw || base.next_offset < goal && (is_raw_lost || base.next_offset < raw.start) {
            return Err(beyond_repair(format!(
                "{} no longer holds what is needed",
                self.reader.name(Topic::Raw)
            )));
        }
        if best.is_none() {
            self.store.clear()?;
        }
        // Until the rewrite ends, the progress names the old topics. So one that is interrupted is done again.
        let Progress { next_offset, clock, digest, last_raw, .. } = base;
        let (lineage, partitions) = (fastrand::u64(1..), self.reader.kafka.partitions);
        let mut meanwhile = Progress {
            lineage,
            partitions,
            next_offset,
            clock,
            digest,
            last_raw,
            last_order: None,
            is_half_repaired: true,
            is_unpublished: false,
            ..known
        };
        let unread = self.refold(context, &mut meanwhile, next_offset..goal)?;

        let finished = self.finished(meanwhile, is_raw_lost, context.config().window)?;
        Ok((meanwhile, Rewrite::new(self.published(unread)?, finished)))
    }

    /// The progress that accepts the topics as they are now.
    fn finished(
        &self,
        meanwhile: Progress,
        is_raw_lost: bool,
        window: Duration,
    ) -> Result<Progress, RestoreError> {
        let (topic_ids, changelog_start) = (self.status.topic_ids, self.status.changelog.end);
        let mut finished = Progress { topic_ids, changelog_start, is_half_repaired: false, ..meanwhile };
        if is_raw_lost {
            // What was written since the loss is later than all that was processed. What is read again
            // meanwhile is within the window, and so a duplicate.
            let since = before(meanwhile.clock, CLOCK_MARGIN.min(window / 2));
            finished.next_offset = self.reader.offset_at(Topic::Raw, since)?.min(meanwhile.next_offset);
            (finished.last_raw, finished.has_earlier_raw) = (None, true);
        }
        let raw_start = finished.next_offset;
        for (topic, outcomes) in finished.output_starts_mut() {
            if is_raw_lost {
                *outcomes = OutputStart { start: self.reader.await_transactions(topic)?.end, raw_start };
            } else if topic_ids.replaced_since(&meanwhile.topic_ids).any(|replaced| replaced == topic) {
                outcomes.raw_start = raw_start;
            }
        }
        Ok(finished)
    }

    /// The local store's progress, if the store is whole and of this partition's history.
    fn own_progress(&self) -> Result<Option<Progress>, RestoreError> {
        let is_ours = |own: &Progress| self.status.is_of_this_history(own);
        let Some(own) = self.store.checkpoint().map(|own| own.progress).filter(is_ours) else {
            return Ok(None);
        };
        // Version 1 has no digest, and is judged by the published states alone.
        let digest = Some(self.store.digest()?);
        Ok((own.digest.or(digest) == digest).then_some(Progress { digest, ..own }))
    }

    /// The raw offset after the last that has left any trace.
    fn outputs_reach(&mut self, known: &Progress) -> Result<i64, RestoreError> {
        let mut reach = known.next_offset.max(self.status.group_offset.unwrap_or(0));
        for topic in [Topic::Events, Topic::DeadLetter] {
            self.reader.await_transactions(topic)?;
            let origin = last_raw_offset(&mut self.reader, self.decoder, topic, known)?;
            reach = reach.max(origin.map_or(0, |offset| offset + 1));
        }
        Ok(reach)
    }

    /// Leaves the latest whole copy of the state in the store, if there is one: its own, or the changelog's.
    fn best_copy(&mut self, own: Option<Progress>, newest: i64) -> Result<Option<Progress>, RestoreError> {
        if own.is_some_and(|own| own.next_offset >= newest) {
            return Ok(own);
        }
        if let Some(latest) = self.status.latest
            && self.is_changelog_whole(latest)?
        {
            return match self.load(latest) {
                Err(RestoreError::Inconsistent(_)) => self.own_progress(),
                loaded => loaded.map(Some),
            };
        }
        Ok(own)
    }

    /// The raw offsets that became dead letters. A later release may read one, but only a replay may apply it.
    fn dead_lettered(&mut self, progress: &Progress) -> Result<HashSet<i64>, RestoreError> {
        let (letters, mut offsets) = (self.reader.await_transactions(Topic::DeadLetter)?, HashSet::default());
        self.reader.each(Topic::DeadLetter, progress.dead_letters.start..letters.end, |letter| {
            offsets.extend(self.decoder.raw_offset(Topic::DeadLetter, letter));
            Ok(())
        })?;
        Ok(offsets)
    }

    /// Returns the first record that was an event or a duplicate, and that today's definitions refuse.
    fn refold(
        &mut self,
        context: &FoldContext,
        progress: &mut Progress,
        offsets: Range<i64>,
    ) -> Result<Option<DeadLetter>, RestoreError> {
        let config = context.config();
        let mut unread = None;
        *self.is_store_proved = false;
        let (partition, offset) = (self.reader.partition, self.status.changelog.end - 1);
        let letters = if offsets.is_empty() { HashSet::default() } else { self.dead_lettered(progress)? };
        let mut fold = |store: &mut PartitionStore, records: Vec<RawRecord>| -> Result<(), RestoreError> {
            refuse_held(config, partition, &records)?;
            let tracker = ReadTracker::new(&*store);
            let mut batch = Batch::new(config, &tracker, partition, progress.cursor());
            records
                .iter()
                .try_for_each(|record| batch.add(record.offset, record.key(), record.delivery()))?;
            let mut output = batch.finish();
            if !output.new_keyings.is_empty() {
                context.definitions.request_notes(partition, output.new_keyings);
                return Err(RestoreError::Unavailable(
                    "its repair must first record how a source makes keys".to_owned(),
                ));
            }
            output.outputs.clear();
            let had_an_event_id = |letter: &&DeadLetter| {
                let record = records.iter().find(|record| record.offset == letter.raw.offset);
                let stamped = record.and_then(|record| Identified::recorded(&record.delivery().ok()?));
                matches!(stamped, Some(Identified::Event(_)))
            };
            let mut letters = output.dead_letters.iter().map(|letter| &letter.why);
            unread = unread.take().or_else(|| letters.find(had_an_event_id).cloned());
            *progress = tracker.progress_after(*progress, &output, &records)?;
            output.changes.into_iter().for_each(|change| store.put(change));
            store.advance(Checkpoint { progress: *progress, offset });
            if store.is_half_full() { Ok(store.flush()?) } else { Ok(()) }
        };
        let (mut records, mut bytes) = (Vec::new(), 0);
        self.reader.each(Topic::Raw, offsets.clone(), |record| {
            if letters.contains(&record.offset()) {
                return Ok(());
            }
            let record = RawRecord::copy(record);
            bytes += record.size();
            records.push(record);
            if bytes > REFOLD_STEP_BYTES {
                fold(&mut self.store, std::mem::take(&mut records))?;
                bytes = 0;
            }
            Ok(())
        })?;
        fold(&mut self.store, records)?;
        progress.next_offset = progress.next_offset.max(offsets.end);
        self.store.flush()?;
        Ok(unread)
    }

    /// Reads the state topics, and refuses if the store is behind any state in them.
    fn published(&mut self, unread: Option<DeadLetter>) -> Result<PublishedStates, RestoreError> {
        let mut published = PublishedStates::default();
        for kind in EntityKind::ALL {
            let topic = kind.topic();
            let (offsets, name) = (self.reader.await_transactions(topic)?, self.reader.name(topic));
            self.reader.each(topic, offsets, |record| {
                let Some((key, state)) = self.decoder.state(kind, record) else { return Ok(()) };
                if published.note(&key, &state, self.store.state(&key)?) {
                    return Ok(());
                }
                Err(match &unread {
                    None => beyond_repair(format!("{name} has a state that cannot be made again from raw")),
                    Some(DeadLetter { raw, message, .. }) => RestoreError::Stopped(format!(
                        "its repair needs the definition that read raw {raw}; put that back, and send SIGHUP \
                         (today's says: {message})"
                    )),
                })
            })?;
        }
        Ok(published)
    }
}

/// A held source's record may have been an event, or a dead letter that is lost. Only its old definition can tell.
fn refuse_held(config: FoldConfig, partition: i32, records: &[RawRecord]) -> Result<(), RestoreError> {
    let held = |record: &RawRecord| {
        let (source, why) = config.keyings.held.get_key_value(record.delivery().ok()?.source)?;
        Some(RestoreError::Stopped(format!(
            "its repair must fold offset {} of raw partition {partition} again, and the source {source} is held: {why}",
            record.offset
        )))
    };
    records.iter().find_map(held).map_or(Ok(()), Err)
}

fn before(Timestamp(time): Timestamp, span: Duration) -> Timestamp {
    Timestamp(time.saturating_sub_unsigned(span.as_millis() as u64))
}

fn beyond_repair(why: String) -> RestoreError {
    RestoreError::Stopped(format!(
        "it cannot be repaired, because {why}; run `hookfold rebuild` to refold raw into a new prefix"
    ))
}
