//! The processor with a million entities in its store, and with ten million.

use std::collections::BTreeMap;
use std::time::Instant;

use hookfold_tests::{Deployment, Model, Observed, Service, Story, Workload};
use rustix::process::Signal;

use crate::bench::{Bench, CONCURRENT_STORIES, SEED};
use crate::processor::{COMMIT_MS, CPU, MEMORY, WALL, follow, total};
use crate::sides::{peak_resident_mib, wait_until_idle};

const SIZES: [(&str, u64); 2] = [("1M entities", 1_000_000), ("10M entities", 10_000_000)];
/// In each run, so many stored entities get the rest of their events, and so many are new.
const RESUMED: u64 = 300_000;
const NEW: u64 = 100_000;

pub(crate) fn compare(bench: &mut Bench) {
    let stores = SIZES.map(|(side, entities)| preload(bench, side, bench.sized(entities)));
    let runs = u64::from(bench.runs());
    for run in 0..runs {
        for ((side, entities), deployment) in SIZES.into_iter().zip(&stores) {
            eprintln!("{side}, run {run}");
            let (entities, new) = (bench.sized(entities), bench.sized(NEW));
            let count = bench.sized(RESUMED).min(entities / runs);
            let resumed = |n: u64| {
                // Spread over the whole store, and different in each run.
                let mut story = Story::new(SEED, n * (entities / count) + run);
                story.events.remove(0);
                story
            };
            let mut model = Model::default();
            let stories = (0..count + new).map(|n| {
                let (news, is_new) = (n * new / (count + new), (n + 1) * new % (count + new) < new);
                let story =
                    if is_new { Story::new(SEED, entities + run * new + news) } else { resumed(n - news) };
                if is_new {
                    model.add(&story)
                } else {
                    model.resume(&story)
                }
                story
            });
            let (before, starts) = (total(deployment), Observed::TOPICS.map(|topic| deployment.ends(topic)));
            let mut processor = take_over(bench, side, deployment);
            processor.process.signal(Signal::STOP);
            deployment.write_raw(Workload::new(SEED, CONCURRENT_STORIES, stories), |_, _| {});
            processor.process.signal(Signal::CONT);
            let events_per_delivery = model.event_count() as f64 / (total(deployment) - before) as f64;
            let rate = follow(&mut processor, deployment, deployment, before, events_per_delivery);
            let memory = peak_resident_mib(&processor);
            processor.stop();
            assert_eq!(model.judge(&Observed::read_from(deployment, &starts)), BTreeMap::new());
            for (figure, value) in [(CPU, rate.per_cpu_second), (WALL, rate.per_second), (MEMORY, memory)] {
                bench.note(side, figure, value);
            }
        }
    }
    let [(small, _), (large, _)] = SIZES;
    bench.ratio("tenfold_entities_throughput", (large, WALL), (small, WALL));
    bench.ratio("tenfold_entities_per_cpu_second", (large, CPU), (small, CPU));
    bench.ratio("tenfold_entities_memory", (large, MEMORY), (small, MEMORY));
}

/// A takeover reads the whole store, and the twice-daily purge of deleted users writes it again. Neither is a cost of
/// each event, so they end before the clock starts, and are timed apart.
fn take_over(bench: &mut Bench, side: &str, deployment: &Deployment) -> Service {
    let started = Instant::now();
    let processor = deployment.processor("state").ready();
    bench.note(side, "ms to take over", started.elapsed().as_secs_f64() * 1000.0);
    wait_until_idle(&processor);
    bench.note(side, "ms until idle", started.elapsed().as_secs_f64() * 1000.0);
    processor
}

/// Processes the first event of each entity.
fn preload(bench: &mut Bench, side: &str, entities: u64) -> Deployment {
    eprintln!("{side}: filling the store");
    let deployment = bench.deployment(&format!("entities-{entities}"), COMMIT_MS);
    // Each run freezes the processor while it writes the backlog.
    deployment.configure(&format!(
        "[processor]\ncommit_interval = '{COMMIT_MS}ms'\n[kafka.consumer]\n'session.timeout.ms' = 45000"
    ));
    deployment.write_raw((0..entities).map(|index| Story::new(SEED, index).into_first_webhook()), |_, _| {});
    let mut processor = deployment.processor("state");
    let rate = follow(&mut processor, &deployment, &deployment, 0, 1.0);
    processor.wait_until("each is an event", |it| {
        it.metric("hookfold_processor_events_total", "") == entities as f64
    });
    bench.note(side, "events a second while filling", rate.per_second);
    bench.note(side, "peak resident MiB while filling", peak_resident_mib(&processor));
    bench.note(side, "store MiB", processor.metric("hookfold_processor_store_bytes", "") / 1_048_576.0);
    processor.stop();
    deployment
}
