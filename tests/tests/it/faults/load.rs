//! Senders that retry, on either ingress, until each webhook is acknowledged.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hookfold_tests::{Model, Sender, Story, WAIT_TIMEOUT, Webhook, Workload, dev_source};

const SENDERS: u64 = 100;
/// How long a sender pauses between webhooks, unless the load is behind its goal.
const PAUSE: Duration = Duration::from_secs(1);
/// Keeps the run bounded even if nothing ever ends it.
const MAX_STORIES: u64 = 1_000_000;
pub(super) const BROKEN: &str = "broken";

#[derive(Default)]
pub(super) struct Load {
    pub acknowledged: AtomicU64,
    pub goal: AtomicU64,
    pub is_paused: AtomicBool,
    /// No new story is begun once this is set.
    pub is_ending: AtomicBool,
    /// The senders stop at once when this is set.
    pub has_test_failed: AtomicBool,
}

impl Load {
    /// Returns the model of what it sent, once every story that it began is complete.
    pub(super) fn run(&self, seed: u64, ingresses: [SocketAddr; 2]) -> Model {
        let mut model = Model::default();
        let stories = (0..MAX_STORIES).take_while(|_| !self.is_ending.load(Ordering::Relaxed));
        let stories =
            stories.map(|index| Story::of_any_provider(seed, index)).inspect(|story| model.add(story));
        let workload = Mutex::new(Workload::new(seed, 300, stories));
        std::thread::scope(|scope| {
            for number in 0..SENDERS {
                let next = || {
                    workload.lock().unwrap().next().filter(|_| !self.has_test_failed.load(Ordering::Relaxed))
                };
                scope.spawn(move || {
                    let mut rng = fastrand::Rng::with_seed(seed + number);
                    let senders = ingresses.map(Sender::to);
                    while let Some(webhook) = next() {
                        self.deliver(&mut rng, &senders, &webhook);
                        self.maybe_send_bad_webhook(&mut rng, &senders, webhook);
                        self.pause();
                    }
                });
            }
        });
        drop(workload);
        model
    }

    fn pause(&self) {
        if self.acknowledged.load(Ordering::Relaxed) >= self.goal.load(Ordering::Relaxed) {
            std::thread::sleep(PAUSE);
        }
        while self.is_paused.load(Ordering::Relaxed) && !self.is_ending.load(Ordering::Relaxed) {
            std::thread::sleep(PAUSE);
        }
    }

    fn deliver(&self, rng: &mut fastrand::Rng, senders: &[Sender; 2], webhook: &Webhook) {
        let deadline = Instant::now() + 2 * WAIT_TIMEOUT;
        while senders[rng.usize(..2)].post(webhook.source, &webhook.body) != Some(200) {
            if self.has_test_failed.load(Ordering::Relaxed) {
                return;
            }
            assert!(Instant::now() < deadline, "no ingress takes {}", webhook.key);
            std::thread::sleep(PAUSE);
        }
        self.acknowledged.fetch_add(1, Ordering::Relaxed);
    }

    /// Now and then sends a signed body that is not JSON, or a forged event for an entity that does not exist.
    fn maybe_send_bad_webhook(&self, rng: &mut fastrand::Rng, senders: &[Sender; 2], webhook: Webhook) {
        match rng.u8(..200) {
            0 => {
                self.deliver(rng, senders, &Webhook { body: format!("{BROKEN}{}", webhook.body), ..webhook })
            }
            1 => {
                let source = dev_source(webhook.source);
                let signed =
                    source.signed_headers(webhook.body.as_bytes(), hookfold_schemas::Timestamp::now());
                let forged = webhook.body.replace(webhook.key.split_once(':').unwrap().1, "forged");
                let headers: Vec<_> = signed.iter().map(|(name, value)| (&**name, &**value)).collect();
                let answer = senders[rng.usize(..2)].request(
                    &format!("/webhooks/{}", source.name),
                    &headers,
                    forged.as_bytes(),
                );
                assert!(answer.is_none_or(|(status, _)| status != 200), "a forgery was acknowledged");
            }
            _ => {}
        }
    }
}
