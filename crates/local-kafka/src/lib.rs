//! A real Apache Kafka on loopback, run from jars that Maven fetches once.
//!
//! Internal to hookfold: this crate's items are not a stable interface.

mod cluster;
mod error;
mod jars;
mod ports;
mod process;

pub use cluster::{Cluster, ClusterOptions, holds_kafka_data};
pub use error::LocalError;
pub use jars::{DEFAULT_VERSION, fetch_jars, fetch_jars_of, kafka_version, missing_tool};
pub use ports::free_port;
pub use process::Tethered;
