//! The `[console]` table.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::Uri;
use serde::Deserialize;

use super::address::address;

const MAX_HOSTS: usize = 32;
const CENTURY: Duration = Duration::from_secs(36_525 * 24 * 3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct ConsoleSection {
    #[serde(deserialize_with = "address")]
    pub listen: SocketAddr,
    #[serde(deserialize_with = "address")]
    pub admin: SocketAddr,
    pub dir: PathBuf,
    pub url: Option<String>,
    pub token: Option<toml::Value>,
    hosts: Vec<String>,
    pub personal_details: bool,
    #[serde(with = "humantime_serde")]
    pub retention: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub pending_after: Duration,
}

impl Default for ConsoleSection {
    fn default() -> Self {
        Self {
            listen: DEFAULT_LISTEN,
            admin: ([127, 0, 0, 1], 9466).into(),
            dir: "console".into(),
            url: None,
            token: None,
            hosts: Vec::new(),
            personal_details: false,
            retention: None,
            pending_after: Duration::from_secs(3600),
        }
    }
}

pub(crate) const DEFAULT_LISTEN: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 8090);

impl ConsoleSection {
    pub(super) fn validate(&self) -> Result<()> {
        for (key, value) in [("retention", self.retention), ("pending_after", Some(self.pending_after))] {
            let is_sane = value.is_none_or(|value| (Duration::from_secs(1)..=CENTURY).contains(&value));
            ensure!(is_sane, "console.{key}: must be from 1s to 100years");
        }
        self.hosts().map(drop)
    }

    /// Returns the hosts that are listed, and the host of `url`.
    pub(super) fn hosts(&self) -> Result<Vec<String>> {
        ensure!(self.hosts.len() <= MAX_HOSTS, "console.hosts: list at most {MAX_HOSTS}");
        let listed = self.hosts.iter().map(|host| {
            let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
            let is_valid = (1..=253).contains(&host.len()) && host.bytes().all(is_name);
            ensure!(
                is_valid,
                "console.hosts: write only a name, such as \"orders.example.com\", not {host:?}"
            );
            Ok(host.clone())
        });
        let of_url = self.url.iter().map(|url| {
            host_of(url)
                .context("console.url: write http://HOST:PORT or https://HOST, with no path or password")
        });
        listed.chain(of_url).collect()
    }
}

fn host_of(url: &str) -> Option<String> {
    let url: Uri = url.parse().ok()?;
    let is_plain = matches!(url.scheme_str()?, "http" | "https") && url.path_and_query()? == "/";
    url.authority().filter(|it| is_plain && !it.as_str().contains('@')).map(|it| it.host().to_owned())
}
