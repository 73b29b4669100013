//! No timer of Kafka's stalls a processor. The timers are shortened, so that seconds stand for weeks.

use std::time::Duration;

use hookfold_kafka::{Settings, Topic};
use hookfold_local_kafka::{ClusterOptions, free_port};
use hookfold_tests::{Deployment, cluster_options, start_cluster};

use crate::processor::{QUICK_SESSION, pay};

/// Broker settings under which transactional ids, producer ids, connections and tombstones expire within `QUIET_SPELL`.
pub(crate) const SHORT_TIMERS: &str = "\
    transactional.id.expiration.ms=3000\n\
    transaction.remove.expired.transaction.cleanup.interval.ms=500\n\
    producer.id.expiration.ms=3000\n\
    producer.id.expiration.check.interval.ms=500\n\
    connections.max.idle.ms=5000\n\
    offsets.retention.minutes=1\n\
    offsets.retention.check.interval.ms=1000\n\
    log.cleaner.delete.retention.ms=1000\n\
    log.cleaner.backoff.ms=2000\n\
    log.roll.ms=60000\n";
pub(crate) const QUIET_SPELL: Duration = Duration::from_secs(7);

const LOGIN: &str = "[kafka.properties]\n'security.protocol' = 'sasl_plaintext'\n'sasl.mechanism' = 'PLAIN'\n\
                     'sasl.username' = 'hookfold'\n'sasl.password' = 'hunter2'";

#[test]
#[ignore = "needs Apache Kafka"]
fn a_failover_after_logins_and_transactional_ids_have_expired_stalls_nothing() {
    let (options, login_port) = (cluster_options("ageing-kafka", 1), free_port());
    let listeners =
        format!("PLAINTEXT://127.0.0.1:{},SASL_PLAINTEXT://127.0.0.1:{login_port}", options.ports[0]);
    let properties = format!(
        "{SHORT_TIMERS}connections.max.reauth.ms=3000\nsasl.enabled.mechanisms=PLAIN\n\
         listeners={listeners},CONTROLLER://127.0.0.1:@CONTROLLER_PORT@\nadvertised.listeners={listeners}\n\
         listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SASL_PLAINTEXT:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT\n\
         listener.name.sasl_plaintext.plain.sasl.jaas.config=\
         org.apache.kafka.common.security.plain.PlainLoginModule required user_hookfold=\"hunter2\";\n"
    );
    let cluster =
        start_cluster(ClusterOptions { properties: Box::new(move |_| properties.clone()), ..options });
    let kafka = Settings { partitions: 2, replication_factor: 1, ..Settings::new(&cluster.brokers()) };
    let deployment = Deployment::on(kafka, "ageing", "");
    deployment.configure_as(
        "hookfold.toml",
        &format!("127.0.0.1:{login_port}"),
        &format!("{LOGIN}\n{QUICK_SESSION}"),
    );
    let [mut doomed, mut heir] = ["doomed", "heir"].map(|name| deployment.processor(name));
    for processor in [&mut doomed, &mut heir] {
        processor.wait_until("it has one partition", |it| {
            it.metric("hookfold_processor_partitions", "active") == 1.0
        });
    }
    pay(&deployment, 0..20);
    deployment.settle();

    std::thread::sleep(QUIET_SPELL);
    drop(doomed);
    pay(&deployment, 20..40);
    deployment.settle();
    assert_eq!(deployment.records(Topic::OrderState).len(), 40);
    let failed = heir.metric("hookfold_processor_transactions_total", "aborted");
    assert!(failed > 0.0, "no producer had expired:\n{}", heir.log());
}
