//! Opens scans that pass over unreadable offsets only where an operator has recorded a skip.

use hookfold_kafka::{Scan, ScanError, Settings, Topic};
use rdkafka::{ClientConfig, Offset};

use crate::replays::may_skip;

/// Reads committed records, starting each partition at the given offset.
pub fn open(
    settings: &Settings,
    topic: Topic,
    starts: impl IntoIterator<Item = (i32, Offset)>,
) -> Result<Scan, ScanError> {
    let mut scan = idle(settings, settings.consumer(&[]))?;
    scan.open(topic, starts)?;
    Ok(scan)
}

/// Reads every partition, from its first record.
pub fn whole(settings: &Settings, topic: Topic) -> Result<Scan, ScanError> {
    open(settings, topic, (0..settings.partitions).map(|partition| (partition, Offset::Beginning)))
}

/// An idle scan for many short reads. The first fetch of each read waits behind the last fetch of the read before,
/// which finds nothing, so that wait is kept short.
pub fn for_short_reads(settings: &Settings) -> Result<Scan, ScanError> {
    idle(settings, settings.consumer(&[("fetch.wait.max.ms", "10")]))
}

/// A scan with its own client settings, which reads nothing until it is opened.
pub fn idle(settings: &Settings, config: ClientConfig) -> Result<Scan, ScanError> {
    Scan::with_skip_policy(settings, config, may_skip)
}
