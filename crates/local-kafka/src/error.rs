//! Why the local Kafka cannot run.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum LocalError {
    #[error("Apache Kafka needs {0}")]
    MissingTool(&'static str),
    #[error("{0:?} is no version of Kafka; set HOOKFOLD_KAFKA_VERSION to one such as 3.9.1")]
    Version(String),
    #[error("Maven could not fetch Apache Kafka:\n{0}")]
    Fetch(String),
    #[error("port {0} is in use; stop what listens there, or choose another port")]
    PortInUse(u16),
    #[error("Apache Kafka did not start. The end of {}:\n{tail}", log.display())]
    Start { log: PathBuf, tail: String },
    #[error("cannot run Apache Kafka: {0}")]
    Io(#[from] io::Error),
}

pub(super) fn last_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().filter(|line| !line.starts_with("\tat ")).collect();
    lines[lines.len().saturating_sub(12)..].join("\n")
}
