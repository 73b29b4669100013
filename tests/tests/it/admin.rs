//! What an operator, or an accident, can do to a deployment's topics and group.

use hookfold_kafka::Topic;
use hookfold_tests::{Deployment, wait_until};
use rdkafka::admin::{AdminClient, AdminOptions, AlterConfig, NewPartitions, ResourceSpecifier};
use rdkafka::client::DefaultClientContext;
use rdkafka::{Offset, TopicPartitionList};

pub(crate) struct Admin<'a> {
    deployment: &'a Deployment,
    client: AdminClient<DefaultClientContext>,
}

fn wait<T>(request: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(request)
}

impl<'a> Admin<'a> {
    pub(crate) fn of(deployment: &'a Deployment) -> Self {
        Self { deployment, client: deployment.kafka.producer(&[]).create().unwrap() }
    }

    /// Replaces all of the topic's settings.
    pub(crate) fn configure(&self, topic: Topic, settings: &[(&str, &str)]) {
        let name = self.deployment.kafka.topic(topic);
        let request = AlterConfig::new(ResourceSpecifier::Topic(&name)).set("max.message.bytes", "5242880");
        let request = settings.iter().fold(request, |request, (key, value)| request.set(key, value));
        wait(self.client.alter_configs([&request], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    /// Makes compaction happen within a second or two of a write.
    pub(crate) fn compact_eagerly(&self, topic: Topic) {
        let settings = [("cleanup.policy", "compact"), ("max.compaction.lag.ms", "1000")];
        self.configure(topic, &settings);
    }

    pub(crate) fn add_partitions(&self, topic: Topic, total: usize) {
        let name = self.deployment.kafka.topic(topic);
        let request = NewPartitions::new(&name, total);
        wait(self.client.create_partitions([&request], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    pub(crate) fn delete(&self, topic: Topic) {
        let name = self.deployment.kafka.topic(topic);
        wait(self.client.delete_topics(&[&name], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    /// As retention would, for every record that is there now.
    pub(crate) fn delete_records(&self, topic: Topic) {
        let (name, mut ends) = (self.deployment.kafka.topic(topic), TopicPartitionList::new());
        ends.add_partition_range(&name, 0, self.deployment.kafka.partitions - 1);
        ends.set_all_offsets(Offset::End).unwrap();
        wait(self.client.delete_records(&ends, &AdminOptions::new())).unwrap();
    }

    pub(crate) fn delete_records_before(&self, topic: Topic, partition: i32, offset: i64) {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.deployment.kafka.topic(topic), partition, Offset::Offset(offset))
            .unwrap();
        // A change of the topic's policy takes a moment to arrive.
        wait_until("the records are deleted", || {
            let answer = wait(self.client.delete_records(&list, &AdminOptions::new()));
            answer.is_ok_and(|answer| answer.elements()[0].error().is_ok())
        });
    }

    /// As when its offsets expire. It waits for the group to be empty.
    pub(crate) fn delete_group(&self) {
        let group = self.deployment.kafka.group();
        let delete = || wait(self.client.delete_groups(&[&group], &AdminOptions::new()));
        wait_until("the group is deleted", || delete().is_ok_and(|results| results[0].is_ok()));
    }

    /// The node that leads this partition.
    pub(crate) fn leader(&self, topic: &str, partition: i32) -> usize {
        let mut leader = None;
        wait_until("the partition has a leader", || {
            let metadata =
                self.client.inner().fetch_metadata(Some(topic), std::time::Duration::from_secs(5)).ok();
            let partitions = metadata.iter().flat_map(|metadata| metadata.topics()[0].partitions());
            leader = partitions
                .filter(|found| found.id() == partition)
                .find_map(|found| found.leader().try_into().ok());
            leader.is_some()
        });
        leader.unwrap()
    }
}
