//! The ingress's ceiling: an axum server that reads a POST's body and does nothing.

use axum::Router;
use axum::body::Bytes;
use axum::routing::post;
use axum::serve::ListenerExt;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let listener = tokio::net::TcpListener::bind(std::env::args().nth(1).expect("an address")).await?;
    let routes = Router::new().route("/webhooks/{source}", post(async |_: Bytes| "{}"));
    axum::serve(listener.tap_io(|stream| _ = stream.set_nodelay(true)), routes.with_state(())).await
}
