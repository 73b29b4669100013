//! Accepts connections, bounds their number and idle time, and drains them at shutdown.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hookfold_providers::Rejection;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::metrics::METRICS;
use crate::receive::Receiver;

const MAX_HEAD_BYTES: usize = 32 * 1024;
/// How long a closing connection waits for its peer.
const LINGER: Duration = Duration::from_secs(2);
/// How many connections over the limit may be getting a 503 at once. Any more are closed without a reply.
const MAX_REJECTING: usize = 256;
const OVERLOADED: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 5\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

pub(crate) async fn serve(
    listener: TcpListener,
    receiver: Arc<Receiver>,
    shutdown: impl Future<Output = ()>,
) {
    let slots = Arc::new(Semaphore::new(receiver.settings.max_connections));
    let rejection_slots = Arc::new(Semaphore::new(MAX_REJECTING));
    let closing = watch::Sender::new(());
    let mut shutdown = pin!(shutdown);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut shutdown => break,
        };
        let mut stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        if let Ok(slot) = slots.clone().try_acquire_owned() {
            let receiver = receiver.clone();
            let closing = closing.subscribe();
            tokio::spawn(async move {
                METRICS.connections.inc();
                serve_connection(&mut stream, &receiver, closing).await;
                close_gracefully(stream, slot).await;
                METRICS.connections.dec();
            });
            continue;
        }
        METRICS.rejected("", Rejection::Busy);
        tracing::warn!("refused a connection; add an ingress, or raise ingress.max_connections");
        if let Ok(slot) = rejection_slots.clone().try_acquire_owned() {
            tokio::spawn(async move {
                _ = timeout(LINGER, stream.write_all(OVERLOADED)).await;
                close_gracefully(stream, slot).await;
            });
        }
    }
    drop(listener);
    closing.send_replace(());
    _ = timeout(receiver.max_request_duration() + LINGER, closing.closed()).await;
}

async fn serve_connection(stream: &mut TcpStream, receiver: &Receiver, mut closing: watch::Receiver<()>) {
    _ = stream.set_nodelay(true);
    // One deadline covers a silent peer, a slow head and an unread reply, and costs no timer per request.
    let idle_timeout = receiver.settings.idle_timeout;
    let deadline = Mutex::new(Instant::now() + idle_timeout);
    let deadline = || deadline.lock().expect("no panic while locked");
    let service = service_fn(|request| async {
        *deadline() = Instant::now() + receiver.max_request_duration() + idle_timeout;
        let response = receiver.respond(request).await;
        *deadline() = Instant::now() + idle_timeout;
        Ok::<_, Infallible>(response)
    });
    let mut http = http1::Builder::new();
    // A sender that half-closes after its request still gets the answer.
    http.half_close(true).writev(false);
    // hyper's own limit of 100 headers stays, since setting any other costs an allocation for each request.
    http.max_buf_size(MAX_HEAD_BYTES).max_header_size(MAX_HEAD_BYTES);
    let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
    let mut close = pin!(closing.changed());
    let mut is_closing = false;
    loop {
        let wake_at = (*deadline()).min(Instant::now() + idle_timeout);
        tokio::select! {
            biased;
            ended = &mut connection => {
                if let Err(error) = ended && error.is_parse() {
                    log_parse_error(&error);
                }
                return;
            }
            _ = &mut close, if !is_closing => {
                is_closing = true;
                connection.as_mut().graceful_shutdown();
            }
            () = sleep_until(wake_at) => if *deadline() <= Instant::now() {
                return;
            }
        }
    }
}

/// hyper has already replied to the request that it could not parse.
fn log_parse_error(error: &hyper::Error) {
    let rejection = if error.is_parse_too_large() { Rejection::HeadTooLarge } else { Rejection::BadHttp };
    METRICS.rejected("", rejection);
    tracing::warn!(outcome = rejection.label(), %error, "refused a request: {rejection}");
}

/// Closing with bytes unread would reset the connection, and the sender might never see the reply.
async fn close_gracefully(mut stream: TcpStream, _slot: tokio::sync::OwnedSemaphorePermit) {
    _ = stream.shutdown().await;
    _ = timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}
