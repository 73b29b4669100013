//! A small HTTPS server on loopback, for what hookfold calls: a registry's gateway, and a token server.

use std::io::{self, BufRead, BufReader, Read};
use std::net::{TcpListener, TcpStream};

use native_tls::{Identity, TlsAcceptor, TlsStream};

use crate::tools::certificates;

/// `hookfold:hunter2`.
pub(crate) const AUTHORIZATION: &str = "authorization: Basic aG9va2ZvbGQ6aHVudGVyMg==";

/// Gives each connection to `answer` in turn, and returns the port.
pub(crate) fn serve_https(
    answer: impl Fn(BufReader<TlsStream<TcpStream>>) -> io::Result<()> + Send + 'static,
) -> u16 {
    let pem = |name| std::fs::read(certificates().join(name)).unwrap();
    let identity = Identity::from_pkcs8(&pem("server.pem"), &pem("server.key")).unwrap();
    let (acceptor, listener) =
        (TlsAcceptor::new(identity).unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten().filter_map(|client| acceptor.accept(client).ok()) {
            _ = answer(BufReader::new(client));
        }
    });
    port
}

/// The lines of its head, and its body.
pub(crate) fn read_request(client: &mut BufReader<impl Read>) -> io::Result<(Vec<String>, Vec<u8>)> {
    let lines = client.by_ref().lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    client.read_exact(&mut body)?;
    Ok((head, body))
}
