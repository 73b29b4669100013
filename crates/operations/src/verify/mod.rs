//! Says, offline, why a captured request is refused. No answer holds a secret, or a signature that would pass.

mod bodies;
mod capture;
#[cfg(test)]
mod tests;

use hookfold_providers::{Rejection, SignatureFault, Source, inflate};
use hookfold_schemas::{MAX_BODY_BYTES, Timestamp};

use bodies::{Candidate, broken_framing, candidates, is_unfinished_json};
pub use capture::{Capture, CaptureError};

#[derive(Debug, Clone, PartialEq)]
pub enum Diagnosis {
    /// `change` says how the body had to be read, if saving the capture had changed it.
    Valid {
        change: Option<&'static str>,
    },
    Refused {
        cause: Rejection,
        problem: String,
        hint: String,
    },
}

/// `at` is when the request arrived. `others` are the sources that it may have been meant for.
pub fn diagnose(capture: &Capture, source: &Source, others: &[Source], at: Timestamp) -> Diagnosis {
    let (bodies, unreadable) = inflated(capture);
    let signed_by = |source: &Source| {
        let given: Vec<_> =
            source.provider.request_headers().map(|name| (name, capture.header(name))).collect();
        let header = |name: &str| given.iter().find(|it| it.0 == name).map(|(_, value)| value.as_bytes());
        let mut verdicts = bodies.iter().map(|body| (body, source.verify(header, &body.bytes, at).err()));
        // Any other fault lies in the header, and so is the same for every body.
        verdicts.find(|(_, fault)| *fault != Some(SignatureFault::Wrong))
    };
    let matches = |fault: &Option<_>| matches!(fault, None | Some(SignatureFault::Stale { .. }));
    let fault = match signed_by(source) {
        Some((body, fault)) if matches(&fault) => return judge_match(body, fault),
        found => found.and_then(|(_, fault)| fault).unwrap_or(SignatureFault::Wrong),
    };
    let is_theirs = |other: &&Source| signed_by(other).is_some_and(|(_, fault)| matches(&fault));
    if let Some(Source { name, .. }) = others.iter().find(is_theirs) {
        return refused(
            &fault,
            format!("It matches the source {name}. The provider should post to /webhooks/{name}."),
        );
    }
    let is_bodys_turn = fault == SignatureFault::Wrong;
    match (broken_framing(capture).filter(|_| is_bodys_turn || capture.is_head_cut), unreadable) {
        (Some(problem), _) => Diagnosis::Refused {
            cause: Rejection::IncompleteBody,
            problem,
            hint: "The capture is cut short, reformatted or in another encoding. Capture it again, and save its bytes unchanged.".to_owned(),
        },
        (None, Some(cause)) if is_bodys_turn => rejected(cause),
        (None, _) => refused(&fault, hint(&fault, capture, source)),
    }
}

/// Returns the candidate bodies, decompressed as the ingress would. Also returns the rejection if the likeliest one
/// cannot be decompressed.
fn inflated(capture: &Capture) -> (Vec<Candidate>, Option<Rejection>) {
    let declared = capture.header("content-encoding");
    let mut bodies = candidates(capture);
    let mut unreadable = None;
    for (index, body) in bodies.iter_mut().enumerate() {
        // A body that was saved alone has lost its headers.
        let encoding = if declared.is_empty() { "gzip" } else { &declared };
        match inflate(encoding.as_bytes(), &body.bytes) {
            Ok(Some(bytes)) => body.bytes = bytes,
            Err(rejection) if index == 0 => unreadable = Some(rejection),
            _ => {}
        }
    }
    (bodies, unreadable)
}

fn judge_match(body: &Candidate, stale: Option<SignatureFault>) -> Diagnosis {
    match (body.change, stale) {
        (Some(change), _) if !body.is_as_sent => refused(
            &SignatureFault::Wrong,
            format!("It matches the body {change}. Either a proxy or the capture changed the bytes."),
        ),
        _ if body.bytes.len() > MAX_BODY_BYTES => rejected(Rejection::TooLarge),
        (_, Some(stale)) => refused(
            &stale,
            "For an old capture, say when it arrived with --at. Otherwise check both clocks, or raise max_age.",
        ),
        (change, None) => Diagnosis::Valid { change },
    }
}

fn hint(fault: &SignatureFault, capture: &Capture, source: &Source) -> String {
    let body = capture.body.trim_ascii();
    let mentions =
        |name: &str| String::from_utf8_lossy(body).to_ascii_lowercase().contains(&format!("{name}:"));
    match fault {
        SignatureFault::Missing(name) if mentions(name) => {
            "The header is inside what was taken for the body. The file should hold the POST line, the headers, one blank \
             line and the body, with nothing in front of each line."
                .to_owned()
        }
        SignatureFault::Missing(name) if capture.is_empty() => {
            format!("The file is empty. Save the whole request in it, with its {name} header.")
        }
        SignatureFault::Missing(name) => {
            format!("Give it with -H '{name}: …'. If the request had none, check that no proxy drops it.")
        }
        SignatureFault::Garbled { .. } | SignatureFault::TooLong(_) => {
            "Check that the header was captured whole, with no quotes or invisible characters.".to_owned()
        }
        _ if body.is_empty() => "The body is empty. Capture the request again, with its body.".to_owned(),
        _ if body.starts_with(b"{") && str::from_utf8(body).is_err() && !is_unfinished_json(body) => {
            "The body is not UTF-8, so it was probably saved in another encoding. Capture it again, and save its \
             bytes unchanged."
                .to_owned()
        }
        _ if is_unfinished_json(body) && capture.content_length().is_none() => {
            "The body's JSON does not end, so it is probably cut short. Capture it again.".to_owned()
        }
        _ if source.provider.signs_url() => {
            "Compare the secret and the source's `url` with the provider's, letter for letter, and check that \
             nothing reformats the JSON on the way."
                .to_owned()
        }
        _ => "Compare the secret with the provider's, and check that nothing reformats the JSON on the way.".to_owned(),
    }
}

fn refused(fault: &SignatureFault, hint: impl Into<String>) -> Diagnosis {
    Diagnosis::Refused { cause: fault.rejection(), problem: fault.to_string(), hint: hint.into() }
}

fn rejected(cause: Rejection) -> Diagnosis {
    let hint = "The ingress refuses such a body whatever its signature. If a compressed one was saved as text, \
                capture it again as bytes.";
    Diagnosis::Refused { cause, problem: cause.to_string(), hint: hint.to_owned() }
}
