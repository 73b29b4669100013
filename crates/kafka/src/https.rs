//! The HTTP client for the schema registry and the token server.

use std::path::Path;
use std::time::Duration;

use base64::Engine;
use ureq::tls::{PemItem, RootCerts, TlsConfig, TlsProvider, parse_pem};

/// The agent trusts the certificates in `ca_file`, or else the system's. It follows no redirect, since that would
/// send credentials elsewhere.
pub(crate) fn agent(ca_file: Option<&Path>) -> Result<ureq::Agent, String> {
    let roots = match ca_file {
        None => RootCerts::PlatformVerifier,
        Some(path) => read_roots(path).map_err(|problem| format!("{}: {problem}", path.display()))?,
    };
    let config = ureq::Agent::config_builder()
        .tls_config(TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(roots).build())
        .timeout_global(Some(Duration::from_secs(15)))
        .http_status_as_error(false)
        .max_redirects(0);
    Ok(config.build().new_agent())
}

fn read_roots(path: &Path) -> Result<RootCerts, String> {
    let pem = std::fs::read(path).map_err(|error| error.to_string())?;
    let certificate = |item| if let Ok(PemItem::Certificate(found)) = item { Some(found) } else { None };
    let certificates: Vec<_> = parse_pem(&pem).filter_map(certificate).collect();
    if certificates.is_empty() {
        return Err("holds no PEM certificate".to_owned());
    }
    Ok(RootCerts::new_with_certs(&certificates))
}

/// The value of an `authorization` header.
pub(crate) fn basic_authorization(user: &str, password: &str) -> String {
    format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(format!("{user}:{password}")))
}
