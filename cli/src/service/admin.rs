//! The admin listener: `/metrics`, `/healthz` and `/readyz`.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use hookfold_processor::STUCK;
use http::{Response, StatusCode};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::{TextEncoder, register_int_gauge_vec};
use tokio::net::TcpListener;

type Readiness = Box<dyn Fn() -> Result<(), &'static str> + Send + Sync>;

/// It serves from its own task for as long as the runtime lasts.
#[derive(Clone)]
pub(crate) struct Admin {
    pub address: SocketAddr,
    readiness: Arc<RwLock<Readiness>>,
}

impl Admin {
    pub(crate) async fn start(address: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind(address).await.map_err(|error| {
            anyhow!("cannot listen on {address}: {error}; free that address, or choose another with --admin")
        })?;
        register_int_gauge_vec!(
            "hookfold_build_info",
            "Always 1; the labels name the build.",
            &["version", "librdkafka"]
        )?
        .with_label_values(&[env!("CARGO_PKG_VERSION"), &rdkafka::util::get_rdkafka_version().1])
        .set(1);
        let admin = Self {
            address: listener.local_addr()?,
            readiness: Arc::new(RwLock::new(Box::new(|| Err("starting")))),
        };
        tokio::spawn(admin.clone().serve(listener));
        Ok(admin)
    }

    pub(crate) fn set_readiness(
        &self,
        readiness: impl Fn() -> Result<(), &'static str> + Send + Sync + 'static,
    ) {
        *self.readiness.write().expect("no panic while locked") = Box::new(readiness);
    }

    pub(crate) fn readiness(&self) -> Result<(), &'static str> {
        self.readiness.read().expect("no panic while locked")()
    }

    async fn serve(self, listener: TcpListener) {
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let admin = self.clone();
            let service = service_fn(move |request: http::Request<_>| {
                std::future::ready(Ok::<_, Infallible>(admin.respond(request.uri().path())))
            });
            tokio::spawn(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .serve_connection(TokioIo::new(stream), service),
            );
        }
    }

    fn respond(&self, path: &str) -> Response<Full<Bytes>> {
        let (status, body) = match path {
            "/metrics" => match TextEncoder::new().encode_to_string(&prometheus::gather()) {
                Ok(text) => (StatusCode::OK, text),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
            },
            "/healthz" if self.readiness() == Err(STUCK) => {
                (StatusCode::SERVICE_UNAVAILABLE, format!("{STUCK}\n"))
            }
            "/healthz" => (StatusCode::OK, "alive\n".to_owned()),
            "/readyz" => match self.readiness() {
                Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
                Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
            },
            _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".to_owned()),
        };
        let response = Response::builder()
            .status(status)
            .header("content-type", "text/plain; version=0.0.4; charset=utf-8");
        response.body(body.into()).expect("the parts are valid")
    }
}
