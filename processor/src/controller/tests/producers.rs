//! What follows a transaction, and when a producer is replaced.

use super::Action::{DropProducer, Pause, Release, StartProducer};
use super::*;

const DROP: Action = DropProducer { lane: 0, failure: None };
const SHORT_PAUSE: Action = Pause(Duration::from_millis(100));

#[test]
fn a_producer_is_used_again_only_after_a_commit_without_a_hitch() {
    let commit = |millis, may_have_disconnected| {
        TransactionOutcome::Committed(CommitReport {
            took: Duration::from_millis(millis),
            may_have_disconnected,
        })
    };
    for (outcome, expected) in [
        (commit(1000, false), vec![]),
        (commit(1001, false), vec![DROP]),
        (commit(5, true), vec![DROP]),
        (TransactionOutcome::NotBegun("refused".into()), vec![DROP, SHORT_PAUSE]),
        (
            TransactionOutcome::Failed("unknown".into()),
            [vec![DROP], restores(&[0]), vec![SHORT_PAUSE]].concat(),
        ),
    ] {
        let is_reused = expected.is_empty();
        let mut scenario = Scenario::working();
        scenario.play([(1.0, batch(outcome), expected)]);
        assert_eq!(scenario.controller.can_commit(), is_reused);
        scenario.play([(2.0, tick(), if is_reused { vec![] } else { vec![StartProducer(0)] })]);
    }
}

#[test]
fn one_lanes_failure_restores_only_its_own_partitions() {
    let transactions = vec![
        Transaction {
            lane: 0,
            partitions: vec![(0, 20)],
            outcome: TransactionOutcome::Failed("unknown".into()),
        },
        Transaction { lane: 1, partitions: vec![(1, 20)], outcome: committed() },
    ];
    let expected = [vec![DROP], restores(&[0]), vec![SHORT_PAUSE]].concat();
    Scenario::working().play([(1.0, Event::BatchEnded { size: 1, transactions }, expected)]);
}

#[test]
fn a_producer_that_does_not_start_in_time_is_replaced_after_a_pause() {
    let given_up =
        |why: &str| vec![DropProducer { lane: 0, failure: Some(why.into()) }, Pause(Duration::from_secs(1))];
    let mut scenario = Scenario::starting(&[]);
    scenario.play([
        (0.0, tick(), vec![StartProducer(0), StartProducer(1)]),
        (0.0, producer(1, ProducerAnswer::Ready), vec![]),
        (9.0, producer(0, ProducerAnswer::NotYet), vec![]),
        (9.5, tick(), vec![StartProducer(0)]),
        (10.0, producer(0, ProducerAnswer::NotYet), given_up("the transaction coordinator does not answer")),
        (11.0, tick(), vec![StartProducer(0)]),
        (12.0, producer(0, ProducerAnswer::NotYet), vec![]),
        (13.0, producer(0, ProducerAnswer::Failed("denied".into())), given_up("denied")),
    ]);
    assert!(!scenario.controller.can_commit());
}

#[test]
fn the_batch_shrinks_quickly_after_failures_and_grows_back() {
    let mut scenario = Scenario::working();
    let mut budget_after = |outcome, times| {
        scenario.repeat(&batch(outcome), times);
        scenario.controller.batch_budget()
    };
    let refused = || TransactionOutcome::NotBegun("too slow".into());
    assert_eq!(budget_after(committed(), 1), 16 << 20);
    assert_eq!(budget_after(refused(), 1), 256 << 10);
    assert_eq!(budget_after(refused(), 5), 64 << 10);
    assert_eq!(budget_after(committed(), 1), 72 << 10);
    assert_eq!(budget_after(committed(), 50), 16 << 20);
}

#[test]
fn shutting_down_ends_a_failed_transaction_and_releases_every_partition() {
    Scenario::working().play([
        (1.0, batch(TransactionOutcome::NotBegun("refused".into())), vec![DROP, SHORT_PAUSE]),
        (2.0, Event::ShuttingDown, vec![StartProducer(0), Release(0), Release(1)]),
    ]);
}
