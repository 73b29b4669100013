//! Stands between the clients and one broker, and can lose the replies to commits.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

const END_TXN: [u8; 2] = 26_i16.to_be_bytes();

/// How many more commit replies to lose.
pub(super) type Losses = Arc<AtomicU32>;

pub(super) fn start(port: u16, broker_port: u16, losses: Losses) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(broker) = TcpStream::connect((Ipv4Addr::LOCALHOST, broker_port)) else { continue };
            let losses = losses.clone();
            std::thread::spawn(move || relay(&client, &broker, &losses));
        }
    });
}

fn relay(client: &TcpStream, broker: &TcpStream, losses: &AtomicU32) {
    let is_doomed = AtomicBool::new(false);
    let hang_up = |_: io::Result<()>| [client, broker].map(|stream| stream.shutdown(Shutdown::Both));
    _ = [client, broker].map(|stream| stream.set_nodelay(true));
    std::thread::scope(|scope| {
        scope.spawn(|| hang_up(forward(broker, client, |_| !is_doomed.load(Ordering::SeqCst))));
        _ = hang_up(forward(client, broker, |request| {
            let take_one = || {
                losses.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1)).is_ok()
            };
            is_doomed.fetch_or(request.starts_with(&END_TXN) && take_one(), Ordering::SeqCst);
            true
        }));
    });
}

/// Copies Kafka's length-prefixed frames for as long as `passes` lets them through.
fn forward(mut from: &TcpStream, mut to: &TcpStream, passes: impl Fn(&[u8]) -> bool) -> io::Result<()> {
    loop {
        let mut length = [0; 4];
        from.read_exact(&mut length)?;
        let mut frame = vec![0; 4 + u32::from_be_bytes(length) as usize];
        frame[..4].copy_from_slice(&length);
        from.read_exact(&mut frame[4..])?;
        if !passes(&frame[4..]) {
            return Ok(());
        }
        to.write_all(&frame)?;
    }
}
