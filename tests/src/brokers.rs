//! Starts Apache Kafka.

use std::path::PathBuf;
use std::sync::LazyLock;

use hookfold_local_kafka::{Cluster, ClusterOptions, fetch_jars, free_port};

use crate::folders::{run_dir, scratch};

pub fn cluster_options(name: &str, nodes: usize) -> ClusterOptions {
    let jars = fetch_jars(|_| {}).unwrap_or_else(|error| panic!("{error}"));
    ClusterOptions::new(jars, scratch(name), (0..nodes).map(|_| free_port()).collect())
}

pub fn start_cluster(options: ClusterOptions) -> Cluster {
    Cluster::start(options).unwrap_or_else(|error| panic!("{error}"))
}

const SHARED: &str = "shared-kafka";

/// Where the shared broker keeps its files.
pub fn shared_broker_dir() -> PathBuf {
    run_dir().join(SHARED)
}

/// One node, for every test that does not disturb it. It dies with this process.
pub(crate) fn shared_brokers() -> String {
    static CLUSTER: LazyLock<Cluster> = LazyLock::new(|| {
        let properties = Box::new(|_| "log.cleaner.backoff.ms=200\n".to_owned());
        start_cluster(ClusterOptions { properties, ..cluster_options(SHARED, 1) })
    });
    CLUSTER.brokers()
}
