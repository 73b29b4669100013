//! The ingress against Express, and against a server that does nothing.

use std::collections::HashMap;

use hookfold_kafka::{Topic, key_of};
use hookfold_tests::{Deployment, Sender, Service, Story, Webhook, Workload};
use rdkafka::Message;

use crate::bench::{Bench, CONCURRENT_STORIES, SEED};
use crate::load;
use crate::processor::{COMMIT_MS, MEMORY};
use crate::sides::{self, Stopwatch, peak_resident_mib};

const WARM_UP: u64 = 50_000;
const REQUESTS: u64 = 350_000;
const CPU: &str = "requests a CPU-second";

pub(crate) fn compare(bench: &mut Bench) {
    let workload = Workload::new(SEED, CONCURRENT_STORIES, (0..).map(|index| Story::new(SEED, index)));
    let webhooks: Vec<_> = workload.take(bench.sized(WARM_UP + REQUESTS) as usize).collect();
    let (warm_up, timed) = webhooks.split_at(bench.sized(WARM_UP) as usize);
    let (warm_up, timed) = (load::requests(warm_up), load::requests(timed));

    for run in 0..bench.runs() {
        eprintln!("ingress, run {run}");
        for (side, start) in [
            ("ingress", (|deployment| deployment.ingress().ready()) as fn(&Deployment) -> Service),
            ("express", sides::express),
            ("bare", sides::bare),
        ] {
            let deployment = bench.deployment(&format!("{side}-{run}"), COMMIT_MS);
            let server = start(&deployment);
            load::saturate(server.listen, &warm_up);
            let stopwatch = Stopwatch::start(&server);
            load::saturate(server.listen, &timed);
            let rate = stopwatch.rate(&server, timed.len() as f64);
            if side != "bare" {
                check(&deployment, &server, &webhooks);
            }
            bench.note(side, CPU, rate.per_cpu_second);
            bench.note(side, "requests a second", rate.per_second);
            bench.note(side, MEMORY, peak_resident_mib(&server));
        }
    }
    bench.ratio("ingress_vs_express", ("ingress", CPU), ("express", CPU));
    bench.ratio("ingress_vs_bare", ("ingress", CPU), ("bare", CPU));
}

/// A forgery is refused, and the raw topic holds just what was sent, each under its key and on its partition.
fn check(deployment: &Deployment, server: &Service, webhooks: &[Webhook]) {
    let forged =
        Sender::to(server.listen).request("/webhooks/onramp", &[("signature", &"0".repeat(64))], b"{}");
    assert_eq!(forged.unwrap().0, 401);
    let mut unseen: HashMap<&[u8], (&str, i32)> = HashMap::new();
    for Webhook { key, body, .. } in webhooks {
        unseen.entry(body.as_bytes()).or_insert((key, 0)).1 += 1;
    }
    deployment.scan(Topic::Raw, &[], |record| {
        let (key, count) = unseen.get_mut(record.payload().unwrap()).expect("it was sent");
        assert_eq!(
            (&*key_of(record), record.partition()),
            (*key, deployment.kafka.partition_of(key.as_bytes()))
        );
        *count -= 1;
    });
    assert!(unseen.values().all(|(_, count)| *count == 0));
}
