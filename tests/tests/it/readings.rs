//! What senders really send, judged by the fault test's model, without the faults.

use std::collections::{BTreeMap, HashSet};

use hookfold_tests::{Deployment, Model, Observed, Story, Workload};

#[test]
#[ignore = "needs Apache Kafka"]
fn untidy_stories_end_as_the_model_says_with_no_dead_letter() {
    let (deployment, mut model) = (Deployment::new("untidy", ""), Model::default());
    let _processor = deployment.processor("state").ready();
    let stories = (0..1500).map(|index| Story::untidy(5, index)).inspect(|story| model.add(story));
    deployment.write_raw(Workload::new(5, 100, stories), |_, _| {});
    deployment.settle();

    let observed = Observed::read(&deployment);
    assert_eq!((model.judge(&observed), observed.dead_letters), (BTreeMap::new(), HashSet::new()));
}
