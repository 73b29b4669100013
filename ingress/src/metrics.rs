//! The ingress's metrics. Label values come from the configuration and from `Rejection`, never from a request.

use std::sync::LazyLock;
use std::time::Duration;

use hookfold_providers::Rejection;
use hookfold_schemas::Timestamp;
use prometheus::{
    Gauge, GaugeVec, Histogram, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, register_gauge_vec,
    register_histogram, register_int_counter, register_int_counter_vec, register_int_gauge,
    register_int_gauge_vec,
};

/// These are decided before a request's source is known.
const REJECTIONS_WITHOUT_SOURCE: &[Rejection] =
    &[Rejection::BadHttp, Rejection::HeadTooLarge, Rejection::UnknownSource];

pub(crate) static METRICS: LazyLock<Metrics> =
    LazyLock::new(|| Metrics::register().expect("metric names are unique"));

pub(crate) struct Metrics {
    requests: IntCounterVec,
    last_delivery: GaugeVec,
    acknowledgement: Histogram,
    pub strays: IntCounter,
    pub kafka_up: IntGauge,
    pub connections: IntGauge,
    pub spool_records: IntGauge,
    pub spool_bytes: IntGauge,
    pub spool_capacity: IntGauge,
    pub spool_disk_free: IntGauge,
    pub spool_disk_size: IntGauge,
    pub spool_damaged: IntGauge,
    pub spool_errors: IntCounter,
    quarantine_requests: IntCounterVec,
    quarantine_records: IntGaugeVec,
    quarantine_bytes: IntGaugeVec,
    pub quarantine_capacity: IntGauge,
}

impl Metrics {
    fn register() -> prometheus::Result<Self> {
        let metrics = Self {
            requests: register_int_counter_vec!(
                "hookfold_ingress_requests_total",
                "Webhook requests, by source and outcome.",
                &["source", "outcome"]
            )?,
            last_delivery: register_gauge_vec!(
                "hookfold_ingress_last_delivery_timestamp_seconds",
                "When this ingress last stored a webhook from the source; 0 if it has not.",
                &["source"]
            )?,
            acknowledgement: register_histogram!(
                "hookfold_ingress_acknowledgement_seconds",
                "Time from a request's headers to its webhook being stored.",
                vec![0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0]
            )?,
            strays: register_int_counter!(
                "hookfold_ingress_stray_webhooks_total",
                "Requests with a provider's signature header whose path matched no source."
            )?,
            kafka_up: register_int_gauge!(
                "hookfold_ingress_kafka_up",
                "1 while the raw topic can be written to."
            )?,
            connections: register_int_gauge!("hookfold_ingress_connections", "Open HTTP connections.")?,
            spool_records: register_int_gauge!(
                "hookfold_ingress_spool_records",
                "Webhooks waiting in the spool."
            )?,
            spool_bytes: register_int_gauge!(
                "hookfold_ingress_spool_bytes",
                "Size of the webhooks in the spool."
            )?,
            spool_capacity: register_int_gauge!(
                "hookfold_ingress_spool_capacity_bytes",
                "The spool's size cap; 0 without a spool."
            )?,
            spool_disk_free: register_int_gauge!(
                "hookfold_ingress_spool_disk_free_bytes",
                "Free space on the spool's disk; 0 without a spool."
            )?,
            spool_disk_size: register_int_gauge!(
                "hookfold_ingress_spool_disk_size_bytes",
                "Size of the spool's disk; 0 without a spool."
            )?,
            spool_damaged: register_int_gauge!(
                "hookfold_ingress_spool_damaged_records",
                "Webhooks in the spool that cannot be read, and are kept there."
            )?,
            spool_errors: register_int_counter!(
                "hookfold_ingress_spool_errors_total",
                "Failures to read or write the spool's file."
            )?,
            quarantine_requests: register_int_counter_vec!(
                "hookfold_ingress_quarantine_requests_total",
                "What the quarantine did with requests whose signature was wrong, by source and outcome.",
                &["source", "outcome"]
            )?,
            quarantine_records: register_int_gauge_vec!(
                "hookfold_ingress_quarantine_records",
                "Requests in quarantine.",
                &["source"]
            )?,
            quarantine_bytes: register_int_gauge_vec!(
                "hookfold_ingress_quarantine_bytes",
                "Disk that the requests in quarantine take.",
                &["source"]
            )?,
            quarantine_capacity: register_int_gauge!(
                "hookfold_ingress_quarantine_capacity_bytes",
                "The quarantine's size cap for each source; 0 without a quarantine."
            )?,
        };
        metrics.start_at_zero("", REJECTIONS_WITHOUT_SOURCE.iter().chain(&[Rejection::Busy]));
        Ok(metrics)
    }

    /// A series must exist at zero for `increase()` to see its first step.
    fn start_at_zero(&self, source: &str, rejections: impl Iterator<Item = &'static Rejection>) {
        for rejection in rejections {
            self.requests.with_label_values(&[source, rejection.label()]);
        }
    }

    /// `source` is empty for a request that matched none.
    pub(crate) fn rejected(&self, source: &str, rejection: Rejection) {
        self.requests.with_label_values(&[source, rejection.label()]).inc();
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum StoredIn {
    Kafka,
    Spool,
}

/// One source's series, looked up once rather than for every request.
pub(crate) struct SourceMetrics {
    stored: IntCounter,
    spooled: IntCounter,
    last_delivery: Gauge,
}

impl SourceMetrics {
    pub(crate) fn new(source: &str) -> Self {
        let counter = |outcome| METRICS.requests.with_label_values(&[source, outcome]);
        METRICS.start_at_zero(
            source,
            Rejection::ALL.iter().filter(|rejection| !REJECTIONS_WITHOUT_SOURCE.contains(rejection)),
        );
        // This starts the source's quarantine series at zero, even without a quarantine.
        QuarantineMetrics::new(source);
        let last_delivery = METRICS.last_delivery.with_label_values(&[source]);
        Self { stored: counter("stored"), spooled: counter("spooled"), last_delivery }
    }

    pub(crate) fn acknowledged(&self, stored: StoredIn, received_at: Timestamp, latency: Duration) {
        match stored {
            StoredIn::Kafka => self.stored.inc(),
            StoredIn::Spool => self.spooled.inc(),
        }
        self.last_delivery.set(received_at.0 as f64 / 1000.0);
        METRICS.acknowledgement.observe(latency.as_secs_f64());
    }
}

/// What the quarantine did with a request.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Quarantined {
    Held,
    Released,
    Expired,
    /// It passed verification, but Kafka was unavailable for too long.
    TooLate,
    /// It was not kept, because its source had reached the size cap.
    Full,
    /// It was not kept, because requests came faster than the disk could write them.
    Busy,
    /// It was not kept, because the disk was nearly full or failed.
    Disk,
}

impl Quarantined {
    /// The labels are in the same order as the variants.
    const LABELS: [&str; 7] = ["held", "released", "expired", "too_late", "full", "busy", "disk"];
}

/// One source's quarantine series. Creating them starts them at zero.
pub(crate) struct QuarantineMetrics {
    pub records: IntGauge,
    pub bytes: IntGauge,
    outcomes: [IntCounter; Quarantined::LABELS.len()],
}

impl QuarantineMetrics {
    pub(crate) fn new(source: &str) -> Self {
        Self {
            records: METRICS.quarantine_records.with_label_values(&[source]),
            bytes: METRICS.quarantine_bytes.with_label_values(&[source]),
            outcomes: Quarantined::LABELS
                .map(|outcome| METRICS.quarantine_requests.with_label_values(&[source, outcome])),
        }
    }

    pub(crate) fn outcome(&self, outcome: Quarantined) -> &IntCounter {
        &self.outcomes[outcome as usize]
    }
}
