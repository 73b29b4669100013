//! What an ingress is configured with.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Debug, Clone)]
pub struct Settings {
    pub listen: SocketAddr,
    /// Empty, or a path such as `/hooks` under which the routes are served as well.
    pub path_prefix: String,
    /// How long a request waits for Kafka before it is spooled or refused.
    pub ack_timeout: Duration,
    pub body_timeout: Duration,
    pub idle_timeout: Duration,
    pub max_connections: usize,
    pub max_in_flight: usize,
    pub spool: Option<SpoolSettings>,
    pub quarantine: Option<QuarantineSettings>,
}

#[derive(Debug, Clone)]
pub struct SpoolSettings {
    pub dir: PathBuf,
    pub max_bytes: u64,
}

impl SpoolSettings {
    pub(crate) fn file(&self) -> PathBuf {
        self.dir.join("spool.redb")
    }
}

#[derive(Debug, Clone)]
pub struct QuarantineSettings {
    pub dir: PathBuf,
    /// The size cap for each source.
    pub max_bytes: u64,
    /// How long a request is kept, in case a secret that verifies it is configured.
    pub max_age: Duration,
    /// How long after its receipt a verified request may still be released. After that, the processor might no
    /// longer recognise it as a duplicate of the provider's retry.
    pub release_within: Duration,
}
