//! The one thread that works on the quarantine's disk, so that no flood can use more than one thread.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use hookfold_providers::Source;
use hookfold_schemas::Timestamp;
use hookfold_state::quarantine::QuarantineFile;
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};

use super::store::{QuarantineStore, VerifiedRecord};

pub(super) enum Task {
    Hold {
        source: String,
        received_at: Timestamp,
        bytes: Vec<u8>,
        _memory: OwnedSemaphorePermit,
        /// Dropped once the request is written or given up.
        _done: oneshot::Sender<()>,
    },
    ReplaceSources(Vec<Source>),
    NextBatch(oneshot::Sender<Vec<VerifiedRecord>>),
    Delivered(Vec<QuarantineFile>),
}

/// Tasks take turns with verifying, so neither holds the other up. `has_due` is notified while anything waits for Kafka.
pub(super) fn run(
    mut store: QuarantineStore,
    inbox: &Receiver<Task>,
    has_due: &Notify,
    expiry_interval: Duration,
) {
    let mut next_expiry = Instant::now() + expiry_interval;
    let mut passed = 0;
    let mut refused = 0;
    loop {
        let idle = if store.is_verifying() { Duration::ZERO } else { next_expiry - Instant::now() };
        match inbox.recv_timeout(idle) {
            Ok(task) => {
                if matches!(task, Task::ReplaceSources(_)) {
                    (passed, refused) = (0, 0);
                }
                serve(&mut store, task);
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if store.is_verifying() {
            let count = if store.verify_next(Timestamp::now()) { &mut passed } else { &mut refused };
            *count += 1;
            if !store.is_verifying() {
                tracing::info!(passed, refused, "verified the quarantined requests again");
            }
        }
        if Instant::now() >= next_expiry {
            store.expire_and_recount(Timestamp::now());
            next_expiry = Instant::now() + expiry_interval;
        }
        if store.has_due() {
            has_due.notify_one();
        }
    }
}

fn serve(store: &mut QuarantineStore, task: Task) {
    let now = Timestamp::now();
    match task {
        Task::Hold { source, received_at, bytes, _memory, _done } => {
            store.hold(&source, received_at, &bytes, now)
        }
        Task::ReplaceSources(sources) => store.replace_sources(sources, now),
        Task::NextBatch(reply) => _ = reply.send(store.next_batch(now)),
        Task::Delivered(files) => files.iter().for_each(|file| store.delivered(file)),
    }
}
