//! What the console is told by its configuration.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};

use crate::error::Error;

const TOKEN_LENGTHS: std::ops::RangeInclusive<usize> = 16..=512;

pub struct Settings {
    pub listen: SocketAddr,
    pub dir: PathBuf,
    pub token: Option<SecretString>,
    /// The host names by which browsers reach the console, besides `localhost`.
    pub hosts: Vec<String>,
    /// Whether bodies and personal details may be shown, on request.
    pub personal_details: bool,
    pub retention: Option<Duration>,
    /// How long an order is pending before it is listed.
    pub pending_after: Duration,
    /// The configured sources' names, so that the overview also lists a source that has sent nothing.
    pub sources: Vec<String>,
}

impl Settings {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let is_valid = |token: &str| {
            TOKEN_LENGTHS.contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic())
        };
        match &self.token {
            None if !self.listen.ip().is_loopback() => Err(Error::NeedsToken(self.listen)),
            Some(token) if !is_valid(token.expose_secret()) => Err(Error::InvalidToken),
            _ => Ok(()),
        }
    }
}
