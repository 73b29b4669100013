//! Event ids and the digests of release 0.1.0 never change, however a body is spelled.
//!
//! Each line of `released.txt` has a spelling, and a digest of what release 0.1.0 itself made of it in every field
//! of the bodies below. So neither that file nor those fixtures are ever edited.

use hookfold_providers::release_0_1;
use sha2::{Digest, Sha256};

use crate::{NOW, delivery, fixture, read};

fn bodies() -> Vec<(&'static str, String)> {
    let names = [
        "gameso/completed",
        "gameso/failed",
        "carry1st/successful",
        "carry1st/new",
        "onramp/completed",
        "onramp/pending",
        "divit/paid",
        "divit/refunded",
        "galaxyjoy/updated-profile",
    ];
    let without_id = |name| fixture(name).replacen("event_id", "other", 1).replacen("refundRef", "other", 1);
    let mut bodies = Vec::from(names.map(|name| (name, fixture(name))));
    for name in ["divit/refund-cancelled", "galaxyjoy/updated-balance", "galaxyjoy/updated-tier"] {
        bodies.push((name, without_id(name)));
    }
    let unwrapped = without_id("galaxyjoy/updated-ekyc").replace(r#""{"#, "{").replace(r#"}""#, "}");
    bodies.push(("galaxyjoy", unwrapped.replace('\\', "")));
    bodies
}

/// The body with `spelling` in each of its fields in turn.
fn respelled(body: &str, spelling: &str) -> Vec<String> {
    let places = body.match_indices(r#"":"#).map(|(at, _)| at).filter(|at| !body[..*at].ends_with('\\'));
    places.map(|at| format!(r#"{}{spelling},"moved":{}"#, &body[..at + 2], &body[at + 2..])).collect()
}

#[test]
fn ids_and_meanings_are_those_of_release_0_1_0() {
    let bodies = bodies();
    for (expected, spelling) in include_str!("released.txt").lines().map(|line| line.split_once(' ').unwrap())
    {
        let mut digest = Sha256::new();
        for (name, body) in &bodies {
            for body in respelled(body, spelling) {
                let Some(old) = release_0_1::read(&delivery(name, body.as_bytes(), NOW)) else {
                    digest.update("refused");
                    continue;
                };
                digest.update([&old.id.0[..], &old.payload_digest()].concat());
                if let Ok(today) = read(name, &body) {
                    assert_eq!(today.unwrap().id, old.id, "{body}");
                }
            }
        }
        assert_eq!(hex::encode(&digest.finalize()[..8]), expected, "{spelling}");
    }
}
