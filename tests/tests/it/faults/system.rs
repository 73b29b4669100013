//! Three brokers, two ingresses and three processors, all real processes.

use std::net::SocketAddr;
use std::path::PathBuf;

use hookfold_kafka::local::{Cluster, ClusterOptions, free_port};
use hookfold_kafka::{Settings, Topic};
use hookfold_tests::{Deployment, Service, cluster_options, start_cluster, wait_until};

use super::proxy::{self, Losses};
use crate::admin::Admin;

pub(super) const PARTITIONS: i32 = 6;
pub(super) const PROCESSORS: usize = 3;

/// A short session so that faults follow each other quickly, and a tiny store so that it is often flushed.
const CONFIGURATION: &str = "[kafka.consumer]\n'session.timeout.ms' = 4000\n'heartbeat.interval.ms' = 500\n\
                             [processor]\ncommit_interval = '100ms'\nstore_memory = '256 KiB'\n";

/// Clients reach the brokers through proxies.
pub(super) struct Brokers {
    pub cluster: Cluster,
    pub commit_losses: Losses,
    address: String,
}

impl Brokers {
    pub(super) fn start(name: &str) -> Self {
        let (options, commit_losses) = (cluster_options(name, 3), Losses::default());
        let ports: Vec<_> = options.ports.iter().map(|port| (*port, free_port(), free_port())).collect();
        for (_, behind, front) in &ports {
            proxy::start(*front, *behind, commit_losses.clone());
        }
        let address =
            ports.iter().map(|(_, _, front)| format!("127.0.0.1:{front}")).collect::<Vec<_>>().join(",");
        let properties = Box::new(move |node: usize| {
            let (port, behind, front) = ports[node];
            format!(
                "listeners=PLAINTEXT://127.0.0.1:{port},PROXIED://127.0.0.1:{behind},CONTROLLER://127.0.0.1:@CONTROLLER_PORT@\n\
                 advertised.listeners=PLAINTEXT://127.0.0.1:{port},PROXIED://127.0.0.1:{front}\n\
                 listener.security.protocol.map=PLAINTEXT:PLAINTEXT,PROXIED:PLAINTEXT,CONTROLLER:PLAINTEXT\n\
                 transaction.abort.timed.out.transaction.cleanup.interval.ms=500\nlog.cleaner.backoff.ms=2000\n"
            )
        });
        Self { cluster: start_cluster(ClusterOptions { properties, ..options }), commit_losses, address }
    }
}

pub(super) struct System<'a> {
    pub brokers: &'a mut Brokers,
    pub deployment: Deployment,
    /// The first has a spool, and the second none.
    pub ingresses: [Option<Service>; 2],
    pub addresses: [SocketAddr; 2],
    pub processors: [Option<Service>; PROCESSORS],
    /// A safeguard that every processor runs without.
    sabotage: &'static str,
}

impl<'a> System<'a> {
    pub(super) fn start(brokers: &'a mut Brokers, prefix: &str, sabotage: &'static str) -> Self {
        let kafka = Settings { partitions: PARTITIONS, ..Settings::new(&brokers.address) };
        let deployment =
            Deployment::on(kafka, prefix, &format!("{CONFIGURATION}[ingress.spool]\ndir = 'spool'"));
        std::fs::rename(deployment.dir.join("hookfold.toml"), deployment.dir.join("spooling.toml")).unwrap();
        deployment.configure(CONFIGURATION);
        deployment.create_topics();
        Admin::of(&deployment).compact_eagerly(Topic::Changelog, "2");
        let addresses = [(); 2].map(|()| ([127, 0, 0, 1], free_port()).into());
        let mut system = Self {
            brokers,
            deployment,
            addresses,
            sabotage,
            ingresses: Default::default(),
            processors: Default::default(),
        };
        system.start_missing();
        system
    }

    pub(super) fn state_dir(&self, index: usize) -> PathBuf {
        self.deployment.dir.join(format!("processor-{index}"))
    }

    pub(super) fn start_processor(&mut self, index: usize, fault: &str) -> &mut Service {
        let faults = format!("{},{fault}", self.sabotage);
        self.processors[index]
            .insert(self.deployment.faulty_processor(&format!("processor-{index}"), &faults))
    }

    pub(super) fn stop_processor(&mut self, index: usize) {
        self.processors[index].take().map(Service::stop);
    }

    pub(super) fn processor(&mut self, index: usize) -> &mut Service {
        self.processors[index].as_mut().unwrap()
    }

    /// Starts whatever a fault left stopped. Nothing else is ever restarted.
    pub(super) fn start_missing(&mut self) {
        for (index, config) in ["spooling.toml", "hookfold.toml"].into_iter().enumerate() {
            self.ingresses[index].get_or_insert_with(|| {
                let (listen, admin) =
                    (self.addresses[index], SocketAddr::from(([127, 0, 0, 1], free_port())));
                let arguments =
                    ["ingress", "-c", config, "--listen", &listen.to_string(), "--admin", &admin.to_string()];
                Service::start_at(
                    self.deployment.log_file("ingress"),
                    listen,
                    admin,
                    &mut self.deployment.command(&arguments),
                )
            });
        }
        for index in 0..PROCESSORS {
            if self.processors[index].is_none() {
                self.start_processor(index, "");
            }
        }
    }

    /// Waits until the running processors, but for `excluded`, share all partitions and each commits.
    pub(super) fn wait_for_flow(&mut self, excluded: Option<usize>) {
        let processors = self.processors.iter_mut().enumerate().filter(|(index, _)| Some(*index) != excluded);
        let mut working: Vec<_> = processors.filter_map(|(_, processor)| processor.as_mut()).collect();
        let commits =
            |processor: &Service| processor.metric("hookfold_processor_transactions_total", "committed");
        let before: Vec<_> = working.iter().map(|processor| commits(processor)).collect();
        let fair_share = f64::from(PARTITIONS) / working.len() as f64;
        wait_until(&format!("the processors work; see {}", self.deployment.dir.display()), || {
            std::thread::sleep(std::time::Duration::from_millis(200));
            self.ingresses.iter_mut().flatten().for_each(Service::assert_running);
            working.iter_mut().for_each(|processor| processor.assert_running());
            working.iter().zip(&before).all(|(processor, before)| {
                processor.metric("hookfold_processor_partitions", "active") == fair_share
                    && commits(processor) > *before
            })
        });
    }
}
