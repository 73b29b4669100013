//! Stories as senders really tell them: with repeats that say less, odd spellings, wrong clocks and chargebacks.
//!
//! None of it is a dead letter, and every order of arrival has the same ending.

use fastrand::Rng;
use serde_json::Value;

use crate::{Story, Webhook};

/// For each source, the fields that a repeat may lack.
const DISPENSABLE: [(&str, &[&str]); 5] = [
    ("galaxyjoy", &["email", "balance", "tier_name"]),
    ("gameso", &["reference_id", "user_id", "sku", "items"]),
    ("carry1st", &["externalReference", "playerId", "productBundleId"]),
    ("onramp", &["transactionHash"]),
    ("divit", &["partnerRef", "customerID"]),
];

/// Text of a body, and another way to say no more than that.
const RESPELLINGS: [(&str, &str); 6] = [
    (r#""discount_amount":"0.00""#, r#""discount_amount":"""#),
    (r#""discount_amount":"0.00""#, r#""discount_amount":".00""#),
    ("2026-09-21T14:13:00.000Z", "2026-09-21 21:13:00 +0700"),
    (r#","productBundleExternalId""#, r#".0,"productBundleExternalId""#),
    (r#","currency":"HKD""#, r#".0,"currency":"hkd""#),
    ("05-11-1990", "19901105"),
];

impl Story {
    /// Like `new`, for hookfold alone: the benchmark's peers and release 0.1.0 end these stories otherwise.
    pub fn untidy(seed: u64, index: u64) -> Self {
        let mut story = Self::new(seed, index);
        let rng = &mut Rng::with_seed(!seed ^ index.wrapping_mul(0xd1b5_4a32_d192_ed03));
        let mut payment_status = "paid";
        if rng.u8(..3) == 0 {
            match story.events[0].1.source {
                "onramp" => payment_status = story.change_the_payment(rng),
                "gameso" => story.deny_the_completion(),
                "galaxyjoy" => story.date_an_update_in_2099(),
                _ => {}
            }
        }
        story.details = details(&story, payment_status);
        for (_, webhook) in &story.events {
            story.repeats.extend((0..rng.u8(..3)).map(|_| saying_less(webhook, rng)));
        }
        story
    }

    fn completion(&mut self) -> Option<&mut Webhook> {
        self.events.iter_mut().find(|(kind, _)| *kind == "order.completed").map(|(_, webhook)| webhook)
    }

    fn cast_doubt(&mut self) {
        self.ending = self.ending.replace("conflict=false", "conflict=true");
    }

    /// Adds a completion with another payment status and no hash. Returns the status that must remain.
    fn change_the_payment(&mut self, rng: &mut Rng) -> &'static str {
        let changes =
            [("chargeback", "chargeback"), ("refunded", "refunded"), ("failed", "paid"), ("waiting", "paid")];
        let (sent, remains) = changes[rng.usize(..changes.len())];
        let mut webhook = self.completion().expect("every on-ramp story completes").clone();
        webhook.body =
            webhook.body.replace(r#""paid""#, &format!(r#""{sent}""#)).replace("transactionHash", "other");
        self.events.push(("order.completed", webhook));
        if sent != "waiting" {
            self.cast_doubt();
        }
        remains
    }

    fn deny_the_completion(&mut self) {
        if let Some(webhook) = self.completion() {
            webhook.body = webhook.body.replacen(r#""status":"completed""#, r#""status":"failed""#, 1);
            self.cast_doubt();
        }
    }

    /// It counts as of its delivery, which is after every other event's time.
    fn date_an_update_in_2099(&mut self) {
        let id = self.events[0].1.key.split_once(':').expect("a key has a source").1;
        let data = format!(r#"{{"id":"{id}","tier_name":"Gold"}}"#);
        let body = format!(
            r#"{{"timestamp":4070908800,"event_id":"early","event_type":"user.updated-tier","data":{data}}}"#
        );
        self.events.push(("user.updated-tier", Webhook::new("galaxyjoy", id, body)));
        if !self.ending.starts_with("deleted") {
            self.ending = self.ending.replace("tier=-", "tier=Gold").replace("tier=Silver", "tier=Gold");
        }
    }
}

fn saying_less(webhook: &Webhook, rng: &mut Rng) -> Webhook {
    let (_, fields) =
        DISPENSABLE.iter().find(|(source, _)| *source == webhook.source).expect("every source is listed");
    let field = fields[rng.usize(..fields.len())];
    let instead = [
        r#""other":"#.to_owned(),
        format!(r#""{field}":"","other":"#),
        format!(r#""{field}":null,"other":"#),
    ];
    // For a user, null clears a field, and so says something.
    let instead = &instead[rng.usize(..if webhook.source == "galaxyjoy" { 2 } else { 3 })];
    let respelled = RESPELLINGS
        .iter()
        .filter(|_| rng.bool())
        .fold(webhook.body.clone(), |body, (old, new)| body.replace(old, new));
    Webhook { body: respelled.replace(&format!(r#""{field}":"#), instead), ..webhook.clone() }
}

/// What fulfilment needs of an order, as `Observed` writes it. Every event that gives one of these agrees on it.
fn details(story: &Story, payment_status: &str) -> Option<String> {
    let source = story.events[0].1.source;
    let bodies: Vec<Value> =
        story.events.iter().map(|(_, sent)| sent.body.parse().expect("a story is JSON")).collect();
    let given = |pointers: &[&str]| {
        let values =
            bodies.iter().flat_map(|body| pointers.iter().filter_map(|pointer| body.pointer(pointer)));
        let value = values.into_iter().find(|value| !value.is_null());
        value.map_or_else(|| "-".to_owned(), |value| value.to_string().replace('"', ""))
    };
    (source != "galaxyjoy").then(|| {
        format!(
            "customer={} sku={} bundle={} hash={} payment={}",
            given(&["/data/user_id", "/playerId", "/eventData/customerID"]),
            given(&["/data/items/0/sku"]),
            given(&["/productBundleId"]),
            given(&["/transactionHash"]),
            if source == "onramp" { payment_status } else { "-" },
        )
    })
}
