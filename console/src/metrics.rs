//! The console's metrics.

use std::sync::LazyLock;

use prometheus::{
    IntCounter, IntCounterVec, IntGauge, register_int_counter, register_int_counter_vec, register_int_gauge,
};

pub(crate) static METRICS: LazyLock<Metrics> =
    LazyLock::new(|| Metrics::register().expect("metric names are unique"));

pub(crate) struct Metrics {
    pub complete_at: IntGauge,
    pub lag_records: IntGauge,
    pub indexed: IntCounterVec,
    pub unreadable: IntCounter,
    pub index_bytes: IntGauge,
    pub wipes: IntCounter,
    pub requests: IntCounterVec,
    pub personal_views: IntCounter,
}

impl Metrics {
    fn register() -> prometheus::Result<Self> {
        let metrics = Self {
            complete_at: register_int_gauge!(
                "hookfold_console_complete_timestamp_seconds",
                "The index has all that had committed by this time; 0 while it is first being filled."
            )?,
            lag_records: register_int_gauge!(
                "hookfold_console_lag_records",
                "Offsets that the console knows of and has not read."
            )?,
            indexed: register_int_counter_vec!(
                "hookfold_console_indexed_records_total",
                "Records read into the index.",
                &["topic"]
            )?,
            unreadable: register_int_counter!(
                "hookfold_console_unreadable_records_total",
                "Records left out of the index because hookfold did not write them."
            )?,
            index_bytes: register_int_gauge!("hookfold_console_index_bytes", "The index's size on disk.")?,
            wipes: register_int_counter!(
                "hookfold_console_index_wipes_total",
                "Times that the index was unusable and was begun again."
            )?,
            requests: register_int_counter_vec!(
                "hookfold_console_requests_total",
                "Requests, by the answer's HTTP status.",
                &["status"]
            )?,
            personal_views: register_int_counter!(
                "hookfold_console_personal_views_total",
                "Requests that were shown a body or personal details."
            )?,
        };
        metrics.indexed.with_label_values(&["raw"]);
        metrics.requests.with_label_values(&["200"]);
        Ok(metrics)
    }
}
