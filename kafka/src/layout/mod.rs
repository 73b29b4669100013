//! Creates missing topics, and checks that the existing ones keep the guarantees.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Mutex;
use std::time::Duration;

use rdkafka::ClientContext;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::metadata::Metadata;

use crate::topics::{ERASURE_LAG, TRANSITION_LAG};
use crate::{ClientError, Properties, Settings, Topic, serve_errors};

const METADATA_TIMEOUT: Duration = Duration::from_secs(3);
const ADMIN_TIMEOUT: Duration = Duration::from_secs(15);
/// Past this, a deleted user's details outstay the month that privacy laws commonly allow.
const LONGEST_ERASURE_LAG: Duration = ERASURE_LAG.saturating_mul(30);

/// Something wrong with a topic, and its remedy.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Finding {
    /// Whether a guarantee would break. Others are warnings.
    pub fatal: bool,
    pub problem: String,
    pub remedy: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.problem, self.remedy)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum LayoutError {
    /// Worth trying again.
    #[error("Kafka does not answer: {0}")]
    Unreachable(String),
    #[error("{0}")]
    Refused(Finding),
    #[error(transparent)]
    Client(#[from] ClientError),
}

/// A connection for asking the cluster about itself. Its calls block.
pub struct Probe {
    settings: Settings,
    consumer: BaseConsumer<LastError>,
}

/// A failed request only says "timed out". The cause, such as a wrong password, arrives here.
#[derive(Default)]
struct LastError(Mutex<Option<String>>);

impl ClientContext for LastError {
    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            *self.0.lock().expect("no panic while locked") = Some(reason.to_owned());
        }
    }
}

impl ConsumerContext for LastError {}

impl Probe {
    pub fn new(settings: &Settings) -> Result<Self, ClientError> {
        let mut config = settings.consumer(&[]);
        let consumer = config.remove("group.id").create_with_context(LastError::default())?;
        Ok(Self { settings: settings.clone(), consumer })
    }

    fn metadata(&self, topic: Topic) -> Result<Metadata, LayoutError> {
        let metadata = self.consumer.fetch_metadata(Some(&self.settings.topic(topic)), METADATA_TIMEOUT);
        serve_errors(&self.consumer);
        let cause = self.consumer.context().0.lock().expect("no panic while locked").take();
        metadata.map_err(|error| LayoutError::Unreachable(cause.unwrap_or_else(|| error.to_string())))
    }

    /// Succeeds if some partition of `topic` has a leader.
    pub fn reach(&self, topic: Topic) -> Result<(), LayoutError> {
        let metadata = self.metadata(topic)?;
        let mut partitions = metadata.topics().iter().flat_map(|topic| topic.partitions());
        if partitions.any(|partition| partition.leader() >= 0) {
            return Ok(());
        }
        Err(LayoutError::Unreachable(format!("no partition of {} has a leader", self.settings.topic(topic))))
    }

    /// The number of partitions, or `None` if the topic does not exist.
    pub fn partitions(&self, topic: Topic) -> Result<Option<i32>, LayoutError> {
        let metadata = self.metadata(topic)?;
        let Some(found) = metadata.topics().first() else { return Ok(None) };
        match found.error().map(RDKafkaErrorCode::from) {
            None => Ok(Some(found.partitions().len() as i32)),
            Some(RDKafkaErrorCode::UnknownTopicOrPartition) => Ok(None),
            Some(code) => Err(refusal("describe", found.name(), code)),
        }
    }

    /// Creates those of `topics` that are missing, and refuses any that would break a guarantee.
    pub fn ensure(&self, topics: &[Topic]) -> Result<(), LayoutError> {
        let admin = self.admin()?;
        let mut missing = Vec::new();
        for &topic in topics {
            let Some(findings) = self.findings(&admin, topic)? else {
                missing.push(topic);
                continue;
            };
            for finding in findings {
                if finding.fatal {
                    return Err(LayoutError::Refused(finding));
                }
                tracing::warn!("{finding}");
            }
        }
        if missing.is_empty() { Ok(()) } else { self.create(&admin, &missing) }
    }

    /// What is wrong with each topic. `None` if it does not exist. Changes nothing.
    pub fn inspect(&self) -> Result<BTreeMap<Topic, Option<Vec<Finding>>>, LayoutError> {
        let admin = self.admin()?;
        Topic::ALL.into_iter().map(|topic| Ok((topic, self.findings(&admin, topic)?))).collect()
    }

    fn admin(&self) -> Result<AdminClient<LastError>, ClientError> {
        Ok(self.settings.client(&[], &Properties::new()).create_with_context(LastError::default())?)
    }

    fn findings(
        &self,
        admin: &AdminClient<LastError>,
        topic: Topic,
    ) -> Result<Option<Vec<Finding>>, LayoutError> {
        let Some(partitions) = self.partitions(topic)? else { return Ok(None) };
        // librdkafka's in-process cluster has no admin API.
        if self
            .consumer
            .client()
            .fetch_cluster_id(METADATA_TIMEOUT)
            .is_some_and(|id| id.starts_with("mockCluster"))
        {
            return Ok(Some(Vec::new()));
        }
        let name = self.settings.topic(topic);
        let described = wait(admin.describe_configs(&[ResourceSpecifier::Topic(&name)], &admin_options()))?;
        let mut config = HashMap::new();
        for resource in described {
            let entries = resource.map_err(|code| refusal("read the configuration of", &name, code))?.entries;
            config.extend(entries.into_iter().filter_map(|entry| Some((entry.name, entry.value?))));
        }
        if config.is_empty() {
            return Err(LayoutError::Unreachable(format!(
                "it gives no configuration for {name}; if this lasts, grant DescribeConfigs on that topic"
            )));
        }
        Ok(Some(judge(&self.settings, topic, partitions, &config)))
    }

    fn create(&self, admin: &AdminClient<LastError>, topics: &[Topic]) -> Result<(), LayoutError> {
        let settings = &self.settings;
        let wanted: Vec<_> =
            topics.iter().map(|topic| (settings.topic(*topic), topic.creation_config(settings))).collect();
        let requests = wanted.iter().map(|(name, config)| {
            let request = NewTopic::new(
                name,
                settings.partitions,
                TopicReplication::Fixed(settings.replication_factor),
            );
            config.iter().fold(request, |request, (key, value)| request.set(key, value))
        });
        let mut raced = false;
        for result in wait(admin.create_topics(&requests.collect::<Vec<_>>(), &admin_options()))? {
            match result {
                Ok(name) => tracing::info!(topic = name, partitions = settings.partitions, "created a topic"),
                Err((_, RDKafkaErrorCode::TopicAlreadyExists)) => raced = true,
                Err((name, code)) => return Err(refusal("create", &name, code)),
            }
        }
        // Another instance's topic is yet to be checked, and brokers learn of a new one a moment later.
        if raced {
            return Err(LayoutError::Unreachable("another instance is creating the topics".to_owned()));
        }
        for _ in 0..50 {
            if topics.iter().all(|topic| self.reach(*topic).is_ok()) {
                break;
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }
}

fn admin_options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(ADMIN_TIMEOUT)).operation_timeout(Some(ADMIN_TIMEOUT))
}

fn wait<T>(request: impl Future<Output = Result<T, KafkaError>>) -> Result<T, LayoutError> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().build().expect("a runtime without I/O always builds");
    runtime.block_on(request).map_err(|error| LayoutError::Unreachable(error.to_string()))
}

fn refusal(action: &str, topic: &str, code: RDKafkaErrorCode) -> LayoutError {
    let problem = format!("cannot {action} {topic}: {code}");
    let remedy = match code {
        RDKafkaErrorCode::TopicAuthorizationFailed | RDKafkaErrorCode::ClusterAuthorizationFailed => {
            "grant the ACLs listed in docs/deploying.md"
        }
        RDKafkaErrorCode::InvalidReplicationFactor => {
            "start the missing brokers, or set kafka.replication_factor to at most their number"
        }
        RDKafkaErrorCode::PolicyViolation
        | RDKafkaErrorCode::InvalidConfig
        | RDKafkaErrorCode::InvalidPartitions => "create it by hand with the settings in docs/topics.md",
        _ => return LayoutError::Unreachable(problem),
    };
    LayoutError::Refused(Finding { fatal: true, problem, remedy: remedy.to_owned() })
}

fn judge(
    settings: &Settings,
    topic: Topic,
    partitions: i32,
    config: &HashMap<String, String>,
) -> Vec<Finding> {
    let name = settings.topic(topic);
    let mut findings = Vec::new();
    if partitions != settings.partitions {
        findings.push(Finding {
            fatal: true,
            problem: format!(
                "{name} has {partitions} partitions, and kafka.partitions is {}",
                settings.partitions
            ),
            remedy: "set kafka.partitions to the count that the topics were created with; \
                     to change the count, run `hookfold rebuild`"
                .to_owned(),
        });
    }

    let number = |value: &str| value.parse::<i128>().unwrap_or_default();
    let millis = |duration: Duration| duration.as_millis() as i128;
    let created_with: HashMap<_, _> = topic.creation_config(settings).into_iter().collect();
    let mut expect = |fatal, key: &str, is_safe: &dyn Fn(&str) -> bool, risk: &str| {
        if let Some(value) = config.get(key).filter(|value| !is_safe(value)) {
            let wanted = created_with.get(key).map_or("false", String::as_str);
            let problem = format!("{name} has {key}={value}, so {risk}");
            findings.push(Finding { fatal, problem, remedy: format!("set {key}={wanted} on the topic") });
        }
    };
    expect(
        true,
        "cleanup.policy",
        &|value| value == topic.cleanup_policy(),
        "records that are needed would go",
    );
    let needed = topic.max_message_bytes() as i128;
    expect(true, "max.message.bytes", &|value| number(value) >= needed, "a large webhook would be refused");
    let replicas = i128::from(settings.min_insync_replicas());
    expect(
        false,
        "min.insync.replicas",
        &|value| number(value) >= replicas,
        "one lost disk can lose records",
    );
    expect(
        false,
        "unclean.leader.election.enable",
        &|value| value == "false",
        "an election can lose records",
    );
    match topic {
        Topic::Raw | Topic::DeadLetter => {
            for key in ["retention.ms", "retention.bytes"] {
                expect(
                    false,
                    key,
                    &|value| number(value) < 0,
                    "older webhooks cannot be rebuilt from or replayed",
                );
            }
        }
        Topic::UserState | Topic::Changelog => {
            let is_bounded = |value: &str| number(value) <= millis(LONGEST_ERASURE_LAG);
            expect(false, "max.compaction.lag.ms", &is_bounded, "a deleted user's details may stay");
        }
        Topic::OrderState => {
            let is_long = |value: &str| number(value) >= millis(TRANSITION_LAG);
            expect(false, "min.compaction.lag.ms", &is_long, "a lagging consumer can miss a completion");
        }
        Topic::Events | Topic::Replays => {}
    }
    findings
}

#[cfg(test)]
mod tests {
    use super::*;

    fn findings(topic: Topic, partitions: i32, changes: &[(&str, &str)]) -> Vec<(bool, String)> {
        let settings = Settings::new("");
        let created =
            topic.creation_config(&settings).into_iter().map(|(key, value)| (key.to_owned(), value));
        let config =
            created.chain(changes.iter().map(|(key, value)| ((*key).to_owned(), (*value).to_owned())));
        judge(&settings, topic, partitions, &config.collect())
            .into_iter()
            .map(|found| (found.fatal, found.remedy))
            .collect()
    }

    #[test]
    fn topics_as_created_pass() {
        for topic in Topic::ALL {
            assert_eq!(findings(topic, 12, &[]), []);
        }
    }

    #[test]
    fn what_breaks_a_guarantee_is_fatal_and_the_rest_warns() {
        assert!(findings(Topic::Events, 13, &[])[0].0);
        for (topic, key, value, fatal, wanted) in [
            (Topic::Raw, "cleanup.policy", "compact", true, "delete"),
            (Topic::Changelog, "cleanup.policy", "compact,delete", true, "compact"),
            (Topic::DeadLetter, "max.message.bytes", "1048588", true, "2097152"),
            (Topic::Raw, "retention.ms", "604800000", false, "-1"),
            (Topic::DeadLetter, "retention.ms", "604800000", false, "-1"),
            (Topic::Raw, "unclean.leader.election.enable", "true", false, "false"),
            (Topic::UserState, "max.compaction.lag.ms", "9223372036854775807", false, "86400000"),
            (Topic::OrderState, "min.compaction.lag.ms", "0", false, "604800000"),
        ] {
            assert_eq!(
                findings(topic, 12, &[(key, value)]),
                [(fatal, format!("set {key}={wanted} on the topic"))]
            );
        }
    }
}
