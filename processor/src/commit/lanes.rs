//! Commits a batch as a few transactions side by side. Each lane has a producer and a share of the partitions.
//!
//! librdkafka sends a request for each partition that a transaction writes to, and a broker takes a
//! connection's requests one at a time. So several producers are done sooner than one.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hookfold_kafka::{ClientError, Settings};
use rdkafka::consumer::ConsumerGroupMetadata;

use super::producer::{Fate, Producer};
use super::transaction::{self, Ending, Failure, Work};
use crate::metrics::METRICS;

const LANES: usize = 2;
/// A producer that has not started by then may be waiting on a connection that has gone silent.
const START_PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Lanes<'a> {
    kafka: &'a Settings,
    instance: &'a str,
    lanes: [Lane; LANES],
    /// Once the configuration has made a producer, a failure to make one is taken to be passing.
    has_made_one: bool,
}

#[derive(Default)]
enum Lane {
    #[default]
    Empty,
    Starting(Producer, Instant),
    Ready(Producer),
}

pub(crate) fn lane_of(partition: i32) -> usize {
    partition as usize % LANES
}

impl<'a> Lanes<'a> {
    pub(crate) fn new(kafka: &'a Settings, instance: &'a str) -> Self {
        Self { kafka, instance, lanes: Default::default(), has_made_one: false }
    }

    /// Takes each lane a step towards a working producer, and says whether all have one.
    pub(crate) fn prepare(&mut self) -> Result<bool, ClientError> {
        for (number, lane) in self.lanes.iter_mut().enumerate() {
            *lane = match std::mem::take(lane) {
                Lane::Empty => {
                    let id = format!("{}.{}.{number}", self.kafka.group(), self.instance);
                    match Producer::new(self.kafka, &id) {
                        Ok(producer) => {
                            self.has_made_one = true;
                            Lane::start(producer, Instant::now())
                        }
                        // As when a certificate file is half rewritten.
                        Err(error) if self.has_made_one => Lane::give_up(&error),
                        Err(error) => return Err(error),
                    }
                }
                Lane::Starting(producer, since) => Lane::start(producer, since),
                Lane::Ready(producer) => {
                    producer.serve_events();
                    Lane::Ready(producer)
                }
            };
        }
        Ok(self.lanes.iter().all(|lane| matches!(lane, Lane::Ready(_))))
    }

    /// Returns how each lane ended, or `None` for one with nothing to do. Every lane must be ready.
    pub(crate) fn commit(&mut self, batches: &[Work], proof: ConsumerGroupMetadata) -> Vec<Option<Ending>> {
        let proof = &Arc::new(proof);
        std::thread::scope(|scope| {
            let mut running = Vec::new();
            for (number, lane) in self.lanes.iter_mut().enumerate() {
                let share = batches.iter().filter(|work| lane_of(work.folded.partition) == number);
                let share: Vec<_> = share.copied().collect();
                let has_work = !share.is_empty();
                running.push(has_work.then(|| scope.spawn(move || lane.commit(&share, proof.clone()))));
            }
            running.into_iter().map(|lane| Some(lane?.join().expect("a lane does not panic"))).collect()
        })
    }
}

impl Lane {
    fn start(producer: Producer, since: Instant) -> Self {
        producer.serve_events();
        let ending = match producer.initialise() {
            Ok(true) => return Self::Ready(producer),
            Ok(false) if since.elapsed() < START_PATIENCE => return Self::Starting(producer, since),
            Ok(false) => Self::give_up(&"the transaction coordinator does not answer"),
            Err(error) => Self::give_up(&error),
        };
        METRICS.producers_replaced.inc();
        ending
    }

    fn give_up(error: &dyn Display) -> Self {
        tracing::error!("cannot start transactions: {error}");
        std::thread::sleep(RETRY_PAUSE);
        Self::Empty
    }

    fn commit(&mut self, batches: &[Work], proof: Arc<ConsumerGroupMetadata>) -> Ending {
        let Self::Ready(producer) = std::mem::take(self) else { unreachable!("the lanes were prepared") };
        let result = transaction::run(&producer, batches, proof);
        match &result {
            Ok((_, Fate::Reuse)) => *self = Self::Ready(producer),
            Ok((_, Fate::Replace)) | Err(_) => METRICS.producers_replaced.inc(),
        }
        let outcome = match &result {
            Ok(_) => "committed",
            Err(Failure::Unknown(_)) => "unknown",
            Err(_) => "aborted",
        };
        METRICS.transactions.with_label_values(&[outcome]).inc();
        result.map(|(offsets, _)| offsets).inspect_err(|failure| tracing::warn!("{failure}"))
    }
}
