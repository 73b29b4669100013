//! Senders that retry until each webhook is acknowledged, and that send old webhooks again.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use hookfold_tests::{Model, Sender, Story, WAIT_TIMEOUT, Webhook, Workload};

const SEED: u64 = 1;
/// Keeps the run bounded even if nothing ever ends it.
const MAX_STORIES: u64 = 100_000;

#[derive(Default)]
pub(crate) struct Traffic {
    pub acknowledged: AtomicUsize,
    /// How many of the first deliveries the released processors are known to have recorded.
    pub recorded: AtomicUsize,
    /// How many of those were sent again since.
    pub retried: AtomicUsize,
    /// No new story is begun once this is set.
    pub is_ending: AtomicBool,
}

impl Traffic {
    /// Returns the model of what it sent, once every story that it began is complete.
    pub(crate) fn run(&self, ingresses: [SocketAddr; 2]) -> Model {
        let mut model = Model::default();
        let mut sent = Vec::<Webhook>::new();
        let mut rng = fastrand::Rng::with_seed(SEED);
        let senders = ingresses.map(Sender::to);
        let stories = (0..MAX_STORIES).take_while(|_| !self.is_ending.load(Relaxed));
        let stories = stories.map(|index| Story::new(SEED, index)).inspect(|story| model.add(story));
        // With many stories open at once, many are begun by one release and ended by the other.
        for webhook in Workload::new(SEED, 500, stories) {
            deliver(&mut rng, &senders, &webhook);
            sent.push(webhook);
            self.acknowledged.fetch_add(1, Relaxed);
            if let Some(earlier) = rng.choice(&sent[..self.recorded.load(Relaxed)]).filter(|_| rng.bool()) {
                deliver(&mut rng, &senders, earlier);
                self.retried.fetch_add(1, Relaxed);
            }
        }
        model
    }
}

fn deliver(rng: &mut fastrand::Rng, senders: &[Sender; 2], webhook: &Webhook) {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    while senders[rng.usize(..2)].post(webhook.source, &webhook.body) != Some(200) {
        assert!(Instant::now() < deadline, "no ingress takes {}", webhook.key);
        std::thread::sleep(Duration::from_millis(20));
    }
}
