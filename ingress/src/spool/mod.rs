//! Holds webhooks on disk while Kafka cannot take them, and hands them on when it can.

mod entry;
mod file;

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use hookfold_providers::Verified;
use tokio::sync::oneshot;

use crate::SpoolSettings;
use crate::metrics::METRICS;
use crate::publisher::Publisher;
use file::SpoolFile;

/// Removing an entry takes disk too, so this much is held back until a drain fails for want of it.
const BALLAST: (&str, usize) = ("ballast", 8 << 20);
const DRAIN_PAUSE: Duration = Duration::from_millis(250);

/// The file belongs to one thread, which writes all waiting appends with one fsync.
pub(crate) struct Spool {
    requests: mpsc::Sender<Request>,
    has_room: Arc<AtomicBool>,
}

enum Request {
    Append(Vec<u8>, oneshot::Sender<()>),
    /// Removes the entries that Kafka has taken, and reads on from a sequence number.
    Exchange {
        delivered: Vec<u64>,
        from: u64,
        reply: oneshot::Sender<Vec<(u64, Vec<u8>)>>,
    },
}

impl Spool {
    pub(crate) fn open(settings: &SpoolSettings) -> Result<Self, redb::Error> {
        let file = SpoolFile::open(settings)?;
        _ = std::fs::write(settings.dir.join(BALLAST.0), vec![1; BALLAST.1]);
        METRICS.spool_capacity.set(settings.max_bytes as i64);
        let has_room = Arc::new(AtomicBool::new(file.has_room()));
        let (requests, inbox) = mpsc::channel();
        let (settings, flag) = (settings.clone(), has_room.clone());
        std::thread::Builder::new()
            .name("spool".into())
            .spawn(move || keep(file, &settings, &inbox, &flag))?;
        Ok(Self { requests, has_room })
    }

    pub(crate) fn has_room(&self) -> bool {
        self.has_room.load(Ordering::Relaxed)
    }

    /// True once the webhook is fsynced; false if the spool is full or cannot be written.
    pub(crate) async fn append(&self, verified: &Verified<'_>) -> bool {
        let (synced, confirmation) = oneshot::channel();
        _ = self.requests.send(Request::Append(entry::encode(verified.key(), verified.delivery()), synced));
        confirmation.await.is_ok()
    }

    /// Walks the spool round and round, so that an entry that Kafka refuses holds up no other.
    pub(crate) async fn drain(&self, publisher: &Publisher) -> Infallible {
        let (mut delivered, mut from) = (Vec::new(), 0);
        loop {
            publisher.until_reachable().await;
            let (reply, entries) = oneshot::channel();
            _ = self.requests.send(Request::Exchange {
                delivered: std::mem::take(&mut delivered),
                from,
                reply,
            });
            let entries = entries.await.unwrap_or_default();
            from = entries.last().map_or(0, |(sequence, _)| sequence + 1);

            let mut sent = Vec::new();
            for (sequence, bytes) in entries {
                match entry::decode(&bytes) {
                    Some((key, delivery)) => sent.push((sequence, publisher.publish(key, &delivery))),
                    None => tracing::error!(
                        sequence,
                        "a spooled webhook is damaged or of a later format; it is kept"
                    ),
                }
            }
            for (sequence, confirmation) in sent {
                delivered.extend(confirmation.await.then_some(sequence));
            }
            if delivered.is_empty() {
                tokio::time::sleep(DRAIN_PAUSE).await;
            }
        }
    }
}

/// A request that fails is dropped, which tells its sender.
fn keep(file: SpoolFile, settings: &SpoolSettings, inbox: &mpsc::Receiver<Request>, has_room: &AtomicBool) {
    let mut file = Some(file);
    while let Ok(first) = inbox.recv() {
        let requests: Vec<_> = std::iter::once(first).chain(inbox.try_iter()).collect();
        let is_draining = requests.iter().any(|request| matches!(request, Request::Exchange { .. }));
        // After an I/O error, such as a full disk, redb must be opened afresh.
        let served = file.take().map_or_else(|| SpoolFile::open(settings), Ok).and_then(|mut file| {
            serve(&mut file, requests)?;
            Ok(file)
        });
        if served.is_err() && is_draining {
            _ = std::fs::remove_file(settings.dir.join(BALLAST.0));
        }
        file = served.inspect_err(|error| tracing::error!(%error, "cannot use the spool")).ok();
        has_room.store(file.as_ref().is_some_and(SpoolFile::has_room), Ordering::Relaxed);
    }
}

fn serve(file: &mut SpoolFile, requests: Vec<Request>) -> Result<(), redb::Error> {
    let (mut entries, mut waiting) = (Vec::new(), Vec::new());
    for request in requests {
        match request {
            Request::Append(entry, synced) => {
                entries.push(entry);
                waiting.push(synced);
            }
            Request::Exchange { delivered, from, reply } => {
                file.remove(&delivered)?;
                _ = reply.send(file.read(from)?);
            }
        }
    }
    let taken = file.append(&entries)?;
    for synced in waiting.into_iter().take(taken) {
        _ = synced.send(());
    }
    Ok(())
}
