//! Asks partitions' leaders a question, even while they are changing.

use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaResult, RDKafkaErrorCode};
use rdkafka::{Offset, TopicPartitionList};

/// How long one broker is given to answer one request.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);

/// Repeats `ask`, which is given its timeout, for as long as `patience` lasts.
///
/// A partition that is new, or has just moved, is named in the metadata before its leader answers for it.
/// And librdkafka goes on asking a dead leader for 15 minutes, unless it is made to look again.
pub fn ask_leaders<T>(
    client: &BaseConsumer,
    topic: &str,
    patience: Duration,
    ask: impl Fn(Duration) -> KafkaResult<T>,
) -> KafkaResult<T> {
    use RDKafkaErrorCode::{TopicAuthorizationFailed, UnknownPartition};
    let started = Instant::now();
    loop {
        let error = match ask(REQUEST_TIMEOUT) {
            Ok(answer) => return Ok(answer),
            Err(error) => error,
        };
        let is_final =
            matches!(error.rdkafka_error_code(), Some(TopicAuthorizationFailed | UnknownPartition));
        if is_final || started.elapsed() >= patience {
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(100));
        _ = client.fetch_metadata(Some(topic), REQUEST_TIMEOUT);
    }
}

/// Where each of these partitions begins or ends, in one request to each leader. Those that give no answer are left out.
pub fn offsets_of(
    client: &BaseConsumer,
    topic: &str,
    partitions: &[i32],
    which: Offset,
) -> KafkaResult<Vec<(i32, i64)>> {
    if partitions.is_empty() {
        return Ok(Vec::new());
    }
    let mut request = TopicPartitionList::new();
    partitions.iter().try_for_each(|partition| request.add_partition_offset(topic, *partition, which))?;
    let answer = client.offsets_for_times(request, REQUEST_TIMEOUT)?;
    let found = answer.elements().into_iter().filter_map(|element| match element.offset() {
        Offset::Offset(offset) => Some((element.partition(), offset)),
        _ => None,
    });
    Ok(found.collect())
}
