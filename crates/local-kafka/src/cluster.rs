//! One or more Apache Kafka nodes, each both broker and controller. An old release gets a ZooKeeper instead.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use base64::Engine;
use rustix::process::Signal;

use crate::error::{LocalError, last_lines};
use crate::jars::version_in;
use crate::ports::{free_port, is_free};
use crate::process::Tethered;

const START_TIMEOUT: Duration = Duration::from_secs(180);
const STOP_TIMEOUT: Duration = Duration::from_secs(20);
/// The first release that is fit to run without ZooKeeper.
const FIRST_WITH_CONTROLLERS: [u8; 3] = [3, 3, 0];

pub struct ClusterOptions {
    pub jars: PathBuf,
    /// Each node keeps its settings, data and log in a folder of this one.
    pub dir: PathBuf,
    /// One node listens on each port.
    pub ports: Vec<u16>,
    pub java_options: Vec<String>,
    /// Further lines for the `server.properties` of the node with this index. They override the defaults,
    /// and `@CONTROLLER_PORT@` stands for that port.
    pub properties: Box<dyn Fn(usize) -> String + Send + Sync>,
}

impl ClusterOptions {
    /// A JVM tuned to start quickly and stay small.
    pub fn new(jars: PathBuf, dir: PathBuf, ports: Vec<u16>) -> Self {
        let java_options =
            ["-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"].map(String::from).to_vec();
        Self { jars, dir, ports, java_options, properties: Box::new(|_| String::new()) }
    }
}

pub fn holds_kafka_data(dir: &Path) -> bool {
    is_formatted(dir, 0)
}

fn is_formatted(dir: &Path, node: usize) -> bool {
    node_dir(dir, node).join("data/meta.properties").exists()
}

fn node_dir(dir: &Path, node: usize) -> PathBuf {
    dir.join(format!("node-{node}"))
}

/// Its nodes are killed when it is dropped.
pub struct Cluster {
    options: ClusterOptions,
    nodes: Vec<Option<Tethered>>,
    /// With its port.
    zookeeper: Option<(Tethered, u16)>,
}

impl Cluster {
    /// Formats what is new, starts every node, and waits until all take connections.
    pub fn start(options: ClusterOptions) -> Result<Self, LocalError> {
        if let Some(port) = options.ports.iter().find(|port| !is_free(**port)) {
            return Err(LocalError::PortInUse(*port));
        }
        let mut cluster =
            Self { nodes: options.ports.iter().map(|_| None).collect(), options, zookeeper: None };
        if version_in(&cluster.options.jars).is_some_and(|version| version < FIRST_WITH_CONTROLLERS) {
            cluster.start_zookeeper()?;
        }
        let controller_ports: Vec<_> = cluster.nodes.iter().map(|_| free_port()).collect();
        let cluster_id =
            base64::prelude::BASE64_URL_SAFE_NO_PAD.encode((fastrand::u128(..) >> 1).to_be_bytes());
        for node in 0..cluster.nodes.len() {
            cluster.configure(node, &controller_ports)?;
            cluster.format(node, &cluster_id)?;
        }
        cluster.revive()?;
        Ok(cluster)
    }

    pub fn brokers(&self) -> String {
        self.options.ports.iter().map(|port| format!("127.0.0.1:{port}")).collect::<Vec<_>>().join(",")
    }

    fn log_file(&self, node: usize) -> PathBuf {
        node_dir(&self.options.dir, node).join("kafka.log")
    }

    fn is_running(&mut self, node: usize) -> bool {
        self.nodes[node].as_mut().is_some_and(|process| process.exit_status().is_none())
    }

    /// `kill -9`.
    pub fn kill(&mut self, node: usize) {
        self.nodes[node] = None;
    }

    /// Starts every node that is not running, and waits until all take connections.
    pub fn revive(&mut self) -> Result<(), LocalError> {
        for node in 0..self.nodes.len() {
            if !self.is_running(node) {
                self.nodes[node] =
                    Some(Tethered::spawn(self.java(node)?.args(["kafka.Kafka", "server.properties"]))?);
            }
        }
        let deadline = Instant::now() + START_TIMEOUT;
        for node in 0..self.nodes.len() {
            while TcpStream::connect((Ipv4Addr::LOCALHOST, self.options.ports[node])).is_err() {
                if !self.is_running(node) || Instant::now() > deadline {
                    return Err(self.failure(node));
                }
                std::thread::sleep(Duration::from_millis(50));
            }
        }
        Ok(())
    }

    /// Shuts down in good order, which spares the next start a log recovery.
    pub fn stop(mut self) {
        for process in self.nodes.iter_mut().flatten() {
            process.signal(Signal::TERM);
            process.wait(STOP_TIMEOUT);
        }
    }

    /// The brokers wait for it to answer.
    fn start_zookeeper(&mut self) -> Result<(), LocalError> {
        let (dir, port) = (node_dir(&self.options.dir, 0), free_port());
        fs::create_dir_all(&dir)?;
        let properties = format!(
            "dataDir=zookeeper\nclientPortAddress=127.0.0.1\nclientPort={port}\nadmin.enableServer=false\n"
        );
        fs::write(dir.join("zookeeper.properties"), properties)?;
        File::create(self.log_file(0))?;
        let arguments = ["org.apache.zookeeper.server.ZooKeeperServerMain", "zookeeper.properties"];
        self.zookeeper = Some((Tethered::spawn(self.java(0)?.args(arguments))?, port));
        Ok(())
    }

    /// The settings that say who a node is, and where it finds the others.
    fn role(&self, node: usize, controller_ports: &[u16]) -> String {
        let listener = format!("listeners=PLAINTEXT://127.0.0.1:{}", self.options.ports[node]);
        if let Some((_, port)) = self.zookeeper {
            return format!(
                "broker.id={node}\n{listener}\nzookeeper.connect=127.0.0.1:{port}\nzookeeper.connection.timeout.ms=60000"
            );
        }
        let voters: Vec<_> =
            controller_ports.iter().enumerate().map(|(id, port)| format!("{id}@127.0.0.1:{port}")).collect();
        format!(
            "process.roles=broker,controller\nnode.id={node}\n{listener},CONTROLLER://127.0.0.1:{}\n\
             controller.quorum.voters={}\ncontroller.listener.names=CONTROLLER",
            controller_ports[node],
            voters.join(",")
        )
    }

    fn configure(&self, node: usize, controller_ports: &[u16]) -> Result<(), LocalError> {
        let properties = format!(
            include_str!("server.properties"),
            role = self.role(node, controller_ports),
            replicas = self.nodes.len().min(3),
            min_isr = self.nodes.len().min(2),
        );
        let dir = node_dir(&self.options.dir, node);
        fs::create_dir_all(&dir)?;
        let extra =
            (self.options.properties)(node).replace("@CONTROLLER_PORT@", &controller_ports[node].to_string());
        fs::write(dir.join("server.properties"), properties + &extra)?;
        fs::write(dir.join("log4j2.properties"), include_str!("log4j2.properties"))?;
        File::create(self.log_file(node))?;
        Ok(())
    }

    fn format(&self, node: usize, cluster_id: &str) -> Result<(), LocalError> {
        if self.zookeeper.is_some() || is_formatted(&self.options.dir, node) {
            return Ok(());
        }
        let arguments = ["kafka.tools.StorageTool", "format", "-t", cluster_id, "-c", "server.properties"];
        if self.java(node)?.args(arguments).status()?.success() { Ok(()) } else { Err(self.failure(node)) }
    }

    fn java(&self, node: usize) -> Result<Command, LocalError> {
        let log = File::options().append(true).open(self.log_file(node))?;
        let mut command = Command::new("java");
        command
            .current_dir(node_dir(&self.options.dir, node))
            .args(&self.options.java_options)
            // Or an old ZooKeeper client cannot connect from Java 14 or later.
            .arg("-Dzookeeper.sasl.client=false")
            .args(["-Dlog4j2.configurationFile=log4j2.properties", "-cp"])
            .arg(self.options.jars.join("*"))
            .stdout(log.try_clone()?)
            .stderr(log);
        Ok(command)
    }

    fn failure(&self, node: usize) -> LocalError {
        let log = self.log_file(node);
        LocalError::Start { tail: last_lines(&fs::read_to_string(&log).unwrap_or_default()), log }
    }
}
