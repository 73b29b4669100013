//! Answers, with the headers that all of them have, and the ways in which a request fails.

use bytes::Bytes;
use hookfold_operations::printable;
use http::StatusCode;
use http_body_util::Full;
use maud::Markup;
use serde::Serialize;

use crate::error::Error;

pub(super) type Reply = http::Response<Full<Bytes>>;

/// No script runs, and nothing is fetched from elsewhere or sent there.
const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

#[derive(Debug, thiserror::Error)]
pub(super) enum RequestError {
    #[error("{0}")]
    BadRequest(String),
    #[error("give console.token, as the password or as `Authorization: Bearer TOKEN`")]
    NoToken,
    #[error("the console does not answer to this host name; add it to console.hosts")]
    WrongHost,
    #[error("bodies and personal details are not shown here; console.personal_details allows them")]
    PersonalDetailsDisabled,
    #[error("its user has been deleted, so its body is no longer shown")]
    Erased,
    #[error("{0}")]
    NotFound(String),
    #[error("the console only reads; use GET")]
    WrongMethod,
    #[error("too many look-ups are running; try again")]
    Busy,
    #[error("the look-up failed; the console's log says why")]
    Panicked,
    #[error(transparent)]
    Failed(#[from] Error),
}

impl RequestError {
    pub(super) fn status(&self) -> StatusCode {
        match self {
            Self::BadRequest(_) => StatusCode::BAD_REQUEST,
            Self::NoToken => StatusCode::UNAUTHORIZED,
            Self::WrongHost | Self::PersonalDetailsDisabled => StatusCode::FORBIDDEN,
            Self::Erased => StatusCode::GONE,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::WrongMethod => StatusCode::METHOD_NOT_ALLOWED,
            Self::Panicked => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Busy | Self::Failed(_) => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

/// maud escapes markup, and writes no control character itself. So any control character in the page came from
/// outside, and is escaped here.
pub(super) fn page(status: StatusCode, markup: Markup) -> Reply {
    reply(status, "text/html; charset=utf-8", printable(&markup.into_string()).into_owned())
}

pub(super) fn json(status: StatusCode, value: &impl Serialize) -> Reply {
    let text = serde_json::to_string(value).expect("an answer is plain data");
    reply(status, "application/json", printable(&text).into_owned() + "\n")
}

pub(super) fn reply(status: StatusCode, content_type: &str, body: impl Into<Bytes>) -> Reply {
    let builder = http::Response::builder()
        .status(status)
        .header("content-type", content_type)
        .header("content-security-policy", POLICY)
        .header("cross-origin-resource-policy", "same-origin")
        .header("x-content-type-options", "nosniff")
        .header("referrer-policy", "no-referrer")
        .header("cache-control", "no-store");
    let builder = match status {
        StatusCode::UNAUTHORIZED => builder.header("www-authenticate", "Basic realm=\"hookfold\""),
        StatusCode::METHOD_NOT_ALLOWED => builder.header("allow", "GET, HEAD"),
        _ => builder,
    };
    builder.body(Full::new(body.into())).expect("the parts are valid")
}
