//! A rebuild's memory with 150,000 entities, and with ten times as many.

use std::time::{Duration, Instant};

use hookfold_tests::{Deployment, Service, Story};

use crate::bench::{Bench, SEED};
use crate::processor::{COMMIT_MS, MEMORY, follow};
use crate::sides::peak_resident_mib_if_alive;

const SIZES: [(&str, u64); 2] = [("150,000 entities", 150_000), ("1,500,000 entities", 1_500_000)];
const WAYS: [(&str, &[&str], &str); 2] = [
    ("refolding", &[], "tenfold_entities_rebuild_memory"),
    ("seeding", &["--from-state"], "tenfold_entities_seeding_memory"),
];

/// Each is run once, since it leaves a whole second copy of the topics.
pub(crate) fn compare(bench: &mut Bench) {
    for (size, entities) in SIZES {
        let live = fill(bench, bench.sized(entities));
        for (way, flags, _) in WAYS {
            let (side, prefix) = (format!("{way} {size}"), format!("{}-{way}", live.kafka.prefix));
            let arguments = [&["rebuild", "--to", &prefix, "--state-dir", way], flags].concat();
            let (started, mut memory) = (Instant::now(), 0.0);
            let mut rebuild = Service::start(live.log_file(way), |_, _| live.command(&arguments));
            while let Some(peak) = peak_resident_mib_if_alive(&rebuild) {
                memory = peak;
                std::thread::sleep(Duration::from_millis(20));
            }
            assert!(rebuild.wait_for_exit().success(), "{}", rebuild.log());
            bench.note(&side, MEMORY, memory);
            bench.note(&side, "seconds", started.elapsed().as_secs_f64());

            let rebuilt = Deployment::on(live.kafka.clone(), &prefix, "");
            assert_eq!(rebuilt.json(&["audit"]).pop().unwrap()["entities"], bench.sized(entities));
        }
    }
    for (way, _, ratio) in WAYS {
        let [small, large] = SIZES.map(|(size, _)| format!("{way} {size}"));
        bench.ratio(ratio, (&large, MEMORY), (&small, MEMORY));
    }
}

fn fill(bench: &Bench, entities: u64) -> Deployment {
    eprintln!("{entities} entities: processing, and then rebuilding");
    let live = bench.deployment(&format!("live-{entities}"), COMMIT_MS);
    live.write_raw((0..entities).map(|index| Story::new(SEED, index).into_first_webhook()), |_, _| {});
    let mut processor = live.processor("state");
    follow(&mut processor, &live, &live, 0, 1.0);
    live.settle();
    processor.stop();
    live
}
