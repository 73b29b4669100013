//! One request: find its source, read it, verify it, store it, answer.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hookfold_providers::{Provider, Rejection, Reply, Source, Verified, is_source_name};
use hookfold_schemas::Timestamp;
use http::header::{ALLOW, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use tokio::sync::Semaphore;

use crate::metrics::{METRICS, SourceMetrics, Stored};
use crate::publisher::Publisher;
use crate::quarantine::{HeldRequest, Holding, Quarantine};
use crate::spool::Spool;
use crate::{Settings, body};

const MAX_LOGGED_SEGMENTS: usize = 6;
const MAX_LOGGED_SEGMENT_BYTES: usize = 24;

pub(crate) struct Receiver {
    pub settings: Settings,
    pub publisher: Arc<Publisher>,
    pub spool: Option<Spool>,
    pub quarantine: Option<Quarantine>,
    endpoints: RwLock<HashMap<String, Arc<Endpoint>>>,
    in_flight: Semaphore,
    memory: Semaphore,
}

struct Endpoint {
    source: Source,
    metrics: SourceMetrics,
}

struct Refusal {
    rejection: Rejection,
    holding: Option<Holding>,
}

impl From<Rejection> for Refusal {
    fn from(rejection: Rejection) -> Self {
        Self { rejection, holding: None }
    }
}

impl Receiver {
    pub(crate) fn new(
        settings: Settings,
        publisher: Arc<Publisher>,
        spool: Option<Spool>,
        quarantine: Option<Quarantine>,
        sources: Vec<Source>,
    ) -> Self {
        let receiver = Self {
            in_flight: Semaphore::new(settings.max_in_flight),
            memory: Semaphore::new(body::MEMORY_BUDGET),
            endpoints: RwLock::default(),
            settings,
            publisher,
            spool,
            quarantine,
        };
        receiver.replace_sources(sources);
        receiver
    }

    pub(crate) fn replace_sources(&self, sources: Vec<Source>) {
        if let Some(quarantine) = &self.quarantine {
            quarantine.replace_sources(sources.clone());
        }
        let endpoints = sources.into_iter().map(|source| {
            let metrics = SourceMetrics::new(&source.name);
            (source.name.clone(), Arc::new(Endpoint { source, metrics }))
        });
        let endpoints = endpoints.collect();
        *self.endpoints.write().expect("no panic while locked") = endpoints;
    }

    pub(crate) fn longest_request(&self) -> Duration {
        self.settings.body_timeout + self.settings.ack_timeout
    }

    /// `Err` says why a webhook could not be stored now.
    pub(crate) fn readiness(&self) -> Result<(), String> {
        let Err(kafka) = self.publisher.writability() else { return Ok(()) };
        match &self.spool {
            Some(spool) => spool.writability().map_err(|spool| format!("{kafka}; and {spool}")),
            None => Err(kafka),
        }
    }

    pub(crate) async fn respond(&self, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let Some(endpoint) = self.endpoint(request.uri().path()) else {
            return if self.is_health_check(&request) { self.health() } else { refuse_stray(&request) };
        };
        let rejection = match *request.method() {
            // Providers probe a URL when it is registered.
            Method::GET | Method::HEAD => return Response::default(),
            Method::POST => match self.receive(&endpoint, request).await {
                Ok(reply) => return response(reply),
                Err(Refusal { rejection, holding }) => {
                    // By now it has given back its slot and its memory, so a forgery that waits keeps nothing out.
                    if let Some(holding) = holding {
                        holding.written().await;
                    }
                    rejection
                }
            },
            _ => Rejection::WrongMethod,
        };
        endpoint.refuse(rejection)
    }

    /// The path prefix is optional, so that it does not matter whether a load balancer strips it.
    fn endpoint(&self, path: &str) -> Option<Arc<Endpoint>> {
        let endpoints = self.endpoints.read().expect("no panic while locked");
        let find =
            |path: &str| endpoints.get(path.strip_prefix("/webhooks/")?.trim_end_matches('/')).cloned();
        find(path).or_else(|| find(path.strip_prefix(&self.settings.path_prefix)?))
    }

    fn is_health_check(&self, request: &Request<Incoming>) -> bool {
        let path = request.uri().path().trim_end_matches('/');
        matches!(*request.method(), Method::GET | Method::HEAD)
            && (path.is_empty() || path == self.settings.path_prefix)
    }

    /// Anyone can ask, so the cause is left to the admin listener.
    fn health(&self) -> Response<Full<Bytes>> {
        match self.readiness() {
            Ok(()) => Response::default(),
            Err(_) => response(Rejection::Unavailable.plain_reply()),
        }
    }

    async fn receive(&self, endpoint: &Endpoint, request: Request<Incoming>) -> Result<Reply, Refusal> {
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
        let verified = endpoint.source.verify(header, &body.bytes, now).map_err(|fault| {
            let rejection = fault.rejection();
            let quarantine = self.quarantine.as_ref().filter(|_| rejection == Rejection::WrongSignature);
            let holding = quarantine.and_then(|quarantine| {
                let names = endpoint.source.provider.request_headers();
                let headers = names.filter_map(|name| Some((name, header(name)?))).collect();
                quarantine.hold(
                    &endpoint.source.name,
                    &HeldRequest { received_at: now, headers, body: &body.bytes },
                )
            });
            Refusal { rejection, holding }
        })?;
        let stored = self.store(&verified).await.ok_or(Rejection::Unavailable)?;
        endpoint.metrics.acknowledged(stored, now, started.elapsed());
        Ok(verified.into_acknowledgement())
    }

    /// A record that timed out may still reach Kafka. Its spooled or retried twin is then a duplicate.
    async fn store(&self, verified: &Verified<'_>) -> Option<Stored> {
        let (key, delivery) = (verified.key(), &verified.delivery());
        let skips_kafka = !self.publisher.is_writable()
            && self.spool.as_ref().is_some_and(|spool| spool.writability().is_ok());
        if !skips_kafka && self.publisher.publish(key, delivery, self.settings.ack_timeout).await {
            return Some(Stored::InKafka);
        }
        if let Some(spool) = &self.spool
            && spool.append(verified).await
        {
            return Some(Stored::InSpool);
        }
        self.publisher.keep_for_trials(key, delivery);
        None
    }
}

impl Endpoint {
    fn refuse(&self, rejection: Rejection) -> Response<Full<Bytes>> {
        METRICS.rejected(&self.source.name, rejection);
        tracing::warn!(
            source = self.source.name,
            outcome = rejection.label(),
            "refused a request: {rejection}"
        );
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

/// A signature header tells a provider that was given the wrong URL from a stranger who scans.
fn refuse_stray(request: &Request<Incoming>) -> Response<Full<Bytes>> {
    METRICS.rejected("", Rejection::UnknownSource);
    let path = loggable(request.uri().path());
    match Provider::all()
        .chain(Provider::bundled())
        .find(|provider| request.headers().contains_key(provider.signature_header()))
    {
        Some(provider) => {
            METRICS.strays.inc();
            tracing::warn!(
                path,
                "refused what looks like a webhook from {}, since its path names no source; \
                 check the provider's URL, [sources] and ingress.path_prefix",
                provider.name
            );
        }
        None => tracing::warn!(path, "refused a request whose path names no source"),
    }
    response(Rejection::UnknownSource.plain_reply())
}

/// A path may hold a token or a personal detail, so only what could be a source's name or a prefix is shown.
fn loggable(path: &str) -> String {
    let is_plain = |segment: &str| {
        segment.is_empty() || segment.len() <= MAX_LOGGED_SEGMENT_BYTES && is_source_name(segment)
    };
    let segments = path
        .split('/')
        .take(MAX_LOGGED_SEGMENTS)
        .map(|segment| if is_plain(segment) { segment } else { "*" });
    segments.collect::<Vec<_>>().join("/")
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
