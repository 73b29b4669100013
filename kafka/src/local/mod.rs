//! A real Apache Kafka on loopback, run from jars that Maven fetches once.

mod cluster;
mod jars;
mod process;

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

pub use cluster::{Cluster, ClusterOptions, holds_kafka_data};
pub use jars::{KAFKA_VERSION, fetch_jars, missing_tool};
pub use process::Tethered;

#[derive(Debug, thiserror::Error)]
pub enum LocalError {
    #[error("Apache Kafka needs {0}")]
    MissingTool(&'static str),
    #[error("Maven could not fetch Apache Kafka:\n{0}")]
    Fetch(String),
    #[error("port {0} is in use; stop what listens there, or choose another port")]
    PortInUse(u16),
    #[error("Apache Kafka did not start. The end of {}:\n{tail}", log.display())]
    Start { log: PathBuf, tail: String },
    #[error("cannot run Apache Kafka: {0}")]
    Io(#[from] io::Error),
}

/// A loopback port that is free now. It lies below the range from which the system numbers outgoing
/// connections, so that it stays free while its server is down.
pub fn free_port() -> u16 {
    // Counting on from a random start never gives one port to two callers in this process.
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(fastrand::u32(..22_000)));
    let candidates =
        std::iter::repeat_with(|| 10_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 22_000) as u16);
    candidates.take(1000).find(|port| is_free(*port)).expect("a loopback port is free")
}

fn is_free(port: u16) -> bool {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

fn last_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().filter(|line| !line.starts_with("\tat ")).collect();
    lines[lines.len().saturating_sub(12)..].join("\n")
}
