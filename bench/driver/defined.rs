//! The processor on built-in providers, and on definitions that read the same fields of the same bodies.

use std::collections::BTreeMap;

use hookfold_tests::{Deployment, Model, Observed, Story, Workload, every_source};

use crate::bench::{Bench, CONCURRENT_STORIES, SEED};
use crate::processor::{COMMIT_MS, CPU, WALL, follow, total};

const STORIES: u64 = 140_000;
const WARM_UP: f64 = 0.2;
const SIDES: [&str; 2] = ["built-in", "defined"];

pub(crate) fn compare(bench: &mut Bench) {
    for run in 0..bench.runs() {
        // Whichever goes second meets a warmer broker, so they take turns.
        for side in SIDES.into_iter().cycle().skip(run.into()).take(SIDES.len()) {
            let configuration = format!("[processor]\ncommit_interval = '{COMMIT_MS}ms'\n{}", every_source());
            let deployment = Deployment::on(bench.kafka.clone(), &format!("{side}-{run}"), &configuration);
            deployment.create_topics();
            let send = |story: Story| if side == "defined" { story.through_its_twin() } else { story };
            let mut model = Model::default();
            let stories = (0..).map(|index| Story::new(SEED, index)).filter(|story| story.twin().is_some());
            let stories =
                stories.take(bench.sized(STORIES) as usize).map(send).inspect(|story| model.add(story));
            deployment.write_raw(Workload::new(SEED, CONCURRENT_STORIES, stories), |_, _| {});
            let (deliveries, events) = (total(&deployment) as f64, model.event_count() as f64);
            eprintln!("{side}, run {run}: {deliveries} deliveries, {events} events");

            let mut processor = deployment.processor("state");
            let warm = (deliveries * WARM_UP) as i64;
            let rate = follow(&mut processor, &deployment, &deployment, warm, events / deliveries);
            drop(processor);
            assert_eq!(model.judge(&Observed::read(&deployment)), BTreeMap::new(), "{side} is wrong");
            bench.note(side, CPU, rate.per_cpu_second);
            bench.note(side, WALL, rate.per_second);
        }
    }
    bench.ratio("defined_vs_built_in", ("defined", CPU), ("built-in", CPU));
}
