//! What an ingress holds in quarantine, and why each request is refused. It only reads, and needs no Kafka.

use std::io;
use std::path::{Path, PathBuf};

use hookfold_providers::Source;
use hookfold_schemas::Timestamp;
use hookfold_state::quarantine::{QuarantineFile, QuarantineFolder, RefusedRequest};
use serde::Serialize;

use crate::error::{Error, Result};
use crate::verify::{Capture, Diagnosis, diagnose};

/// One request in quarantine. Nothing that its sender wrote is shown until its signature passes.
#[derive(Debug, Serialize)]
pub struct QuarantinedRequest {
    pub received_at: Timestamp,
    pub source: String,
    /// The path within the quarantine's folder.
    pub file: PathBuf,
    pub body_bytes: Option<usize>,
    #[serde(flatten)]
    pub verdict: QuarantineStatus,
}

#[derive(Debug, Serialize)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum QuarantineStatus {
    /// The secrets given here verify it, but the ingress has not loaded them.
    Passes {
        key: String,
    },
    /// The ingress has verified it, and is waiting for Kafka.
    Releasing,
    Refused {
        cause: &'static str,
        problem: String,
        hint: String,
    },
    /// Its source is not among those given.
    NoSource,
    /// The file is damaged, or has a later format.
    Unreadable,
}

/// A request must match every field that is set.
#[derive(Debug, Default)]
pub struct QuarantineFilter {
    pub source: Option<String>,
    /// Received at or after this.
    pub since: Option<Timestamp>,
}

/// Reads the requests one at a time, oldest first. A request that the ingress releases or drops meanwhile is left
/// out.
pub fn quarantined<'a>(
    dir: &Path,
    filter: &'a QuarantineFilter,
    sources: &'a [Source],
) -> Result<impl Iterator<Item = Result<QuarantinedRequest>> + use<'a>> {
    let folder = QuarantineFolder(dir.to_owned());
    let unreadable = |dir: &Path, error: io::Error| Error::Quarantine(dir.to_owned(), error);
    let files = folder.list().map_err(|error| unreadable(dir, error))?.into_iter().filter(|file| {
        filter.source.as_ref().is_none_or(|source| *source == file.source)
            && filter.since.is_none_or(|since| file.received_at >= since)
    });
    Ok(files.filter_map(move |file| {
        let bytes = folder.read(&file).map_err(|error| unreadable(&folder.0, error)).transpose()?;
        Some(bytes.map(|bytes| describe(file, &bytes, sources)))
    }))
}

fn describe(file: QuarantineFile, bytes: &[u8], sources: &[Source]) -> QuarantinedRequest {
    let request = RefusedRequest::decode(bytes);
    let verdict = match (&request, sources.iter().find(|source| source.name == file.source)) {
        (None, _) => QuarantineStatus::Unreadable,
        _ if file.has_passed => QuarantineStatus::Releasing,
        (_, None) => QuarantineStatus::NoSource,
        (Some(request), Some(source)) => judge(request, source, sources),
    };
    let body_bytes = request.map(|request| request.body.len());
    QuarantinedRequest {
        received_at: file.received_at,
        file: file.path(),
        source: file.source,
        body_bytes,
        verdict,
    }
}

/// The ingress's own check decides whether the request passes. `diagnose` only supplies the hint, because it also
/// accepts bodies that were changed by saving them.
fn judge(request: &RefusedRequest, source: &Source, sources: &[Source]) -> QuarantineStatus {
    let fault = match request.verify(source) {
        Ok(verified) => return QuarantineStatus::Passes { key: verified.key().to_owned() },
        Err(fault) => fault,
    };
    let capture = Capture::exact(&request.headers, request.body);
    let hint = match diagnose(&capture, source, sources, request.received_at) {
        Diagnosis::Refused { hint, .. } => hint,
        Diagnosis::Valid { .. } => {
            "It matches only in another encoding. Check what changes it on the way.".to_owned()
        }
    };
    QuarantineStatus::Refused { cause: fault.rejection().label(), problem: fault.to_string(), hint }
}
