//! One request: find its source, read it, verify it, store it, answer.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hookfold_providers::{Rejection, Reply, Source, Verified};
use hookfold_schemas::Timestamp;
use http::header::{ALLOW, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use tokio::sync::Semaphore;

use crate::metrics::{METRICS, SourceMetrics, Stored};
use crate::publisher::Publisher;
use crate::spool::Spool;
use crate::{Settings, body};

/// Anyone can send a bad request, so each source logs at most one refusal in this time.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Receiver {
    pub settings: Settings,
    pub publisher: Publisher,
    pub spool: Option<Spool>,
    endpoints: RwLock<HashMap<String, Arc<Endpoint>>>,
    in_flight: Semaphore,
    memory: Semaphore,
}

struct Endpoint {
    source: Source,
    metrics: SourceMetrics,
    last_logged: AtomicI64,
}

impl Receiver {
    pub(crate) fn new(
        settings: Settings,
        publisher: Publisher,
        spool: Option<Spool>,
        sources: Vec<Source>,
    ) -> Self {
        let receiver = Self {
            in_flight: Semaphore::new(settings.max_in_flight),
            memory: Semaphore::new(body::MEMORY_BUDGET),
            endpoints: RwLock::default(),
            settings,
            publisher,
            spool,
        };
        receiver.replace_sources(sources);
        receiver
    }

    pub(crate) fn replace_sources(&self, sources: Vec<Source>) {
        let endpoints = sources.into_iter().map(|source| {
            let metrics = SourceMetrics::new(&source.name);
            (source.name.clone(), Arc::new(Endpoint { source, metrics, last_logged: AtomicI64::new(0) }))
        });
        let endpoints = endpoints.collect();
        *self.endpoints.write().expect("no panic while locked") = endpoints;
    }

    pub(crate) fn longest_request(&self) -> Duration {
        self.settings.body_timeout + self.settings.ack_timeout
    }

    pub(crate) async fn respond(&self, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let Some(endpoint) = self.endpoint(request.uri().path()) else {
            METRICS.rejected("", Rejection::UnknownSource);
            return response(Rejection::UnknownSource.plain_reply());
        };
        let rejection = match *request.method() {
            // Providers probe a URL when it is registered.
            Method::GET | Method::HEAD => return Response::default(),
            Method::POST => match self.receive(&endpoint, request).await {
                Ok(reply) => return response(reply),
                Err(rejection) => rejection,
            },
            _ => Rejection::WrongMethod,
        };
        endpoint.refuse(rejection)
    }

    fn endpoint(&self, path: &str) -> Option<Arc<Endpoint>> {
        let name = path.strip_prefix("/webhooks/")?.trim_end_matches('/');
        self.endpoints.read().expect("no panic while locked").get(name).cloned()
    }

    async fn receive(&self, endpoint: &Endpoint, request: Request<Incoming>) -> Result<Reply, Rejection> {
        let started = Instant::now();
        let _slot = self.in_flight.try_acquire().map_err(|_| Rejection::Busy)?;
        let (head, body) = request.into_parts();
        let body = body::read(&head.headers, body, &self.memory, self.settings.body_timeout).await?;

        let signature_header = endpoint.source.provider.signature_header();
        let signatures = joined(&head.headers, signature_header);
        let header = |name: &str| match name {
            _ if name == signature_header => signatures.as_deref(),
            _ => head.headers.get(name).map(HeaderValue::as_bytes),
        };
        let now = Timestamp::now();
        let verified = endpoint.source.verify(header, &body.bytes, now).map_err(|fault| fault.rejection())?;
        let stored = self.store(&verified).await.ok_or(Rejection::Unavailable)?;
        endpoint.metrics.acknowledged(stored, now, started.elapsed());
        Ok(verified.into_acknowledgement())
    }

    /// A record that timed out may still reach Kafka. Its spooled or retried twin is then a duplicate.
    async fn store(&self, verified: &Verified<'_>) -> Option<Stored> {
        let in_kafka = || async {
            let delivered = self.publisher.publish(verified.key(), verified.delivery());
            tokio::time::timeout(self.settings.ack_timeout, delivered).await == Ok(true)
        };
        let Some(spool) = &self.spool else { return in_kafka().await.then_some(Stored::InKafka) };
        if (self.publisher.is_reachable() || !spool.has_room()) && in_kafka().await {
            return Some(Stored::InKafka);
        }
        spool.append(verified).await.then_some(Stored::InSpool)
    }
}

impl Endpoint {
    fn refuse(&self, rejection: Rejection) -> Response<Full<Bytes>> {
        METRICS.rejected(&self.source.name, rejection);
        let now = Timestamp::now();
        let is_due = |last| (now.since(Timestamp(last)) >= LOG_INTERVAL).then_some(now.0);
        if self.last_logged.fetch_update(Ordering::Relaxed, Ordering::Relaxed, is_due).is_ok() {
            tracing::warn!(
                source = self.source.name,
                outcome = rejection.label(),
                "refused a request: {rejection}"
            );
        }
        let mut response = response(self.source.provider.refuse(rejection));
        let advice = match rejection {
            Rejection::WrongMethod => Some((ALLOW, "POST, GET, HEAD")),
            Rejection::Busy | Rejection::Unavailable => Some((RETRY_AFTER, "5")),
            _ => None,
        };
        response.headers_mut().extend(advice.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }
}

/// Repeated header lines mean the same as one line with commas.
fn joined<'a>(headers: &'a HeaderMap, name: &str) -> Option<Cow<'a, [u8]>> {
    let lines = headers.get_all(name).into_iter().map(|line| Cow::Borrowed(line.as_bytes()));
    lines.reduce(|all, line| [&all[..], b",", &line].concat().into())
}

fn response(reply: Reply) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(reply.body));
    *response.status_mut() = StatusCode::from_u16(reply.status).expect("providers use valid statuses");
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}
