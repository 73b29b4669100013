//! What the processor remembers, and when it refuses to go on.

use std::collections::HashMap;
use std::time::Instant;

use hookfold_kafka::Topic;
use hookfold_schemas::{Event, OrderState};
use hookfold_tests::{Deployment, Sender, Webhook, assert_contains, sample, wait_until};

use crate::admin::Admin;
use crate::sharing_the_machine;

#[test]
#[ignore = "needs Apache Kafka"]
fn a_retry_is_recognised_after_kill_9_and_the_loss_of_the_state_directory() {
    let _machine = sharing_the_machine();
    let deployment = Deployment::new("retry", "");
    let (ingress, processor) = deployment.start();
    let sender = Sender::to(ingress.listen);
    sender.deliver("divit/paid", "a");
    deployment.settle();

    drop(processor);
    std::fs::remove_dir_all(deployment.dir.join("state")).unwrap();
    let processor = deployment.processor("state");
    sender.deliver("divit/paid", "a");
    sender.deliver("divit/refunded", "a");
    deployment.settle();

    let types: Vec<_> =
        deployment.decoded::<Event>(Topic::Events).into_iter().map(|event| event.r#type).collect();
    assert_eq!(types, ["order.completed", "order.refunded"]);
    let states = deployment.decoded::<OrderState>(Topic::OrderState);
    assert_eq!(
        states.iter().map(|state| (state.revision, state.just_completed())).collect::<Vec<_>>(),
        [(1, true), (2, false)]
    );
    wait_until("the retry is counted", || {
        processor.metric("hookfold_processor_duplicates_total", "divit") == 1.0
    });
}

/// The worst case: the dead processor's transaction holds offsets, so nobody can start until the broker
/// has aborted it. The timeouts are hookfold's and Kafka's defaults. `--nocapture` shows the time taken.
#[test]
#[ignore = "needs Apache Kafka"]
fn another_processor_takes_over_from_one_that_died_inside_a_transaction() {
    let _machine = sharing_the_machine();
    let deployment = Deployment::new("takeover", "");
    let mut processors =
        [deployment.faulty_processor("doomed", "kill@after-offsets:1").ready(), deployment.processor("heir")];
    for processor in &mut processors {
        processor.wait_until("it has one partition", |it| {
            it.metric("hookfold_processor_partitions", "active") == 1.0
        });
    }
    let orders =
        (0..20).map(|n| n.to_string()).map(|id| Webhook::new("divit", &id, sample("divit/paid", &id)));
    deployment.write_raw(orders, |_, _| {});
    processors[0].wait_for_exit();

    let died_at = Instant::now();
    processors[1]
        .wait_until("it has done all", |heir| heir.metric("hookfold_processor_events_total", "") == 20.0);
    println!("took over in {:.1?}", died_at.elapsed());
    assert_eq!(deployment.decoded::<OrderState>(Topic::OrderState).len(), 20);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn expired_identities_leave_the_changelog_and_the_order_does_not_complete_again() {
    let _machine = sharing_the_machine();
    let deployment = Deployment::new("window", "");
    let processor = deployment.processor("state").ready();
    let send_on = |day: i64, webhooks: Vec<Webhook>| {
        deployment.write_raw(webhooks, |delivery, _| delivery.received_at.0 -= (40 - day) * 86_400_000);
        deployment.settle();
    };
    let failure = |n| sample("gameso/failed", "a").replace("14:13:10", &format!("14:12:{n:02}"));
    let bodies = (0..30).map(failure).chain([sample("gameso/completed", "a")]);
    let story: Vec<_> = bodies.map(|body| Webhook::new("gameso", "a", body)).collect();
    let identity_records = || {
        let latest: HashMap<_, _> = deployment
            .records(Topic::Changelog)
            .into_iter()
            .map(|record| (record.key, record.value))
            .collect();
        latest.iter().filter(|(key, value)| key.starts_with('i') && value.is_some()).count()
    };
    send_on(0, story.clone());
    send_on(29, story.clone());
    assert_eq!((deployment.records(Topic::Events).len(), identity_records()), (31, 15));

    send_on(40, vec![Webhook::new("gameso", "a", "a broken body moves the clock too".into())]);
    wait_until("the sweep is done", || {
        processor.metric("hookfold_processor_expired_identities_total", "") == 31.0
    });
    assert_eq!(identity_records(), 0);

    send_on(40, story);
    assert_eq!(deployment.records(Topic::Events).len(), 62);
    assert_eq!(
        deployment
            .decoded::<OrderState>(Topic::OrderState)
            .iter()
            .filter(|state| state.just_completed())
            .count(),
        1
    );
}

#[test]
#[ignore = "needs Apache Kafka"]
fn topics_that_would_break_a_guarantee_are_refused() {
    let _machine = sharing_the_machine();
    let mut deployment = Deployment::new("refusals", "");
    let processor = deployment.processor("state").ready();
    deployment.write_raw([Webhook::new("divit", "a", sample("divit/paid", "a"))], |_, _| {});
    deployment.settle();
    assert_contains(&deployment.processor("state").refusal(), "another processor is using it");
    processor.stop();

    Admin::of(&deployment).configure(Topic::Raw, &[("cleanup.policy", "compact")]);
    assert_contains(&deployment.ingress().refusal(), "set cleanup.policy=delete on the topic");
    Admin::of(&deployment).configure(Topic::Raw, &[]);

    Topic::ALL.into_iter().for_each(|topic| Admin::of(&deployment).add_partitions(topic, 3));
    assert_contains(&deployment.processor("state").refusal(), "has 3 partitions, and kafka.partitions is 2");
    deployment.kafka.partitions = 3;
    deployment.configure("[kafka.consumer]\n'session.timeout.ms' = 2000\n'heartbeat.interval.ms' = 200");
    assert_contains(&deployment.processor("state").refusal(), "the topics had 2 partitions");

    Admin::of(&deployment).delete(Topic::Changelog);
    assert_contains(&deployment.processor("state").refusal(), "has lost committed records");
    assert_eq!(deployment.records(Topic::Events).len(), 1);
}
