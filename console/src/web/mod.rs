//! HTTP: who is let in, and what each route answers.

mod api;
mod guard;
mod pages;
mod reply;
mod request;
mod routes;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::lookup::Lookup;
use crate::metrics::METRICS;
pub use guard::VIEW_LOG;
use reply::{Reply, RequestError};
use request::Request;

const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// How long a request's head may take to arrive. This also limits how long a connection may be idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Ends a connection whose client has stopped reading.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(600);
const MAX_LOOKUPS: usize = 8;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) async fn serve(listener: TcpListener, lookup: Arc<Lookup>) {
    let [connections, lookups] = [MAX_CONNECTIONS, MAX_LOOKUPS].map(|count| Arc::new(Semaphore::new(count)));
    loop {
        let place = connections.clone().acquire_owned().await;
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        _ = stream.set_nodelay(true);
        let lookup = lookup.clone();
        let lookups = lookups.clone();
        let service = service_fn(move |request: http::Request<_>| {
            let answer = answer(Request::new(request.into_parts().0, peer), lookup.clone(), lookups.clone());
            async {
                let reply = answer.await;
                METRICS.requests.with_label_values(&[reply.status().as_str()]).inc();
                Ok::<_, Infallible>(reply)
            }
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
        let connection = builder.serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            _ = tokio::time::timeout(CONNECTION_LIFETIME, connection).await;
            drop(place);
        });
    }
}

async fn answer(request: Request, lookup: Arc<Lookup>, lookups: Arc<Semaphore>) -> Reply {
    if let Err(problem) = guard::admit(&request, &lookup.settings) {
        return routes::refuse(&request, &problem);
    }
    let Ok(turn) = tokio::time::timeout(QUEUE_TIMEOUT, lookups.acquire_owned()).await else {
        return routes::refuse(&request, &RequestError::Busy);
    };
    let request = Arc::new(request);
    let asked = request.clone();
    let answering = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        routes::answer(&asked, &lookup)
    });
    answering.await.unwrap_or_else(|_| routes::refuse(&request, &RequestError::Panicked))
}
