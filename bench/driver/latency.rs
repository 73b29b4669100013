//! From a POST until its event is visible under `read_committed`, at 1,000 a second, for both pipelines.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use hookfold_kafka::{Scan, Topic, key_of};
use hookfold_state::scans;
use hookfold_tests::{Story, WAIT_TIMEOUT, Webhook};

use crate::bench::{Bench, SEED, median};
use crate::processor::follow;
use crate::{load, sides};

/// hookfold's default.
const COMMIT_MS: u32 = 25;
const BURST: u64 = 100_000;
/// Paced like the rest, but not counted.
const SETTLING: u64 = 15_000;
const REQUESTS: u64 = 20_000;
/// More than the other parts have, since a tail varies more than a rate.
const RUNS: u8 = 5;
const P99: &str = "p99 ms";

pub(crate) fn compare(bench: &mut Bench) {
    // One event of each entity, so that a key names a request.
    let first_event = |index| Story::new(SEED, index).into_first_webhook();
    let webhooks: Vec<_> = (0..bench.sized(BURST + SETTLING + REQUESTS)).map(first_event).collect();
    let (burst, paced) = webhooks.split_at(bench.sized(BURST) as usize);

    for run in 0..bench.args.runs.unwrap_or(RUNS) {
        eprintln!("latency, run {run}");
        for side in ["hookfold", "peers"] {
            let deployment = bench.deployment(&format!("latency-{side}-{run}"), COMMIT_MS);
            let (server, mut job) = match side {
                "hookfold" => deployment.start(),
                _ => (sides::express(&deployment), sides::streams(&deployment, &deployment, COMMIT_MS)),
            };
            load::saturate(server.listen, &load::requests(burst));
            follow(&mut job, &deployment, &deployment, 0, 1.0);

            let ends = (0..).zip(deployment.ends(Topic::Events).into_iter().map(rdkafka::Offset::Offset));
            let scan = scans::open(&deployment.kafka, Topic::Events, ends).unwrap();
            let (requests, start) = (load::requests(paced), Instant::now() + Duration::from_secs(1));
            let mut millis = std::thread::scope(|scope| {
                let watching = scope.spawn(|| watch(&scan, paced, start));
                load::pace(server.listen, &requests, start);
                watching.join().unwrap().split_off(bench.sized(SETTLING) as usize)
            });
            millis.sort_by(f64::total_cmp);
            bench.note(side, "p50 ms", millis[millis.len() / 2]);
            bench.note(side, P99, millis[millis.len() * 99 / 100]);
        }
    }
    bench.ratio("peers_p99_vs_hookfold", ("peers", P99), ("hookfold", P99));
    let ours = bench.values(("hookfold", P99));
    let worst = ours.iter().copied().fold(0.0, f64::max) / median(ours);
    bench.ratios.push(("worst_p99_vs_median", worst));
}

/// Each webhook's delay, counted from when it was due to be sent.
fn watch(scan: &Scan, webhooks: &[Webhook], start: Instant) -> Vec<f64> {
    let mut awaited: HashMap<_, _> =
        webhooks.iter().enumerate().map(|(index, sent)| (&*sent.key, index)).collect();
    let mut millis = vec![0.0; webhooks.len()];
    while !awaited.is_empty() {
        assert!(start.elapsed() < 2 * WAIT_TIMEOUT, "{} events never came", awaited.len());
        let Some(record) = scan.follow(Duration::from_secs(1)).unwrap() else { continue };
        let index = awaited.remove(&*key_of(&record)).expect("each event comes once");
        millis[index] = start.elapsed().as_secs_f64() * 1000.0 - index as f64;
    }
    millis
}
