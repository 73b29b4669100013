//! Drains a client's event queue, which rdkafka serves only one event at a time.

use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, ConsumerContext};
use rdkafka::producer::{BaseProducer, Producer, ProducerContext};

/// Serves the errors and log lines of a client that reads no records.
pub fn serve_errors<C: ConsumerContext>(client: &BaseConsumer<C>) {
    // With no timeout, the first log line would look like the end.
    while client.poll(Duration::from_millis(10)).is_some() {}
}

/// Serves the delivery reports that have arrived, without waiting. Returns whether more are still to come.
pub fn serve_reports<C: ProducerContext>(producer: &BaseProducer<C>) -> bool {
    loop {
        let before = producer.in_flight_count();
        producer.poll(Duration::ZERO);
        let after = producer.in_flight_count();
        if after == 0 || after >= before {
            return after > 0;
        }
    }
}
