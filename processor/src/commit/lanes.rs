//! Commits a batch as a few transactions side by side, each for its own share of the partitions.
//!
//! librdkafka sends a request for each partition that a transaction writes to, and a broker takes a
//! connection's requests one at a time. So several producers are done sooner than one.

use std::sync::Arc;

use hookfold_kafka::{ClientError, Settings};
use rdkafka::consumer::ConsumerGroupMetadata;

use crate::commit::transaction::{Ending, Transactions, Work};
use crate::metrics::METRICS;

const LANES: usize = 2;

pub(crate) struct Lanes<'a> {
    kafka: &'a Settings,
    instance: &'a str,
    producers: Vec<Transactions>,
}

pub(crate) fn lane_of(partition: i32) -> usize {
    partition as usize % LANES
}

impl<'a> Lanes<'a> {
    pub(crate) fn new(kafka: &'a Settings, instance: &'a str) -> Result<Self, ClientError> {
        let producers = (0..LANES).map(|lane| Transactions::new(kafka, instance, lane));
        Ok(Self { kafka, instance, producers: producers.collect::<Result<_, _>>()? })
    }

    /// Replaces each spent producer, and says whether all can commit. Call it before every batch.
    pub(crate) fn prepare(&mut self) -> Result<bool, ClientError> {
        let mut can_commit = true;
        for (lane, producer) in self.producers.iter_mut().enumerate() {
            if producer.is_spent() {
                *producer = Transactions::new(self.kafka, self.instance, lane)?;
            }
            can_commit &= producer.initialise();
        }
        Ok(can_commit)
    }

    /// Returns how each lane ended, or `None` for one with nothing to do.
    pub(crate) fn commit(&mut self, batches: &[Work], proof: ConsumerGroupMetadata) -> Vec<Option<Ending>> {
        let proof = &Arc::new(proof);
        std::thread::scope(|scope| {
            let mut running = Vec::new();
            for (lane, producer) in self.producers.iter_mut().enumerate() {
                let share = batches.iter().filter(|work| lane_of(work.folded.partition) == lane);
                let share: Vec<_> = share.copied().collect();
                running
                    .push((!share.is_empty()).then(|| scope.spawn(move || producer.commit(&share, proof))));
            }
            let endings = running.into_iter().map(|lane| Some(lane?.join().expect("a lane does not panic")));
            endings.inspect(|ending| ending.iter().for_each(report)).collect()
        })
    }
}

fn report(ending: &Ending) {
    let outcome = match ending {
        Ending::Committed(_) => "committed",
        Ending::Aborted(error) => {
            tracing::warn!(%error, "aborted a transaction; its records will be processed again");
            "aborted"
        }
        Ending::Unknown(error) => {
            tracing::warn!(%error, "a transaction's outcome is unknown; catching up from the changelog");
            "unknown"
        }
        Ending::ChangelogReplaced => {
            tracing::warn!("aborted a transaction, because the changelog has become shorter; checking it");
            "aborted"
        }
    };
    METRICS.transactions.with_label_values(&[outcome]).inc();
}
