//! Finds free ports on loopback.

use std::net::{Ipv4Addr, TcpListener};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

/// A loopback port that is free now. It lies below the range from which the system numbers outgoing
/// connections, so that it stays free while its server is down.
pub fn free_port() -> u16 {
    // Counting on from a random start never gives one port to two callers in this process.
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(fastrand::u32(..22_000)));
    let candidates =
        std::iter::repeat_with(|| 10_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 22_000) as u16);
    candidates.take(1000).find(|port| is_free(*port)).expect("a loopback port is free")
}

pub(super) fn is_free(port: u16) -> bool {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}
