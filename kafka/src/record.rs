//! Between rdkafka's messages and hookfold's raw records.

use std::borrow::Cow;

use hookfold_schemas::{Delivery, RawError, RawPosition};
use rdkafka::Message;
use rdkafka::message::{Header, Headers, OwnedHeaders};

pub fn key_of(message: &impl Message) -> Cow<'_, str> {
    String::from_utf8_lossy(message.key().unwrap_or_default())
}

pub fn position_of(message: &impl Message) -> RawPosition {
    RawPosition { partition: message.partition(), offset: message.offset() }
}

pub fn headers_of(message: &impl Message) -> impl Iterator<Item = (&str, &[u8])> {
    let headers = message.headers().into_iter().flat_map(Headers::iter);
    headers.map(|header| (header.key, header.value.unwrap_or_default()))
}

pub fn read_delivery(message: &impl Message) -> Result<Delivery<'_>, RawError> {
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
