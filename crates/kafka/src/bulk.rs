//! Queues many records for one partition in one call, which rdkafka has no method for.
//!
//! Sending them singly costs a topic look-up, several locks and two clock reads for each.

use std::ffi::{CString, c_void};
use std::ptr::null_mut;

use rdkafka::bindings::{self, rd_kafka_message_t};
use rdkafka::client::{Client, ClientContext};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::types::RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR;

/// Queues keys and values in order. On an error, some may have been queued and others not.
///
/// The producer's delivery opaque must be `()` or a `usize`, which is 0 for these records.
#[allow(unsafe_code)]
pub fn queue_all<'a>(
    producer: &Client<impl ClientContext>,
    topic: &str,
    partition: i32,
    records: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
) -> KafkaResult<()> {
    let pointer = |bytes: &[u8]| bytes.as_ptr().cast_mut().cast::<c_void>();
    let message = |(key, value): (&[u8], Option<&[u8]>)| rd_kafka_message_t {
        err: RD_KAFKA_RESP_ERR_NO_ERROR,
        rkt: null_mut(),
        partition,
        payload: value.map_or(null_mut(), pointer),
        len: value.map_or(0, <[u8]>::len),
        key: pointer(key),
        key_len: key.len(),
        offset: 0,
        _private: null_mut(),
    };
    let mut messages = records.map(message).collect::<Vec<_>>();
    let name = CString::new(topic)?;
    if messages.is_empty() {
        return Ok(());
    }
    // SAFETY: the client and the records outlive these calls, the topic handle is checked for null, and
    // with F_COPY librdkafka only reads the keys and values, and keeps no pointer to them.
    unsafe {
        let topic = bindings::rd_kafka_topic_new(producer.native_ptr(), name.as_ptr(), null_mut());
        if topic.is_null() {
            return Err(KafkaError::MessageProduction(bindings::rd_kafka_last_error().into()));
        }
        let flags = bindings::RD_KAFKA_MSG_F_COPY;
        let count = messages.len() as i32;
        bindings::rd_kafka_produce_batch(topic, partition, flags, messages.as_mut_ptr(), count);
        bindings::rd_kafka_topic_destroy(topic);
    }
    let refused = messages.iter().find(|message| message.err != RD_KAFKA_RESP_ERR_NO_ERROR);
    refused.map_or(Ok(()), |message| Err(KafkaError::MessageProduction(message.err.into())))
}
