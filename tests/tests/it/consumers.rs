//! The examples.

use std::process::Command;

use hookfold_kafka::Topic;
use hookfold_tests::{
    Deployment, Sender, Service, WAIT_TIMEOUT, Webhook, program, repository, sample, succeed,
};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Offset, TopicPartitionList};
use serde_json::{Value, json};

use crate::tools::analytics;

#[test]
#[ignore = "needs Apache Kafka"]
fn the_fulfilment_example_credits_each_order_once_across_kills_and_lost_offsets() {
    let deployment = Deployment::new("fulfilment", "");
    let _processor = deployment.processor("state").ready();
    let story = |id: i32| {
        let id = id.to_string();
        ["divit/paid", "divit/refunded", "divit/paid", "divit/expired"]
            .map(|name| Webhook::new("divit", &id, sample(name, &id)))
    };
    // Some completions name their customer only when they are repeated.
    let anonymous = |id: i32| {
        let id = id.to_string();
        Webhook::new("divit", &id, sample("divit/paid", &id).replace("customerID", "other"))
    };
    deployment.write_raw((0..200).step_by(10).map(anonymous), |_, _| {});
    deployment.write_raw((0..200).flat_map(story), |_, _| {});
    let example = |group: &str| {
        let mut command = Command::new(program("examples/fulfilment"));
        command.args(["--brokers", &deployment.kafka.brokers, "--topic", "fulfilment.order-state"]);
        command.args(["--ledger", "ledger", "--group", group]).current_dir(&deployment.dir);
        command
    };
    // A new group has no offsets, so it reads everything again.
    for (group, lines) in [("a", 1), ("b", 100), ("c", 200)] {
        let mut consumer = Service::start(deployment.log_file("fulfilment"), |_, _| example(group));
        consumer
            .wait_until("it has credited", |consumer| consumer.log().matches("credited").count() >= lines);
        if group == "a" {
            assert!(!consumer.log().contains("already credited"));
        } else {
            // It may begin with a partition that the earlier groups never reached.
            consumer.wait_for_log("already credited");
        }
        if lines == 200 {
            consumer.wait_until("it has no lag", |_| has_no_lag(&deployment, group, Topic::OrderState));
        }
    }
    assert_eq!(succeed(example("").arg("--balances")), "divit \"buyer-3\" 17610 \"HKD\"\n");
}

#[test]
#[ignore = "needs Apache Kafka and Python"]
fn the_analytics_example_sums_exactly() {
    let deployment = Deployment::new("analytics", "");
    let (ingress, _processor) = deployment.start();
    let sender = Sender::to(ingress.listen);
    for fixture in ["galaxyjoy/updated-ekyc", "gameso/failed", "divit/paid", "divit/paid", "divit/refunded"] {
        sender.deliver(fixture, "a");
    }
    let precise = "12345678901234567890.000000000000000001";
    sender.post("onramp", sample("onramp/completed", "a").replace("20.1", precise));
    deployment.settle();

    let report = succeed(analytics().args(["--brokers", &deployment.kafka.brokers, "--prefix", "analytics"]));
    let events =
        json!({ "order.completed": 2, "order.failed": 1, "order.refunded": 1, "user.updated-ekyc": 1 });
    let paid = json!({ "divit HKD": "78.05", "onramp USD": precise });
    assert_eq!(report.parse::<Value>().unwrap(), json!({ "events": events, "paid": paid }));
}

/// Whether the group has committed the very end of each partition that has records, markers included.
pub(crate) fn has_no_lag(deployment: &Deployment, group: &str, topic: Topic) -> bool {
    let client: BaseConsumer = deployment.kafka.consumer(&[]).set("group.id", group).create().unwrap();
    let mut partitions = TopicPartitionList::new();
    partitions.add_partition_range(&deployment.kafka.topic(topic), 0, deployment.kafka.partitions - 1);
    let committed = client.committed_offsets(partitions, WAIT_TIMEOUT).unwrap();
    let mut pairs = committed.elements().into_iter().zip(deployment.ends(topic));
    pairs.all(|(partition, end)| end == 0 || partition.offset() == Offset::Offset(end))
}

#[test]
#[ignore = "needs Apache Kafka, Java and Maven"]
fn the_java_example_generates_its_classes_reads_all_three_topics_and_shows_no_lag() {
    let example = repository().join("examples/java");
    succeed(Command::new("mvn").args(["--batch-mode", "--quiet", "compile"]).current_dir(&example));
    let deployment = Deployment::new("java", "");
    let (ingress, _processor) = deployment.start();
    for fixture in ["galaxyjoy/updated-ekyc", "gameso/completed", "divit/paid", "divit/refunded"] {
        Sender::to(ingress.listen).deliver(fixture, "a");
    }
    deployment.settle();

    let mut consumer = Service::start(deployment.log_file("java"), |_, _| {
        let mut java = Command::new("java");
        java.args([
            "-Dorg.apache.avro.SERIALIZABLE_PACKAGES=hookfold",
            "-cp",
            "target/classes:target/libs/*",
        ]);
        java.args(["example.Follow", &deployment.kafka.brokers, "java"]).current_dir(&example);
        java
    });
    for line in [
        "galaxyjoy:a event user.updated-ekyc",
        "galaxyjoy:a user revision 1",
        "gameso:a order completed for 82.5 THB",
        "divit:a order revision 2",
    ] {
        consumer.wait_for_log(line);
    }
    consumer.wait_until("it has no lag", |_| has_no_lag(&deployment, "java-java-example", Topic::OrderState));
}
