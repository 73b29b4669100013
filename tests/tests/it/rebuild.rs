//! The raw topic is the source of truth.

use std::collections::BTreeMap;

use hookfold_kafka::Settings;
use hookfold_tests::{Deployment, Model, Observed, Story, Workload, assert_contains, fail};
use serde_json::Value;

use crate::sharing_the_machine;

fn final_states(deployment: &Deployment) -> BTreeMap<String, Value> {
    let lines = deployment.json(&["tail", "--no-follow"]);
    lines.into_iter().map(|mut line| (line["key"].to_string(), line["value"].take())).collect()
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_rebuild_onto_more_partitions_gives_the_same_events_and_states_while_the_live_system_runs() {
    let _machine = sharing_the_machine();
    let (live, mut model) = (Deployment::new("live", ""), Model::default());
    let _processor = live.processor("state").ready();
    let stories = (0..400).map(|index| Story::new(7, index)).inspect(|story| model.add(story));
    let webhooks: Vec<_> = Workload::new(7, 100, stories).collect();

    for half in webhooks.chunks(webhooks.len().div_ceil(2)) {
        live.write_raw(half.to_vec(), |_, _| {});
        let report = live.json(&["rebuild", "--to", "rebuilt", "--partitions", "5"]).remove(0);
        assert_eq!(report["copied"], half.len());
    }
    live.settle();

    let rebuilt = Deployment::on(Settings { partitions: 5, ..live.kafka.clone() }, "rebuilt", "");
    let observed = Observed::read(&rebuilt);
    assert_eq!(model.judge(&observed), BTreeMap::new());
    assert_eq!(observed.event_ids, Observed::read(&live).event_ids);
    assert_eq!(final_states(&rebuilt), final_states(&live));

    assert_contains(&fail(&mut live.command(&["rebuild", "--to", "live"])), "is the live prefix");
    assert_contains(&fail(&mut rebuilt.command(&["rebuild", "--to", "live"])), "choose an unused prefix");
}
