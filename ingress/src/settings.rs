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
}

#[derive(Debug, Clone)]
pub struct SpoolSettings {
    pub dir: PathBuf,
    pub max_bytes: u64,
}
