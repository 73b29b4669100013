//! A request's head, and the values in its address.

use std::net::SocketAddr;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::reply::RequestError;
use crate::answers::MAX_TEXT_BYTES;

pub(super) struct Request {
    pub head: http::request::Parts,
    pub peer: SocketAddr,
    query: Vec<(String, String)>,
}

impl Request {
    pub(super) fn new(head: http::request::Parts, peer: SocketAddr) -> Self {
        let query =
            form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).into_owned().collect();
        Self { head, peer, query }
    }

    pub(super) fn path(&self) -> &str {
        self.head.uri.path()
    }

    pub(super) fn is_for_api(&self) -> bool {
        self.path().starts_with("/api/")
    }

    /// Returns a query parameter, or an empty text if it is not given.
    pub(super) fn text(&self, name: &str) -> Result<&str, RequestError> {
        let text = self.query.iter().find(|(found, _)| found == name).map_or("", |(_, value)| value);
        within_limit(name, text).map(|()| text)
    }

    pub(super) fn parsed<T: FromStr>(&self, name: &str, expected: &str) -> Result<Option<T>, RequestError> {
        let text = Some(self.text(name)?).filter(|text| !text.is_empty());
        text.map(str::parse)
            .transpose()
            .map_err(|_| RequestError::BadRequest(format!("`{name}` must be {expected}")))
    }

    pub(super) fn flag(&self, name: &str) -> Result<Option<bool>, RequestError> {
        self.parsed(name, "true or false")
    }
}

/// Decodes the key at the end of a path.
pub(super) fn key_from(encoded: &str) -> Result<String, RequestError> {
    let key = percent_decode_str(encoded).decode_utf8_lossy().into_owned();
    if !key.contains(':') {
        return Err(RequestError::BadRequest("a key is SOURCE:ID, such as gameso:ord_123".to_owned()));
    }
    within_limit("key", &key).map(|()| key)
}

fn within_limit(name: &str, text: &str) -> Result<(), RequestError> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(RequestError::BadRequest(format!("`{name}` is longer than {MAX_TEXT_BYTES} bytes")));
    }
    Ok(())
}
