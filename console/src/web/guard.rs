//! Who is let in, and who is shown personal details.

use std::net::IpAddr;

use base64::Engine;
use http::Method;
use http::uri::Authority;
use secrecy::ExposeSecret;
use subtle::ConstantTimeEq;

use super::reply::RequestError;
use super::request::Request;
use crate::metrics::METRICS;
use crate::settings::Settings;

/// The target of the lines that record each view of personal details. They must pass any log filter.
pub const VIEW_LOG: &str = "hookfold::views";
const MAX_NAME_CHARACTERS: usize = 64;

pub(super) fn admit(request: &Request, settings: &Settings) -> Result<(), RequestError> {
    if !is_for_this_host(request, settings) {
        return Err(RequestError::WrongHost);
    }
    if let Some(token) = &settings.token {
        let given = credentials(request).map(|(_, token)| token).unwrap_or_default();
        if !bool::from(given.as_bytes().ct_eq(token.expose_secret().as_bytes())) {
            return Err(RequestError::NoToken);
        }
    }
    if [Method::GET, Method::HEAD].contains(&request.head.method) {
        Ok(())
    } else {
        Err(RequestError::WrongMethod)
    }
}

/// Guards against DNS rebinding. Without this check, any web page could point a name of its own at this address and
/// read the answers.
fn is_for_this_host(request: &Request, settings: &Settings) -> bool {
    let is_ours = |authority: &Authority| {
        let host = authority.host();
        let is_known = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => address.is_loopback() || !settings.listen.ip().is_loopback(),
            Err(_) => host.eq_ignore_ascii_case("localhost"),
        };
        let is_listed = settings.hosts.iter().any(|listed| listed.eq_ignore_ascii_case(host));
        (is_known || is_listed) && !authority.as_str().contains('@')
    };
    let mut hosts = request.head.headers.get_all("host").iter();
    let named = hosts.next().and_then(|host| Authority::try_from(host.as_bytes()).ok());
    named.is_some_and(|named| is_ours(&named))
        && hosts.next().is_none()
        && request.head.uri.authority().is_none_or(is_ours)
}

/// Returns the user name and the token. Only a browser sends a name, and the name is logged but never checked.
fn credentials(request: &Request) -> Option<(String, String)> {
    let (scheme, value) = request.head.headers.get("authorization")?.to_str().ok()?.split_once(' ')?;
    match &*scheme.to_ascii_lowercase() {
        "bearer" => Some((String::new(), value.trim().to_owned())),
        "basic" => {
            let decoded = base64::prelude::BASE64_STANDARD.decode(value.trim()).ok()?;
            String::from_utf8_lossy(&decoded)
                .split_once(':')
                .map(|(name, token)| (name.to_owned(), token.to_owned()))
        }
        _ => None,
    }
}

/// Refuses unless the configuration allows personal details, and logs the view before anything is read.
pub(super) fn reveal(request: &Request, settings: &Settings, what: &str) -> Result<(), RequestError> {
    if !settings.personal_details {
        return Err(RequestError::PersonalDetailsDisabled);
    }
    let (name, _) = credentials(request).unwrap_or_default();
    let user: String = name.chars().take(MAX_NAME_CHARACTERS).collect();
    tracing::info!(target: VIEW_LOG, of = what, peer = %request.peer, user, "showing personal details");
    METRICS.personal_views.inc();
    Ok(())
}

/// Returns whether the request asks for the key's personal details, and fails if it asks but may not see them.
pub(super) fn reveal_if_asked(
    request: &Request,
    settings: &Settings,
    key: &str,
) -> Result<bool, RequestError> {
    let is_asked = request.flag("reveal")? == Some(true);
    if is_asked {
        reveal(request, settings, key)?;
    }
    Ok(is_asked)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOKEN: &str = "0123456789abcdef";

    fn status(listen: &str, target: &str, headers: &[(&str, &str)]) -> u16 {
        let settings = Settings {
            listen: listen.parse().unwrap(),
            dir: "".into(),
            token: listen.starts_with('0').then(|| TOKEN.into()),
            hosts: vec!["orders.example.com".to_owned()],
            personal_details: false,
            retention: None,
            pending_after: std::time::Duration::ZERO,
            sources: Vec::new(),
        };
        let request =
            headers.iter().fold(http::Request::get(target), |it, (name, value)| it.header(*name, *value));
        let request = Request::new(request.body(()).unwrap().into_parts().0, settings.listen);
        admit(&request, &settings).map_or_else(|problem| problem.status().as_u16(), |()| 200)
    }

    #[test]
    fn on_loopback_only_its_own_names_are_answered() {
        let status = |target, headers: &[_]| status("127.0.0.1:8090", target, headers);
        for host in ["localhost", "LOCALHOST:8090", "127.0.0.1:8090", "[::1]:8090", "Orders.Example.com"] {
            assert_eq!(status("/", &[("host", host)]), 200, "{host}");
        }
        for host in [
            "other.example",
            "localhost.other.example",
            "127.0.0.1.other.example",
            "a@localhost",
            "192.0.2.1",
            "",
        ] {
            assert_eq!(status("/", &[("host", host)]), 403, "{host}");
        }
        assert_eq!(status("/", &[]), 403);
        assert_eq!(status("/", &[("host", "localhost"), ("host", "other.example")]), 403);
        assert_eq!(status("http://other.example/", &[("host", "localhost")]), 403);
    }

    #[test]
    fn the_token_is_taken_as_a_bearer_or_a_password_and_only_whole() {
        let basic = |text: &str| format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(text));
        for (authorization, expected) in [
            (format!("Bearer {TOKEN}"), 200),
            (basic(&format!("anyone:{TOKEN}")), 200),
            (basic(&format!("{TOKEN}:")), 401),
            (format!("Bearer {TOKEN}0"), 401),
            (format!("Bearer {}", &TOKEN[..15]), 401),
            ("Bearer ".to_owned(), 401),
            (TOKEN.to_owned(), 401),
        ] {
            let headers = [("host", "192.0.2.1"), ("authorization", &*authorization)];
            assert_eq!(status("0.0.0.0:8090", "/", &headers), expected, "{authorization}");
        }
        assert_eq!(status("0.0.0.0:8090", &format!("/?token={TOKEN}"), &[("host", "localhost")]), 401);
    }
}
