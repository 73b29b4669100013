//! Clusters on which hookfold would not keep its guarantees: `check` fails, and a service refuses only if it must.

use std::path::{Path, PathBuf};
use std::process::Command;

use hookfold_kafka::{Settings, Topic};
use hookfold_local_kafka::{Cluster, ClusterOptions, fetch_jars_of};
use hookfold_tests::{
    Deployment, Sender, assert_contains, cluster_options, fail, repository, scratch, start_cluster, succeed,
    wait_until,
};

use crate::admin::Admin;
use crate::tools::kafka_tool;

fn one_broker(name: &str, properties: &'static str) -> Cluster {
    start_cluster(ClusterOptions {
        properties: Box::new(|_| properties.to_owned()),
        ..cluster_options(name, 1)
    })
}

/// It waits for the broker to answer.
fn deployment_on(cluster: &Cluster, prefix: &str) -> Deployment {
    let kafka = Settings { partitions: 2, replication_factor: 1, ..Settings::new(&cluster.brokers()) };
    let deployment = Deployment::on(kafka, prefix, "");
    wait_until("the broker answers", || !failures(&deployment).contains("does not answer"));
    deployment
}

/// The lines in which `check` fails.
fn failures(deployment: &Deployment) -> String {
    let output = deployment.command(&["check"]).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    let failures = String::from_iter(text.split_inclusive('\n').filter(|line| line.starts_with("FAILED")));
    assert_eq!(output.status.success(), failures.is_empty(), "{text}");
    failures
}

#[track_caller]
fn completes_an_order(deployment: &Deployment) -> String {
    let (ingress, processor) = deployment.start();
    Sender::to(ingress.listen).deliver("divit/paid", "a");
    deployment.settle();
    processor.stop()
}

#[test]
#[ignore = "needs Apache Kafka"]
fn too_few_replicas_fail_the_check_and_the_services_still_run() {
    let mut deployment = Deployment::new("replicas", "");
    let unborn = Deployment::on(Settings { replication_factor: 3, ..deployment.kafka.clone() }, "unborn", "");
    deployment.create_topics();
    assert_contains(&failures(&unborn), "cannot create unborn.raw");

    deployment.kafka.replication_factor = 3;
    deployment.configure("");
    let too_few = "replicas.raw has a replication factor of 1, and kafka.replication_factor is 3";
    assert_contains(&completes_an_order(&deployment), too_few);
    for expected in [
        too_few,
        "__consumer_offsets has a replication factor of 1",
        "__transaction_state has a replication factor of 1",
    ] {
        assert_contains(&failures(&deployment), expected);
    }

    deployment.kafka.replication_factor = 1;
    deployment.configure("");
    assert_eq!(failures(&deployment), "");
    deployment.configure("[kafka.producer]\n'transaction.timeout.ms' = 900001");
    assert_contains(&failures(&deployment), "refuses a processor's transaction.timeout.ms of 900001");
    Admin::of(&deployment).configure(Topic::Events, &[("min.insync.replicas", "2")]);
    wait_until("the setting shows", || {
        failures(&deployment)
            .contains("replicas.events has min.insync.replicas=2 and a replication factor of 1")
    });
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_default_of_unclean_elections_fails_the_check_until_no_topic_inherits_it() {
    let cluster = one_broker("unclean-kafka", "unclean.leader.election.enable=true\n");
    let deployment = deployment_on(&cluster, "unclean");
    assert_contains(&failures(&deployment), "broker 0 has unclean.leader.election.enable=true");

    completes_an_order(&deployment);
    let report = failures(&deployment);
    assert_eq!(report.lines().count(), 1, "hookfold's own topics are created safe:\n{report}");
    assert_contains(&report, "__consumer_offsets has unclean.leader.election.enable=true");
    let mut configs = Command::new("sh");
    configs
        .arg(kafka_tool("ConfigCommand", &deployment.dir))
        .args(["--bootstrap-server", &cluster.brokers()]);
    configs.args(["--alter", "--entity-type", "topics", "--entity-name", "__consumer_offsets"]);
    succeed(configs.args(["--add-config", "unclean.leader.election.enable=false"]));
    wait_until("the check passes", || failures(&deployment).is_empty());

    // As a topic that was made by hand, or by an earlier release.
    Admin::of(&deployment).configure(Topic::Events, &[]);
    let inherited = "unclean.events has unclean.leader.election.enable=true";
    wait_until("the setting shows", || failures(&deployment).contains(inherited));
    assert_contains(&completes_an_order(&deployment), inherited);
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_broker_on_which_no_processor_could_commit_fails_the_check() {
    let properties = "transaction.state.log.replication.factor=3\ntransaction.state.log.min.isr=2\n\
                      offsets.topic.replication.factor=3\nmin.insync.replicas=2\n\
                      transaction.max.timeout.ms=5000\ngroup.min.session.timeout.ms=10000\n";
    let cluster = one_broker("lonely-kafka", properties);
    let report = failures(&deployment_on(&cluster, "lonely"));
    for setting in properties.lines() {
        assert_contains(&report, &format!("broker 0 has {setting}, so"));
    }
}

/// Apache Kafka's jars, and one more with `tests/brokers/ManagedPolicy.java`.
fn jars_with_a_policy(jars: &Path) -> PathBuf {
    let script =
        r#"ln -s "$0"/*.jar .; javac -cp '*' -proc:none -d . "$1"; jar cf policy.jar ManagedPolicy.class"#;
    let (dir, source) = (scratch("managed-jars"), repository().join("tests/brokers/ManagedPolicy.java"));
    succeed(Command::new("sh").args(["-ec", script]).args([jars, &source]).current_dir(&dir));
    dir
}

#[test]
#[ignore = "needs Apache Kafka and javac"]
fn topics_are_created_without_the_settings_that_a_cluster_forbids_unless_records_would_be_lost() {
    let options = cluster_options("managed-kafka", 1);
    let properties = Box::new(|_| "create.topic.policy.class.name=ManagedPolicy\n".to_owned());
    let cluster =
        start_cluster(ClusterOptions { jars: jars_with_a_policy(&options.jars), properties, ..options });
    let deployment = deployment_on(&cluster, "managed");
    assert_contains(&failures(&deployment), "cannot create managed.raw");
    assert_contains(&deployment.processor("state").refusal(), "retention.ms");

    deployment.configure("raw_retention = '365d'");
    let left_out = "forbids setting min.insync.replicas and min.compaction.lag.ms on managed.order-state";
    assert_contains(&succeed(&mut deployment.command(&["check"])), left_out);
    assert_contains(&completes_an_order(&deployment), "forbids setting min.insync.replicas on managed.raw");
    let report = succeed(&mut deployment.command(&["check"]));
    assert_contains(
        &report,
        "managed.order-state has min.compaction.lag.ms=0, so a lagging consumer can miss",
    );
    assert_contains(&report, "a deleted user's details may stay");
    assert!(!report.contains("raw_retention is not in force"), "{report}");
}

#[test]
#[ignore = "needs Maven, to fetch an old Apache Kafka"]
fn a_broker_too_old_to_fence_fails_the_check_and_no_processor_starts() {
    let jars = fetch_jars_of("2.4.1", |_| {}).unwrap();
    let cluster = start_cluster(ClusterOptions { jars, ..cluster_options("old-kafka", 1) });
    let deployment = deployment_on(&cluster, "old");
    let too_old = "broker 0 is older than Kafka 2.5";
    assert_contains(&failures(&deployment), too_old);
    assert_contains(&deployment.processor("state").refusal(), too_old);

    // Storing webhooks is safe on it, so they wait for the upgrade.
    let ingress = deployment.ingress().ready();
    Sender::to(ingress.listen).deliver("divit/paid", "a");
    assert_contains(&fail(&mut deployment.command(&["rebuild", "--to", "older"])), too_old);
}
