//! Looks from outside for the worst kind of stall: input waits, and every processor says that it is ready.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hookfold_kafka::{Settings, Topic};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Offset, TopicPartitionList};

/// The 15 seconds after which a processor must own up, and the time for it and this watch to notice.
pub(super) const LIMIT: Duration = Duration::from_secs(25);
const TIMEOUT: Duration = Duration::from_secs(1);

/// The longest that any partition had input and committed none, counting only time when all looked well.
pub(super) fn longest_hidden(kafka: &Settings, processors: &[SocketAddr], is_over: &AtomicBool) -> Duration {
    let client: BaseConsumer =
        kafka.consumer(&[]).set("isolation.level", "read_uncommitted").create().unwrap();
    let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
    let agent = agent.timeout_global(Some(TIMEOUT)).build().new_agent();
    // For each partition, the group's offset and for how long it has stood there in hiding.
    let mut waits = vec![(None, Duration::ZERO); kafka.partitions as usize];
    let (mut longest, mut measured) = (Duration::ZERO, 0);
    while !is_over.load(Ordering::Relaxed) {
        let started = Instant::now();
        std::thread::sleep(TIMEOUT);
        let Some(positions) = positions(&client, kafka) else { continue };
        // One that is dead or frozen gives no answer, and Prometheus would report that.
        let answers =
            processors.iter().filter_map(|admin| agent.get(format!("http://{admin}/readyz")).call().ok());
        let answers: Vec<_> = answers.map(|answer| answer.status() == 200).collect();
        let looks_well = !answers.is_empty() && !answers.contains(&false);
        for ((offset, hidden), (committed, end)) in waits.iter_mut().zip(positions) {
            if committed != *offset || committed.unwrap_or(0) >= end {
                (*offset, *hidden) = (committed, Duration::ZERO);
            } else if looks_well {
                *hidden += started.elapsed();
            }
            longest = longest.max(*hidden);
        }
        measured += 1;
    }
    assert!(measured > 0, "Kafka never told the watch its offsets");
    longest
}

/// Each partition's committed offset, and its end.
fn positions(client: &BaseConsumer, kafka: &Settings) -> Option<Vec<(Option<i64>, i64)>> {
    let (raw, mut all) = (kafka.topic(Topic::Raw), TopicPartitionList::new());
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
