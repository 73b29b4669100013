//! Detects a hidden stall, in which input waits although every processor reports that it is ready.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hookfold_kafka::{Settings, Topic};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Offset, TopicPartitionList};

/// A processor must report a stall after 15 seconds. The rest allows for it, and this monitor, to notice.
pub(super) const LIMIT: Duration = Duration::from_secs(25);
const TIMEOUT: Duration = Duration::from_secs(1);

/// Returns the longest time for which a partition had input and committed none, while every processor was ready.
pub(super) fn longest_hidden(kafka: &Settings, processors: &[SocketAddr], is_over: &AtomicBool) -> Duration {
    let client: BaseConsumer =
        kafka.consumer(&[]).set("isolation.level", "read_uncommitted").create().unwrap();
    let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
    let agent = agent.timeout_global(Some(TIMEOUT)).build().new_agent();
    // For each partition, the group's offset, and how long it has been stuck there while all looked ready.
    let mut waits = vec![(None, Duration::ZERO); kafka.partitions as usize];
    let mut longest = Duration::ZERO;
    let mut measured = 0;
    while !is_over.load(Ordering::Relaxed) {
        let started = Instant::now();
        std::thread::sleep(TIMEOUT);
        let Some(positions) = positions(&client, kafka) else { continue };
        // A processor that is dead or frozen gives no answer, and Prometheus would report that.
        let answers =
            processors.iter().filter_map(|admin| agent.get(format!("http://{admin}/readyz")).call().ok());
        let answers: Vec<_> = answers.map(|answer| answer.status() == 200).collect();
        let all_look_ready = !answers.is_empty() && !answers.contains(&false);
        for ((offset, hidden), (committed, end)) in waits.iter_mut().zip(positions) {
            if committed != *offset || committed.unwrap_or(0) >= end {
                (*offset, *hidden) = (committed, Duration::ZERO);
            } else if all_look_ready {
                *hidden += started.elapsed();
            }
            longest = longest.max(*hidden);
        }
        measured += 1;
    }
    assert!(measured > 0, "the stall monitor never got offsets from Kafka");
    longest
}

/// Returns each partition's committed offset and high watermark.
fn positions(client: &BaseConsumer, kafka: &Settings) -> Option<Vec<(Option<i64>, i64)>> {
    let raw = kafka.topic(Topic::Raw);
    let mut all = TopicPartitionList::new();
    all.add_partition_range(&raw, 0, kafka.partitions - 1);
    all.set_all_offsets(Offset::End).unwrap();
    while client.poll(Duration::ZERO).is_some() {}
    client.fetch_metadata(Some(&raw), TIMEOUT).ok()?;
    let ends = client.offsets_for_times(all.clone(), TIMEOUT).ok()?;
    let committed = client.committed_offsets(all, TIMEOUT).ok()?;
    let offset = |list: &TopicPartitionList, partition| {
        list.find_partition(&raw, partition)?.offset().to_raw().filter(|offset| *offset >= 0)
    };
    (0..kafka.partitions).map(|id| Some((offset(&committed, id), offset(&ends, id)?))).collect()
}
