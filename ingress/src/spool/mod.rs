//! Holds webhooks on disk while Kafka cannot take them, and sends them when it can.

mod entry;
mod file;
pub(crate) mod fuzzing;
mod worker;

use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::mpsc;
use std::time::Duration;

use hookfold_providers::Verified;
use tokio::sync::{oneshot, watch};

use crate::SpoolSettings;
use crate::metrics::METRICS;
use crate::publisher::Publisher;
use worker::{Command, Worker};

const DRAIN_INTERVAL: Duration = Duration::from_millis(250);
/// No sender waits for a drain, so it can give Kafka longer than a request does.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct Spool {
    commands: mpsc::Sender<Command>,
    writability: watch::Receiver<Result<(), String>>,
}

impl Spool {
    pub(crate) fn open(settings: &SpoolSettings) -> Result<Self, redb::Error> {
        let worker = Worker::open(settings)?;
        METRICS.spool_capacity.set(settings.max_bytes as i64);
        let (commands, inbox) = mpsc::channel();
        let writability = worker.writability.subscribe();
        std::thread::Builder::new().name("spool".into()).spawn(move || worker.run(&inbox))?;
        Ok(Self { commands, writability })
    }

    /// `Err` says why the spool cannot take a webhook now.
    pub(crate) fn writability(&self) -> Result<(), String> {
        self.writability.borrow().clone()
    }

    /// Returns true once the webhook is fsynced, and false if the spool is full or cannot be written.
    pub(crate) async fn append(&self, verified: &Verified<'_>) -> bool {
        let (synced, confirmation) = oneshot::channel();
        _ = self.commands.send(Command::Append(entry::encode(verified.key(), &verified.delivery()), synced));
        confirmation.await.is_ok()
    }

    /// Sends the entries to Kafka in repeated passes, so that an entry that Kafka refuses holds up no other.
    pub(crate) async fn drain(&self, publisher: &Publisher) -> Infallible {
        let mut delivered = Vec::new();
        let mut from = 0;
        let mut damaged = HashSet::new();
        loop {
            publisher.until_reachable().await;
            let (reply, entries) = oneshot::channel();
            _ = self.commands.send(Command::RemoveAndRead {
                delivered: std::mem::take(&mut delivered),
                from,
                reply,
            });
            let entries = entries.await.unwrap_or_default();
            from = entries.last().map_or(0, |(sequence, _)| sequence + 1);

            let mut sent = Vec::new();
            for (sequence, bytes) in entries {
                if let Some((key, delivery)) = entry::decode(&bytes) {
                    sent.push((sequence, publisher.publish(key, &delivery, DRAIN_TIMEOUT)));
                } else if damaged.insert(sequence) {
                    METRICS.spool_damaged.inc();
                    tracing::error!(
                        sequence,
                        likely_key = entry::likely_key(&bytes),
                        "a spooled webhook is damaged or of a later format; it is kept, but cannot be \
                         delivered; ask its provider to send it again"
                    );
                }
            }
            for (sequence, confirmation) in sent {
                if confirmation.await {
                    delivered.push(sequence);
                }
            }
            if delivered.is_empty() {
                tokio::time::sleep(DRAIN_INTERVAL).await;
            }
        }
    }
}
