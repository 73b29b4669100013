//! The processor against Kafka Streams and against its ceiling, on one backlog; and a restore of what the processor made.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hookfold_kafka::Topic;
use hookfold_tests::{Deployment, Model, Observed, Service, Story, WAIT_TIMEOUT, Workload};
use rdkafka::TopicPartitionList;
use rdkafka::consumer::{BaseConsumer, Consumer};

use crate::bench::{Bench, CONCURRENT_STORIES, SEED};
use crate::sides::{self, Rate, Stopwatch, peak_resident_mib};

/// Kafka Streams' default under exactly-once.
pub(crate) const COMMIT_MS: u32 = 100;
const STORIES: u64 = 630_000;
/// The share of the backlog that is processed before the clock starts. Over a million deliveries remain.
const WARM_UP: f64 = 0.3;
pub(crate) const WALL: &str = "events a second";
pub(crate) const CPU: &str = "events a CPU-second";
pub(crate) const MEMORY: &str = "peak resident MiB";
const RESTORE: &str = "changelog records restored a second";

pub(crate) fn compare(bench: &mut Bench) {
    for run in 0..bench.runs() {
        let (ours, mut model) = (bench.deployment(&format!("ours-{run}"), COMMIT_MS), Model::default());
        let stories = (0..bench.sized(STORIES)).map(|index| Story::new(SEED, index));
        ours.write_raw(
            Workload::new(SEED, CONCURRENT_STORIES, stories.inspect(|story| model.add(story))),
            |_, _| {},
        );
        let deliveries = total(&ours);
        eprintln!("processor, run {run}: {deliveries} deliveries, {} events", model.event_count());

        let [theirs, moved] =
            ["streams", "ceiling"].map(|side| bench.deployment(&format!("{side}-{run}"), COMMIT_MS));
        for (side, output) in [("processor", &ours), ("streams", &theirs), ("ceiling", &moved)] {
            let mut service = match side {
                "processor" => ours.processor("state"),
                "streams" => sides::streams(&ours, output, COMMIT_MS),
                _ => sides::ceiling(&ours, output),
            };
            let events_per_delivery = model.event_count() as f64 / deliveries as f64;
            let warm = (deliveries as f64 * WARM_UP) as i64;
            let rate = follow(&mut service, &ours, output, warm, events_per_delivery);
            let memory = peak_resident_mib(&service);
            drop(service);
            assert_eq!(model.judge(&Observed::read(output)), BTreeMap::new(), "{side} is wrong");
            bench.note(side, CPU, rate.per_cpu_second);
            // The ceiling has one producer, and holds all of its output in memory.
            if side != "ceiling" {
                bench.note(side, WALL, rate.per_second);
                bench.note(side, MEMORY, memory);
            }
        }
        bench.note("processor", RESTORE, restore_rate(&ours));
    }
    bench.ratio("processor_vs_streams", ("processor", CPU), ("streams", CPU));
    bench.ratio("processor_vs_ceiling", ("processor", CPU), ("ceiling", CPU));
    bench.ratio("processor_vs_streams_wall", ("processor", WALL), ("streams", WALL));
    bench.ratio("streams_memory_vs_processor", ("streams", MEMORY), ("processor", MEMORY));
    bench.ratio("restore_vs_processing", ("processor", RESTORE), ("processor", WALL));
}

pub(crate) fn total(deployment: &Deployment) -> i64 {
    deployment.ends(Topic::Raw).iter().sum()
}

/// Times `service` from when the group of `output` has committed more than `warm` records of the raw topic
/// of `input`, until it has committed all.
pub(crate) fn follow(
    service: &mut Service,
    input: &Deployment,
    output: &Deployment,
    warm: i64,
    events_per_delivery: f64,
) -> Rate {
    // A read_committed client would wait for a moment with no open transaction.
    let client: BaseConsumer =
        output.kafka.consumer(&[]).set("isolation.level", "read_uncommitted").create().unwrap();
    let mut partitions = TopicPartitionList::new();
    partitions.add_partition_range(&input.kafka.topic(Topic::Raw), 0, input.kafka.partitions - 1);
    let reach = |goal: i64, service: &mut Service| {
        let mut advanced = (0, Instant::now());
        while advanced.0 < goal {
            std::thread::sleep(Duration::from_millis(20));
            service.assert_running();
            assert!(advanced.1.elapsed() < WAIT_TIMEOUT, "it is stuck:\n{}", service.log());
            // It fails while a new broker is still making its offsets topic.
            let Ok(offsets) = client.committed_offsets(partitions.clone(), WAIT_TIMEOUT) else { continue };
            let done =
                offsets.elements().iter().filter_map(|at| at.offset().to_raw()).map(|at| at.max(0)).sum();
            if done > advanced.0 {
                advanced = (done, Instant::now());
            }
        }
        advanced.0
    };
    let end = total(input);
    let start = reach(warm + 1, service);
    let stopwatch = Stopwatch::start(service);
    reach(end, service);
    stopwatch.rate(service, (end - start) as f64 * events_per_delivery)
}

/// From the assignment of its partitions until a processor with no local store is ready.
fn restore_rate(deployment: &Deployment) -> f64 {
    let mut processor = deployment.processor("empty");
    while !processor.log().contains("took over") {
        processor.assert_running();
        std::thread::sleep(Duration::from_millis(5));
    }
    let stopwatch = Stopwatch::start(&processor);
    let processor = processor.ready();
    stopwatch.rate(&processor, processor.metric("hookfold_processor_restored_records_total", "")).per_second
}
