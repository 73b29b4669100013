//! Writes a batch's input offsets, outputs and changelog records in one Kafka transaction.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hookfold_kafka::{ClientError, Settings, Topic, serve_reports, with_header};
use hookfold_schemas::DeadLetter;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::message::OwnedHeaders;
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientContext, Message, Offset, TopicPartitionList};

use crate::commit::bulk::queue_all;
use crate::crash_points;
use crate::fold::batch::{Folded, Stream};
use crate::fold::records;
use crate::input::raw_record::RawRecord;
use crate::state::progress::{PROGRESS_KEY, Progress};

/// Marks the group offsets that a transaction wrote, as opposed to an operator's reset.
pub(crate) const OFFSET_MARK: &str = "hookfold";
/// A dead instance's open transaction blocks readers for this long, plus up to 10 s for the broker to notice.
const TIMEOUT_MS: &str = "7000";
const PATIENCE: Duration = Duration::from_secs(10);
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// A commit or abort this slow may have been sent twice.
const SLOW_END: Duration = Duration::from_secs(1);
const WAIT_STEP: Duration = Duration::from_micros(500);
/// Tags the progress record, whose offset the store needs.
const IS_PROGRESS: usize = 1;

/// One partition's part of a transaction.
#[derive(Clone, Copy)]
pub(crate) struct Work<'a> {
    pub folded: &'a Folded,
    pub progress: &'a Progress,
    /// The raw records that it was made from.
    pub records: &'a [RawRecord],
    /// The changelog offset of the partition's last progress record.
    pub last_progress_at: Option<i64>,
}

pub(crate) enum Ending {
    /// With the changelog offset of each partition's progress record.
    Committed(HashMap<i32, i64>),
    Aborted(KafkaError),
    /// It may have committed. Only the changelog can tell.
    Unknown(KafkaError),
    /// Nothing committed, because the changelog is shorter than it was.
    ChangelogReplaced,
}

pub(crate) struct Transactions {
    producer: Arc<BaseProducer<Reports>>,
    topics: [String; Topic::ALL.len()],
    is_initialised: bool,
    is_spent: bool,
}

#[derive(Default)]
struct Reports {
    progress_offsets: Mutex<HashMap<i32, i64>>,
    failure: Mutex<Option<KafkaError>>,
    has_disconnected: AtomicBool,
}

impl ClientContext for Reports {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.has_disconnected.fetch_or(facility == "FAIL", Ordering::Relaxed);
        rdkafka::client::DefaultClientContext.log(level, facility, message);
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, tag: usize) {
        match result {
            Ok(message) if tag == IS_PROGRESS => {
                let mut offsets = self.progress_offsets.lock().expect("no panic while locked");
                offsets.insert(message.partition(), message.offset());
            }
            Ok(_) => {}
            Err((error, _)) => *self.failure.lock().expect("no panic while locked") = Some(error.clone()),
        }
    }
}

impl Transactions {
    pub(crate) fn new(kafka: &Settings, instance: &str, lane: usize) -> Result<Self, ClientError> {
        let mut config = kafka.producer(&[
            ("transaction.timeout.ms", TIMEOUT_MS),
            // A partition's records are queued all at once.
            ("linger.ms", "0"),
            ("retry.backoff.ms", "3"),
        ]);
        config
            // A batch's budget already bounds the queue.
            .set("queue.buffering.max.messages", "0")
            .set("queue.buffering.max.kbytes", "2147483647")
            .set("transactional.id", format!("{}.{instance}.{lane}", kafka.group()));
        // A lost connection is logged at this level, and `Reports` must hear of it.
        if !matches!(config.log_level, RDKafkaLogLevel::Debug) {
            config.set_log_level(RDKafkaLogLevel::Info);
        }
        Ok(Self {
            producer: Arc::new(config.create_with_context(Reports::default())?),
            topics: Topic::ALL.map(|topic| kafka.topic(topic)),
            is_initialised: false,
            is_spent: false,
        })
    }

    /// Ends whatever this instance's previous producer left open. Call it until it says true.
    pub(crate) fn initialise(&mut self) -> bool {
        serve_reports(&self.producer);
        if !self.is_initialised {
            match self.producer.init_transactions(Duration::from_millis(500)) {
                Ok(()) => self.is_initialised = true,
                Err(KafkaError::Transaction(error)) if error.is_retriable() => {}
                Err(error) => {
                    tracing::error!(%error, "cannot start transactions");
                    self.is_spent = true;
                    std::thread::sleep(Duration::from_secs(1));
                }
            }
        }
        self.is_initialised
    }

    /// Whether this producer must be replaced before the next transaction.
    pub(crate) fn is_spent(&self) -> bool {
        self.is_spent
    }

    pub(crate) fn commit(&mut self, batches: &[Work], proof: &Arc<ConsumerGroupMetadata>) -> Ending {
        if let Err(error) = self.write(batches, proof) {
            return if self.abort() { Ending::Aborted(error) } else { Ending::Unknown(error) };
        }
        let written = std::mem::take(
            &mut *self.producer.context().progress_offsets.lock().expect("no panic while locked"),
        );
        // A progress record in a changelog that was made anew would vouch for state that is not there.
        if batches.iter().any(|work| written.get(&work.folded.partition).copied() <= work.last_progress_at) {
            self.is_spent = true;
            return Ending::ChangelogReplaced;
        }
        match self.end(|producer, timeout| producer.commit_transaction(timeout)) {
            Ok(()) => Ending::Committed(written),
            Err(error) => Ending::Unknown(error),
        }
    }

    /// Says whether that worked. A spent producer's transaction is aborted by the next producer.
    fn abort(&mut self) -> bool {
        // Draining comes first, since an abort waits for delivery reports without serving them.
        _ = self.drain();
        if self.producer.client().fatal_error().is_some() {
            self.is_spent = true;
            return false;
        }
        self.is_spent || self.end(|producer, timeout| producer.abort_transaction(timeout)).is_ok()
    }

    /// Commits or aborts. A repeated EndTxn request can arrive late and end the next transaction
    /// (KAFKA-17754). A new producer has a new epoch, which makes the straggler harmless.
    fn end(&mut self, call: fn(&BaseProducer<Reports>, Duration) -> KafkaResult<()>) -> KafkaResult<()> {
        let has_disconnected = &self.producer.context().has_disconnected;
        has_disconnected.store(false, Ordering::Relaxed);
        let started = Instant::now();
        let ended = retry(|timeout| call(&self.producer, timeout));
        serve_reports(&self.producer);
        self.is_spent =
            ended.is_err() || started.elapsed() > SLOW_END || has_disconnected.load(Ordering::Relaxed);
        ended
    }

    fn write(&mut self, batches: &[Work], proof: &Arc<ConsumerGroupMetadata>) -> KafkaResult<()> {
        self.producer.begin_transaction()?;
        // Splitting a partition's first batch would look like a lost changelog, not like a doubled event.
        let is_split = crash_points::is_set("no-transaction")
            && batches.iter().all(|work| work.last_progress_at.is_some());
        if is_split {
            self.write_outputs(batches)?;
            self.drain()?;
            self.producer.commit_transaction(PATIENCE)?;
            self.producer.begin_transaction()?;
        }
        // The broker refuses a transaction's first request until it has closed the last one. librdkafka
        // repeats this request after `retry.backoff.ms`, but a record's only after 20 ms.
        self.send_offsets(batches, proof)?;
        if !is_split {
            self.write_outputs(batches)?;
        }
        crash_points::point("after-outputs", || _ = self.drain());
        batches.iter().try_for_each(|work| self.write_changelog(work))?;
        self.drain()?;
        crash_points::point("after-produce", || {});
        Ok(())
    }

    /// librdkafka ignores the timeout while the group's coordinator is down, and waits for that very broker
    /// even after another has taken over. So the call gets a thread that can be left behind, with its producer.
    fn send_offsets(&mut self, batches: &[Work], proof: &Arc<ConsumerGroupMetadata>) -> KafkaResult<()> {
        // The broker's check of these offsets is the only fence, so even a sweep sends them.
        let mut offsets = TopicPartitionList::new();
        for Work { folded, .. } in batches {
            let mut offset = offsets.add_partition(self.topic(Topic::Raw), folded.partition);
            offset.set_offset(Offset::Offset(folded.cursor.next_offset))?;
            offset.set_metadata(OFFSET_MARK);
        }
        crash_points::point("before-offsets", || {});
        let (producer, proof) = (self.producer.clone(), proof.clone());
        let (answer, answered) = mpsc::channel();
        std::thread::spawn(move || {
            answer.send(retry(|timeout| producer.send_offsets_to_transaction(&offsets, &proof, timeout)))
        });
        answered.recv_timeout(2 * CALL_TIMEOUT).unwrap_or_else(|_| {
            self.is_spent = true;
            Err(KafkaError::ConsumerCommit(RDKafkaErrorCode::OperationTimedOut))
        })?;
        crash_points::point("after-offsets", || {});
        Ok(())
    }

    fn write_outputs(&self, batches: &[Work]) -> KafkaResult<()> {
        batches.iter().try_for_each(|work| self.write_partition(work))
    }

    fn write_partition(&self, Work { folded, records, .. }: &Work) -> KafkaResult<()> {
        for (stream, topic) in [
            (Stream::Events, Topic::Events),
            (Stream::Users, Topic::UserState),
            (Stream::Orders, Topic::OrderState),
        ] {
            let outputs = folded.outputs.iter().filter(|output| output.stream == stream);
            let bytes = |range: &Range<usize>| &folded.bytes[range.clone()];
            let outputs = outputs.map(|output| (bytes(&output.key), Some(bytes(&output.value))));
            queue_all(self.producer.client(), self.topic(topic), folded.partition, outputs)?;
        }
        for letter in &folded.dead_letters {
            let raw = &records[records.partition_point(|record| record.offset < letter.raw.offset)];
            let kept = raw.headers().filter(|(name, _)| !DeadLetter::HEADERS.contains(name));
            let mut headers = Some(kept.fold(OwnedHeaders::new(), with_header));
            letter.write_headers(|name, value| {
                headers = headers.take().map(|all| with_header(all, (name, value)))
            });
            let record = BaseRecord::with_opaque_to(self.topic(Topic::DeadLetter), 0).key(raw.key());
            self.send(BaseRecord { headers, ..record.payload(raw.body()).partition(folded.partition) })?;
        }
        Ok(())
    }

    fn write_changelog(&self, Work { folded, progress, .. }: &Work) -> KafkaResult<()> {
        let changes = folded.changes.iter().map(|(key, value)| (&**key, value.as_deref()));
        queue_all(self.producer.client(), self.topic(Topic::Changelog), folded.partition, changes)?;
        let progress = records::encode(progress);
        let record = BaseRecord::with_opaque_to(self.topic(Topic::Changelog), IS_PROGRESS);
        self.send(record.key(PROGRESS_KEY).payload(&*progress).partition(folded.partition))
    }

    fn topic(&self, topic: Topic) -> &str {
        &self.topics[topic as usize]
    }

    /// A record that is refused here would not fail the commit, so every refusal is an error.
    fn send(&self, record: BaseRecord<[u8], [u8], usize>) -> KafkaResult<()> {
        self.producer.send(record).map_err(|(error, _)| error)
    }

    /// Waits for every delivery report. rdkafka's own `flush` would sleep for 100 ms, and its `poll` spins
    /// through any timeout below a millisecond.
    fn drain(&self) -> KafkaResult<()> {
        let deadline = Instant::now() + PATIENCE;
        while serve_reports(&self.producer) {
            if Instant::now() > deadline {
                return Err(KafkaError::Flush(RDKafkaErrorCode::OperationTimedOut));
            }
            std::thread::sleep(WAIT_STEP);
        }
        self.producer.context().failure.lock().expect("no panic while locked").take().map_or(Ok(()), Err)
    }
}

/// Repeats a call for as long as librdkafka says to, within reason.
fn retry(call: impl Fn(Duration) -> KafkaResult<()>) -> KafkaResult<()> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match call(CALL_TIMEOUT) {
            Err(KafkaError::Transaction(error)) if error.is_retriable() && Instant::now() < deadline => {}
            result => return result,
        }
    }
}
