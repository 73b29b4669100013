//! The processor's ceiling: it moves the same records through the same transactions, and does no other work.
//!
//!     ceiling BROKERS INPUT-PREFIX OUTPUT-PREFIX
//!
//! It first loads what a processor made of the input. As it reads `raw`, it writes those records again in step.

use std::time::Duration;

use hookfold_kafka::{Scan, Settings, Topic, queue_all, serve_reports};
use hookfold_state::scans;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::{BaseProducer, Producer};
use rdkafka::{Message, Offset, TopicPartitionList};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

const OUTPUTS: [Topic; 4] = [Topic::Events, Topic::UserState, Topic::OrderState, Topic::Changelog];
/// As the processor's.
const BATCH_RECORDS: usize = 5000;
const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

/// The keys and values of one partition of one output. They lie together, as a batch's do in the processor.
#[derive(Default)]
struct Recording {
    bytes: Vec<u8>,
    /// Where each record begins, where its value begins, and where it ends.
    records: Vec<[usize; 3]>,
}

struct Partition {
    id: i32,
    recordings: [Recording; OUTPUTS.len()],
    /// Offsets of `raw`.
    committed: usize,
    read: usize,
    end: usize,
}

fn main() {
    let [brokers, input, output] =
        std::array::from_fn(|index| std::env::args().nth(index + 1).expect("an argument"));
    let [input, output] = [input, output].map(|prefix| Settings { prefix, ..Settings::new(&brokers) });
    let mut partitions: Vec<_> = (0..input.partitions).map(|id| Partition::load(&input, id)).collect();

    let (raw, consumer): (_, BaseConsumer) =
        (input.topic(Topic::Raw), output.consumer(&[]).create().unwrap());
    let mut assignment = TopicPartitionList::new();
    assignment.add_partition_range(&raw, 0, input.partitions - 1);
    assignment.set_all_offsets(Offset::Beginning).unwrap();
    consumer.assign(&assignment).unwrap();
    let tuning = [("linger.ms", "0"), ("retry.backoff.ms", "3"), ("delivery.report.only.error", "true")];
    let producer: BaseProducer =
        output.producer(&tuning).set("transactional.id", &output.prefix).create().unwrap();
    producer.init_transactions(WAIT_TIMEOUT).unwrap();

    loop {
        let records = std::iter::from_fn(|| consumer.poll(Duration::from_millis(100)));
        for record in records.take(BATCH_RECORDS).flatten() {
            partitions[record.partition() as usize].read = record.offset() as usize + 1;
        }
        let mut busy: Vec<_> = partitions.iter_mut().filter(|it| it.read > it.committed).collect();
        if busy.is_empty() {
            continue;
        }
        let mut offsets = TopicPartitionList::new();
        for partition in &busy {
            offsets.add_partition_offset(&raw, partition.id, Offset::Offset(partition.read as i64)).unwrap();
        }
        producer.begin_transaction().unwrap();
        producer
            .send_offsets_to_transaction(&offsets, &consumer.group_metadata().unwrap(), WAIT_TIMEOUT)
            .unwrap();
        busy.iter_mut().for_each(|partition| partition.write(&producer, &output));
        while serve_reports(&producer) {
            std::thread::sleep(Duration::from_millis(1));
        }
        producer.commit_transaction(WAIT_TIMEOUT).unwrap();
    }
}

impl Partition {
    fn load(input: &Settings, id: i32) -> Self {
        let open = |topic| scans::open(input, topic, [(id, Offset::Beginning)]).unwrap();
        let recordings = OUTPUTS.map(|topic| Recording::of(open(topic)));
        Self { id, recordings, committed: 0, read: 0, end: open(Topic::Raw).remaining() as usize }
    }

    /// Queues the same share of each output as has been read of the input.
    fn write(&mut self, producer: &BaseProducer, output: &Settings) {
        for (topic, Recording { bytes, records }) in OUTPUTS.into_iter().zip(&self.recordings) {
            let [from, to] = [self.committed, self.read].map(|offset| records.len() * offset / self.end);
            let share = records[from..to].iter();
            let share = share.map(|&[start, value, end]| (&bytes[start..value], Some(&bytes[value..end])));
            queue_all(producer.client(), &output.topic(topic), self.id, share).unwrap();
        }
        self.committed = self.read;
    }
}

impl Recording {
    fn of(mut scan: Scan) -> Self {
        let mut recording = Self::default();
        while let Some(record) = scan.next_record().unwrap() {
            let [start, key, value] = [None, record.key(), record.payload()].map(|part| {
                recording.bytes.extend_from_slice(part.unwrap_or_default());
                recording.bytes.len()
            });
            recording.records.push([start, key, value]);
        }
        recording
    }
}
