//! A small HTTP client, so that the load takes little of the machine.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use hookfold_schemas::Timestamp;
use hookfold_tests::{Webhook, dev_source};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::{JoinSet, LocalSet};

const CONNECTIONS: usize = 1000;

pub(crate) type Requests = Rc<[Vec<u8>]>;

pub(crate) fn requests(webhooks: &[Webhook]) -> Requests {
    let request = |Webhook { source, body, .. }: &Webhook| {
        let signer = dev_source(source);
        let (header, signature) =
            (signer.provider.signature_header(), signer.sign(body.as_bytes(), Timestamp::now()));
        let head =
            format!("POST /webhooks/{source} HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json");
        format!("{head}\r\n{header}: {signature}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
            .into_bytes()
    };
    webhooks.iter().map(request).collect()
}

/// Each connection sends its next request as soon as the last is acknowledged.
pub(crate) fn saturate(server: SocketAddr, requests: &Requests) {
    let next = Rc::new(Cell::new(0));
    run(async {
        let mut senders = JoinSet::new();
        for _ in 0..CONNECTIONS {
            let (requests, next) = (requests.clone(), next.clone());
            senders.spawn_local(async move {
                let mut stream = connect(server).await;
                while let Some(request) = requests.get(next.replace(next.get() + 1)) {
                    exchange(&mut stream, request).await;
                }
            });
        }
        senders.join_all().await;
    });
}

/// Request N is sent N milliseconds after `start`, whatever became of the others.
pub(crate) fn pace(server: SocketAddr, requests: &Requests, start: Instant) {
    let idle = Rc::new(RefCell::new(Vec::new()));
    run(async {
        let mut senders = JoinSet::new();
        for index in 0..requests.len() {
            tokio::time::sleep_until((start + Duration::from_millis(index as u64)).into()).await;
            let (requests, idle) = (requests.clone(), idle.clone());
            senders.spawn_local(async move {
                let stream = idle.borrow_mut().pop();
                let mut stream = if let Some(stream) = stream { stream } else { connect(server).await };
                exchange(&mut stream, &requests[index]).await;
                idle.borrow_mut().push(stream);
            });
        }
        senders.join_all().await;
    });
}

fn run(load: impl Future<Output = ()>) {
    LocalSet::new()
        .block_on(&tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(), load);
}

async fn connect(server: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(server).await.unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// Every reply must be a 200. Each has a JSON object for its body, which shows where it ends.
async fn exchange(stream: &mut TcpStream, request: &[u8]) {
    stream.write_all(request).await.unwrap();
    let mut reply = Vec::with_capacity(1024);
    while !reply.ends_with(b"}") {
        assert!(stream.read_buf(&mut reply).await.unwrap() > 0, "the server hung up");
        assert!(reply.starts_with(b"HTTP/1.1 200"), "{}", String::from_utf8_lossy(&reply));
    }
}
