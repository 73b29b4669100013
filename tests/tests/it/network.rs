//! Proxies that stand in front of each broker, and can delay, drop or silence what passes through.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, RwLock};
use std::time::Duration;

use hookfold_local_kafka::{Cluster, ClusterOptions, free_port};
use hookfold_tests::{cluster_options, start_cluster};

pub(crate) const LIST_OFFSETS: i16 = 2;
pub(crate) const ADD_PARTITIONS_TO_TXN: i16 = 24;
pub(crate) const ADD_OFFSETS_TO_TXN: i16 = 25;
pub(crate) const END_TXN: i16 = 26;
/// What the client id of every service under test begins with.
pub(crate) const SERVICE: &str = "service-";

/// A request or a reply, on its way.
pub(crate) struct Frame<'a> {
    /// The broker at the other end.
    pub node: usize,
    pub client: &'a str,
    pub api: i16,
    pub is_reply: bool,
    /// The request itself, or the request that this reply answers.
    request: &'a [u8],
}

pub(crate) enum Treatment {
    Pass,
    /// The frame, and all that follow it on its connection, wait until the rule says otherwise.
    Hold,
    /// The frame is lost, and both ends see the connection close.
    Close,
}

/// A copy of a request, to be delivered at a time of the test's choosing.
#[derive(Clone)]
pub(crate) struct Straggler {
    port: u16,
    bytes: Vec<u8>,
}

type Rule = Arc<dyn Fn(&Frame) -> Treatment + Send + Sync>;

#[derive(Default)]
pub(crate) struct Network {
    rule: RwLock<Option<Rule>>,
    /// Each node's own port, behind its proxy.
    ports: OnceLock<Vec<u16>>,
    connections: AtomicU64,
    /// The services' connections with a lower number carry nothing, and never close.
    silent_below: AtomicU64,
}

/// A cluster whose brokers, and whose services, reach a broker only through its proxy.
pub(crate) struct Proxied {
    pub cluster: Cluster,
    pub network: Arc<Network>,
    pub dir: PathBuf,
    /// The proxies' addresses, for the services. `cluster.brokers()` bypasses the proxies.
    pub address: String,
}

impl Proxied {
    pub(crate) fn start(name: &str, nodes: usize, extra: &str) -> Self {
        let options = cluster_options(name, nodes);
        let network = Arc::new(Network::default());
        let proxy = |node| {
            let front = free_port();
            let behind = free_port();
            network.listen(node, front, behind);
            (front, behind)
        };
        let (brokers, controllers): (Vec<_>, Vec<_>) =
            (0..nodes).map(|node| (proxy(node), proxy(node))).unzip();
        network.ports.set(brokers.iter().map(|(_, behind)| *behind).collect()).unwrap();
        let address: Vec<_> = brokers.iter().map(|(front, _)| format!("127.0.0.1:{front}")).collect();
        let voters: Vec<_> =
            (0..nodes).map(|node| format!("{node}@127.0.0.1:{}", controllers[node].0)).collect();
        let direct = options.ports.clone();
        let voters = voters.join(",");
        let extra = extra.to_owned();
        let properties = Box::new(move |node: usize| {
            let listeners = |broker, controller| {
                let direct = direct[node];
                format!(
                    "PLAINTEXT://127.0.0.1:{direct},PROXIED://127.0.0.1:{broker},CONTROLLER://127.0.0.1:{controller}"
                )
            };
            format!(
                "listeners={}\nadvertised.listeners={}\ncontroller.quorum.voters={voters}\n\
                 inter.broker.listener.name=PROXIED\nauto.leader.rebalance.enable=false\n\
                 listener.security.protocol.map=PLAINTEXT:PLAINTEXT,PROXIED:PLAINTEXT,CONTROLLER:PLAINTEXT\n\
                 transaction.abort.timed.out.transaction.cleanup.interval.ms=500\n{extra}",
                listeners(brokers[node].1, controllers[node].1),
                listeners(brokers[node].0, controllers[node].0),
            )
        });
        Self {
            dir: options.dir.clone(),
            cluster: start_cluster(ClusterOptions { properties, ..options }),
            network,
            address: address.join(","),
        }
    }
}

impl Frame<'_> {
    pub(crate) fn is_request(&self, api: i16) -> bool {
        !self.is_reply && self.api == api
    }

    /// Whether this is a request to commit a transaction, or its reply. An abort has the same API key.
    pub(crate) fn is_commit(&self) -> bool {
        self.api == END_TXN && self.request.last() == Some(&1)
    }

    pub(crate) fn is_from_a_service(&self) -> bool {
        self.client.starts_with(SERVICE)
    }

    /// The node that made this connection, if a node did. The first digit of a node's client ids is its number.
    pub(crate) fn calling_node(&self) -> Option<usize> {
        let digit = self.client.chars().find_map(|letter| letter.to_digit(10));
        digit.filter(|_| !self.is_from_a_service()).map(|digit| digit as usize)
    }

    /// Only for `ADD_PARTITIONS_TO_TXN`, `ADD_OFFSETS_TO_TXN` and `END_TXN`, in which it is the first field.
    pub(crate) fn transactional_id(&self) -> String {
        text_at(self.request, CLIENT_ID_AT + 2 + self.client.len())
    }
}

/// The client id comes after a request's length, API key, version and correlation id.
const CLIENT_ID_AT: usize = 12;

fn text_at(bytes: &[u8], at: usize) -> String {
    let length = i16::from_be_bytes([bytes[at], bytes[at + 1]]).max(0) as usize;
    String::from_utf8_lossy(&bytes[at + 2..at + 2 + length]).into_owned()
}

impl Straggler {
    /// Delivers a request to commit, and says whether the broker obeyed.
    pub(crate) fn commits(&self) -> bool {
        let mut broker = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).unwrap();
        broker.write_all(&self.bytes).unwrap();
        // The length, the correlation id and the throttle time come before the error code.
        read_frame(&broker).unwrap()[12..14] == [0, 0]
    }
}

impl Network {
    pub(crate) fn impose(&self, rule: impl Fn(&Frame) -> Treatment + Send + Sync + 'static) {
        *self.rule.write().unwrap() = Some(Arc::new(rule));
    }

    /// Holds the frames that `is_hit` picks, and passes the rest.
    pub(crate) fn hold(&self, is_hit: impl Fn(&Frame) -> bool + Send + Sync + 'static) {
        self.impose(move |frame| if is_hit(frame) { Treatment::Hold } else { Treatment::Pass });
    }

    pub(crate) fn heal(&self) {
        *self.rule.write().unwrap() = None;
    }

    /// Drops all traffic on the services' open connections, as when a firewall forgets them. New connections work.
    pub(crate) fn silence_open_connections(&self) {
        self.silent_below.store(self.connections.load(Ordering::SeqCst), Ordering::SeqCst);
    }

    pub(crate) fn copy(&self, frame: &Frame) -> Straggler {
        Straggler { port: self.ports.get().unwrap()[frame.node], bytes: frame.request.to_vec() }
    }

    fn listen(self: &Arc<Self>, node: usize, port: u16, behind: u16) {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
        let network = self.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(broker) = TcpStream::connect((Ipv4Addr::LOCALHOST, behind)) else { continue };
                let (network, number) = (network.clone(), network.connections.fetch_add(1, Ordering::SeqCst));
                let (name, unanswered) = Default::default();
                std::thread::spawn(move || {
                    Connection { network, node, number, client, broker, name, unanswered }.relay()
                });
            }
        });
    }
}

struct Connection {
    network: Arc<Network>,
    node: usize,
    number: u64,
    client: TcpStream,
    broker: TcpStream,
    name: OnceLock<String>,
    /// The requests that await their replies, oldest first.
    unanswered: Mutex<VecDeque<Arc<Vec<u8>>>>,
}

impl Connection {
    fn relay(&self) {
        _ = [&self.client, &self.broker].map(|stream| stream.set_nodelay(true));
        let close = || _ = [&self.client, &self.broker].map(|stream| stream.shutdown(Shutdown::Both));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                _ = self.forward_replies();
                // The rule applies to the broker's closing of the connection too.
                _ = self.admit(&[], true);
                if !self.is_silent() {
                    close();
                }
            });
            _ = self.forward_requests();
            close();
        });
    }

    fn forward_requests(&self) -> io::Result<()> {
        loop {
            let request = Arc::new(read_frame(&self.client)?);
            self.name.get_or_init(|| text_at(&request, CLIENT_ID_AT));
            self.unanswered.lock().unwrap().push_back(request.clone());
            self.admit(&request, false)?;
            if !self.is_silent() {
                (&self.broker).write_all(&request)?;
            }
        }
    }

    fn forward_replies(&self) -> io::Result<()> {
        loop {
            let reply = read_frame(&self.broker)?;
            let request = self.unanswered.lock().unwrap().pop_front().unwrap();
            self.admit(&request, true)?;
            if !self.is_silent() {
                (&self.client).write_all(&reply)?;
            }
        }
    }

    fn client_id(&self) -> &str {
        self.name.get().map_or("", String::as_str)
    }

    fn is_silent(&self) -> bool {
        self.client_id().starts_with(SERVICE)
            && self.number < self.network.silent_below.load(Ordering::SeqCst)
    }

    /// Waits for as long as the frame is held. An error closes the connection. An empty `request` stands for the
    /// broker's closing of the connection.
    fn admit(&self, request: &[u8], is_reply: bool) -> io::Result<()> {
        let api = request.get(4..6).map_or(-1, |key| i16::from_be_bytes([key[0], key[1]]));
        let frame = Frame { node: self.node, client: self.client_id(), api, is_reply, request };
        loop {
            let rule = self.network.rule.read().unwrap().clone();
            match rule.map_or(Treatment::Pass, |rule| rule(&frame)) {
                Treatment::Pass => return Ok(()),
                Treatment::Close => return Err(io::ErrorKind::ConnectionReset.into()),
                Treatment::Hold => std::thread::sleep(Duration::from_millis(50)),
            }
        }
    }
}

/// The returned frame includes its length prefix.
fn read_frame(mut from: &TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    from.read_exact(&mut length)?;
    let mut frame = vec![0; 4 + u32::from_be_bytes(length) as usize];
    frame[..4].copy_from_slice(&length);
    from.read_exact(&mut frame[4..])?;
    Ok(frame)
}
