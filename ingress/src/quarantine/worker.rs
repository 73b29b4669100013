//! The one thread that works on the quarantine's disk, so that no flood can take more than that.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use hookfold_providers::Source;
use hookfold_schemas::Timestamp;
use hookfold_state::quarantine::HeldFile;
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};

use super::store::{Passed, Store};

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
    NextBatch(oneshot::Sender<Vec<Passed>>),
    Delivered(Vec<HeldFile>),
}

/// Tasks take turns with verifying, so neither holds the other up. `has_due` is told while anything waits for Kafka.
pub(super) fn run(mut store: Store, inbox: &Receiver<Task>, has_due: &Notify, tidy_interval: Duration) {
    let (mut next_tidy, mut passed, mut refused) = (Instant::now() + tidy_interval, 0, 0);
    loop {
        let idle = if store.is_verifying() { Duration::ZERO } else { next_tidy - Instant::now() };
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
        if Instant::now() >= next_tidy {
            store.tidy(Timestamp::now());
            next_tidy = Instant::now() + tidy_interval;
        }
        if store.has_due() {
            has_due.notify_one();
        }
    }
}

fn serve(store: &mut Store, task: Task) {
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
