//! Keeps requests whose signature is well formed but wrong, in case their secret is yet to be added.
//!
//! - A request leaves the disk only as what `Source::verify` made of it.
//! - It is deleted only after Kafka has confirmed it, so it may be sent twice. The processor takes that, and the
//!   provider's own retry, for a duplicate. So none is sent later than `release_within`.
//! - Anyone can send such requests. Their disk, memory and CPU are bounded, and a good request never comes here.

mod disk;
mod quota;
mod store;
#[cfg(test)]
mod tests;
mod worker;

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use hookfold_providers::Source;
use hookfold_state::quarantine::{RefusedRequest, disk_usage};
use tokio::sync::{Notify, oneshot};

use crate::metrics::METRICS;
use crate::publisher::Publisher;
use crate::settings::{QuarantineSettings, SpoolSettings};
use quota::Quotas;
use store::{QuarantineStore, VerifiedRecord};
use worker::Task;

/// How long a refusal waits for its request to be written.
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);
const RELEASE_PAUSE: Duration = Duration::from_millis(250);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct Quarantine {
    tasks: mpsc::Sender<Task>,
    quotas: Arc<Quotas>,
    has_due: Arc<Notify>,
}

/// A request on its way to the disk.
pub(crate) struct PendingWrite(oneshot::Receiver<()>);

impl PendingWrite {
    /// A provider may never try again once it is answered, so the answer waits for this.
    pub(crate) async fn written(self) {
        _ = tokio::time::timeout(WRITE_TIMEOUT, self.0).await;
    }
}

impl Quarantine {
    pub(crate) fn open(settings: &QuarantineSettings, spool: Option<&SpoolSettings>) -> io::Result<Self> {
        let store = QuarantineStore::open(settings, spool)?;
        METRICS.quarantine_capacity.set(settings.max_bytes as i64);
        let (tasks, inbox) = mpsc::channel();
        let quarantine = Self { tasks, quotas: store.quotas.clone(), has_due: Arc::default() };
        let has_due = quarantine.has_due.clone();
        let expiry_interval =
            (settings.max_age / 4).clamp(Duration::from_millis(250), Duration::from_secs(60));
        let worker = move || worker::run(store, &inbox, &has_due, expiry_interval);
        std::thread::Builder::new().name("quarantine".into()).spawn(worker)?;
        Ok(quarantine)
    }

    /// `None` if it is dropped at once, which costs no copy.
    pub(crate) fn hold(&self, source: &str, request: &RefusedRequest) -> Option<PendingWrite> {
        let quota = self.quotas.of(source);
        let size = disk_usage(request.size());
        if !quota.admits(size) {
            return None;
        }
        let _memory = quota.enqueue(size)?;
        let (_done, written) = oneshot::channel();
        let received_at = request.received_at;
        let source = source.to_owned();
        let bytes = request.encode();
        _ = self.tasks.send(Task::Hold { source, received_at, bytes, _memory, _done });
        Some(PendingWrite(written))
    }

    /// Verifies all that is held again, in the background.
    pub(crate) fn replace_sources(&self, sources: Vec<Source>) {
        _ = self.tasks.send(Task::ReplaceSources(sources));
    }

    /// Sends what has passed straight to Kafka. It is on disk already, so it needs none of the spool's room.
    pub(crate) async fn release(&self, publisher: &Publisher) -> Infallible {
        loop {
            self.has_due.notified().await;
            publisher.until_reachable().await;
            let (reply, batch) = oneshot::channel();
            _ = self.tasks.send(Task::NextBatch(reply));
            let send = |VerifiedRecord { file, key, headers, body }| {
                (file, publisher.send(&key, headers, &body, RELEASE_TIMEOUT))
            };
            let sent: Vec<_> = batch.await.unwrap_or_default().into_iter().map(send).collect();
            let mut delivered = Vec::new();
            for (file, confirmation) in sent {
                if confirmation.await {
                    delivered.push(file);
                }
            }
            if delivered.is_empty() {
                tokio::time::sleep(RELEASE_PAUSE).await;
            } else {
                tracing::info!(
                    count = delivered.len(),
                    "released quarantined webhooks to {}",
                    publisher.topic
                );
                _ = self.tasks.send(Task::Delivered(delivered));
            }
        }
    }
}
