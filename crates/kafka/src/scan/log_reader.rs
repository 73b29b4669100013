//! A pair of scans, for the questions that need both isolation levels.

use std::ops::Range;
use std::time::{Duration, Instant};

use hookfold_entities::Topic;
use rdkafka::ClientConfig;

use super::error::ScanError;
use super::reader::{Scan, SkipPolicy};
use crate::Settings;

const POLL_PAUSE: Duration = Duration::from_millis(20);

pub struct LogReader {
    /// Reads committed records, and is told no offset past an open transaction.
    pub committed: Scan,
    /// Reads every record, and is told each partition's true end.
    pub uncommitted: Scan,
}

impl LogReader {
    /// `config` is a `read_committed` consumer's.
    pub fn new(
        settings: &Settings,
        mut config: ClientConfig,
        may_skip: SkipPolicy,
    ) -> Result<Self, ScanError> {
        let committed = Scan::with_skip_policy(settings, config.clone(), may_skip)?;
        config.set("isolation.level", "read_uncommitted");
        Ok(Self { committed, uncommitted: Scan::with_skip_policy(settings, config, may_skip)? })
    }

    /// How long any one step may wait for Kafka.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self {
            committed: self.committed.with_timeout(timeout),
            uncommitted: self.uncommitted.with_timeout(timeout),
        }
    }

    /// Waits until the transactions that are now open on a partition have ended, and returns the offsets that the
    /// partition had. The result is `None` if a transaction is still open after `timeout`.
    ///
    /// A commit reaches its partitions one by one, and an open transaction hides whatever follows it. After this
    /// wait, a transaction that was seen committed on any other topic is visible on this one too.
    pub fn await_transactions(
        &self,
        topic: Topic,
        partition: i32,
        timeout: Duration,
    ) -> Result<Option<Range<i64>>, ScanError> {
        let offsets = self.uncommitted.watermarks().of(topic, partition)?;
        let started = Instant::now();
        while !offsets.is_empty() && self.committed.watermarks().of(topic, partition)?.end < offsets.end {
            if started.elapsed() > timeout {
                return Ok(None);
            }
            std::thread::sleep(POLL_PAUSE);
        }
        Ok(Some(offsets))
    }

    /// Stops fetching, until a scan is opened again.
    pub fn close(&mut self) {
        self.committed.close();
        self.uncommitted.close();
    }
}
