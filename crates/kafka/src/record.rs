//! Between rdkafka's messages and hookfold's raw records.

use std::borrow::Cow;
use std::ffi::CStr;
use std::ptr::{null, null_mut};

use hookfold_schemas::{Delivery, RawError, RawPosition};
use rdkafka::message::{BorrowedMessage, Header, OwnedHeaders};
use rdkafka::types::RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR;
use rdkafka::{Message, bindings};

pub fn key_of(message: &impl Message) -> Cow<'_, str> {
    String::from_utf8_lossy(message.key().unwrap_or_default())
}

pub fn position_of(message: &impl Message) -> RawPosition {
    RawPosition { partition: message.partition(), offset: message.offset() }
}

/// Leaves out a header whose name is not UTF-8.
pub fn headers_of<'a>(message: &'a BorrowedMessage) -> impl Iterator<Item = (&'a str, &'a [u8])> {
    header_bytes_of(message).filter_map(|(name, value)| Some((str::from_utf8(name).ok()?, value)))
}

/// rdkafka's own iterator panics on a name that is not UTF-8, so one such record would stop a partition.
#[allow(unsafe_code)]
pub fn header_bytes_of<'a>(message: &'a BorrowedMessage) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let mut headers = null_mut();
    // SAFETY: the message is alive. `headers` is left null if it has none.
    unsafe { bindings::rd_kafka_message_headers(message.ptr(), &mut headers) };
    (0..).map_while(move |index| {
        let mut name = null();
        let mut value = null();
        let mut size = 0;
        // SAFETY: the message owns its headers. On success the name is a C string, and the value is null
        // or has `size` bytes.
        unsafe {
            let is_found = !headers.is_null()
                && bindings::rd_kafka_header_get_all(headers, index, &mut name, &mut value, &mut size)
                    == RD_KAFKA_RESP_ERR_NO_ERROR;
            let value = if value.is_null() { &[] } else { std::slice::from_raw_parts(value.cast(), size) };
            is_found.then(|| (CStr::from_ptr(name).to_bytes(), value))
        }
    })
}

pub fn read_delivery<'a>(message: &'a BorrowedMessage) -> Result<Delivery<'a>, RawError> {
    Delivery::read(headers_of(message), message.payload().unwrap_or_default())
}

pub fn with_header(headers: OwnedHeaders, (key, value): (&str, &[u8])) -> OwnedHeaders {
    headers.insert(Header { key, value: Some(value) })
}

pub fn raw_headers(delivery: &Delivery) -> OwnedHeaders {
    let mut headers = Some(OwnedHeaders::new_with_capacity(10));
    delivery.write_headers(|key, value| {
        headers = headers.take().map(|headers| with_header(headers, (key, value)))
    });
    headers.unwrap_or_default()
}
