//! An address to listen on, in the file or a flag.

use std::net::SocketAddr;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// Names are not looked up, because every command reads the file, and on any machine.
pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = match text.trim().rsplit_once(':') {
        Some((host, port)) if host.eq_ignore_ascii_case("localhost") => format!("127.0.0.1:{port}").parse(),
        _ => text.trim().parse(),
    };
    address.map_err(|_| {
        "write an IP address and a port, such as \"0.0.0.0:8080\" for every interface, \
         or \"localhost:8080\" for this machine alone"
    })
}

pub(super) fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let value = toml::Value::deserialize(deserializer)?;
    parse_address(value.as_str().unwrap_or_default()).map_err(D::Error::custom)
}
