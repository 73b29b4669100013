use hookfold_providers::{Normalised, normalise};
use hookfold_schemas::{EventType, OrderState, OrderStatus, RawPosition, Timestamp, UserState};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::order::OrderFold;
use super::user::UserFold;
use crate::fold::batch::tests::{Sent, sent};

fn read(sent: &Sent, received_at: i64) -> Normalised {
    normalise(&sent.delivery(received_at), RawPosition::default()).unwrap().unwrap()
}

/// Every revision. Like a batch, it applies a refund only once; all else is repeated, as after the window.
fn order_revisions(events: &[Sent]) -> Vec<OrderState> {
    let (mut fold, mut revisions, mut refunds) = (OrderFold::default(), Vec::new(), Vec::new());
    for (received_at, sent) in (0..).zip(events) {
        let Normalised { id, event, .. } = read(sent, received_at);
        if !refunds.contains(&id) {
            refunds.extend((event.r#type == EventType::ORDER_REFUNDED).then_some(id));
            fold.apply(id, event, |state| revisions.push(state.clone())).unwrap();
        }
    }
    revisions
}

fn user_revisions(events: &[Sent]) -> Vec<UserState> {
    let (mut fold, mut revisions) = (UserFold::default(), Vec::new());
    for (received_at, sent) in (0..).zip(events) {
        let Normalised { id, event, .. } = read(sent, received_at);
        fold.apply(id, event, |state| revisions.push(state.clone()));
    }
    revisions
}

fn final_order(events: &[Sent]) -> Option<OrderState> {
    let (revised_by, revised_at) = (String::new(), Timestamp(0));
    let last = order_revisions(events).pop()?;
    Some(OrderState { revision: 0, previous_status: None, revised_by, revised_at, ..last })
}

fn final_user(events: &[Sent]) -> UserState {
    let last = user_revisions(events).pop().unwrap();
    UserState { revision: 0, revised_by: String::new(), revised_at: Timestamp(0), ..last }
}

fn refund(reference: &str, hundredths: &str) -> Sent {
    sent("divit/refunded").with("r-1", reference).with("1000", hundredths)
}

fn statuses(events: &[Sent]) -> Vec<OrderStatus> {
    order_revisions(events).iter().map(|state| state.status).collect()
}

#[test]
fn a_late_status_changes_nothing() {
    let events = ["new", "successful", "pending", "successful"].map(|name| sent(&format!("carry1st/{name}")));
    assert_eq!(statuses(&events), [OrderStatus::Created, OrderStatus::Completed]);
}

#[test]
fn a_completion_and_a_failure_conflict_and_the_order_has_no_failure() {
    let revisions = order_revisions(&[sent("gameso/failed"), sent("gameso/completed")]);
    let summary =
        revisions.iter().map(|state| (state.just_completed(), state.conflict, state.failure.is_some()));
    assert_eq!(summary.collect::<Vec<_>>(), [(false, false, true), (true, true, false)]);
}

#[test]
fn refunds_add_up_and_never_across_currencies() {
    let (paid, other) = (sent("divit/paid"), refund("c", "9999").with("HKD", "AUD"));
    let events = [refund("a", "805"), paid, other, sent("divit/refund-cancelled"), refund("b", "8000")];
    assert_eq!(statuses(&events), [OrderStatus::Pending, OrderStatus::Completed, OrderStatus::Refunded]);
    assert_eq!(final_order(&events).unwrap().refunded.unwrap().amount.to_string(), "88.05");
}

#[test]
fn null_clears_an_absent_field_stays_and_creation_loses_a_tie() {
    let tied = sent("galaxyjoy/updated-profile").with("1790000010", "1790000000");
    let user = final_user(&[sent("galaxyjoy/activated"), tied, sent("galaxyjoy/created")]);
    let profile = user.profile.unwrap();
    assert_eq!((user.activated, profile.email, profile.first_name.as_deref()), (true, None, Some("Thử")));
}

#[test]
fn a_balance_is_ordered_by_its_own_time() {
    let first = sent("galaxyjoy/updated-balance");
    let older = first.with("1790000030", "1790000099").with("14:13:49", "14:13:48").with("1250", "1");
    assert_eq!(final_user(&[first, older]).balance.unwrap().points.to_string(), "1250");
}

#[test]
fn deletion_is_final() {
    let later = sent("galaxyjoy/created").with("1790000000", "1799999999");
    let user = final_user(&[sent("galaxyjoy/updated-ekyc"), sent("galaxyjoy/deleted"), later]);
    assert_eq!((user.deleted, user.profile, user.ekyc, user.user_id.as_str()), (true, None, None, "id-1"));
}

/// Some events, and the same in another order with repeats.
fn two_arrivals(events: impl Strategy<Value = Vec<Sent>>) -> impl Strategy<Value = (Vec<Sent>, Vec<Sent>)> {
    (events, prop::collection::vec(any::<Index>(), 0..5)).prop_flat_map(|(events, repeats)| {
        let repeated =
            repeats.iter().map(|index| index.get(&events)).chain(&events).cloned().collect::<Vec<_>>();
        (Just(events), Just(repeated).prop_shuffle())
    })
}

/// Events with distinct identities and differing details, of one order.
fn order_events() -> impl Strategy<Value = Vec<Sent>> {
    let of = |provider: &str, names: &[&str], detail: &str| -> Vec<Sent> {
        names.iter().map(|name| sent(&format!("{provider}/{name}")).with(detail, name)).collect()
    };
    let mut divit = of("divit", &["paid", "cancelled", "expired", "refund-cancelled"], "shop-1");
    divit.extend([refund("a", "805"), refund("b", "8000"), refund("c", "1").with("HKD", "AUD")]);
    let mut gameso = of("gameso", &["completed", "failed"], "ref-1");
    gameso.push(
        sent("gameso/completed").with("14:13:20", "14:13:21").with("82.50", "1").with(r#""asia-2""#, "null"),
    );
    gameso.push(sent("gameso/failed").with("14:13:10", "14:13:30").with("TIMEOUT", "CLOSED"));
    let carry1st = of("carry1st", &["new", "pending", "successful", "failed"], "cart-9");
    let onramp = of("onramp", &["pending", "expired", "cancelled", "failed", "completed"], "VISA");
    select(vec![divit, gameso, carry1st, onramp])
        .prop_flat_map(|all| prop::sample::subsequence(all.clone(), 1..=all.len()))
}

/// Few distinct times, so that ties are common.
fn user_events() -> impl Strategy<Value = Vec<Sent>> {
    let kinds = [
        "created",
        "updated-profile",
        "updated-ekyc",
        "updated-balance",
        "updated-tier",
        "activated",
        "deleted",
    ];
    let event = (0..20_usize, 0..3, prop::collection::vec((0..8_usize, 0..3_usize), 0..5));
    prop::collection::vec(event, 1..8).prop_map(move |events| {
        let fields = [
            ("member_id", r#""m1""#, r#""m2""#),
            ("email", r#""a@example.com""#, r#""b@example.com""#),
            ("first_name", r#""A""#, "[]"),
            ("balance", "1", "2"),
            ("balance_updated_at", "1790000000", "1790000002"),
            ("tier_name", r#""Red""#, r#""Gold""#),
            ("tier_code", "1", "2"),
            ("user_identity_details", r#"{"status":"NEW","passport":null}"#, r#"{"passport":{"name":"A"}}"#),
        ];
        let event = |(id, (kind, time, given)): (usize, (usize, i32, Vec<_>))| {
            let field = |(field, value): (usize, usize)| {
                let (name, first, second) = fields[field];
                format!(r#","{name}":{}"#, [first, second, "null"][value])
            };
            let (kind, data) = (kinds[kind % kinds.len()], given.into_iter().map(field).collect::<String>());
            let body = format!(
                r#"{{"timestamp":179000000{time},"event_id":{id},"event_type":"user.{kind}","data":{{"id":"u"{data}}}}}"#
            );
            Sent { provider: "galaxyjoy".into(), body }
        };
        events.into_iter().enumerate().map(event).collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(600) })]

    #[test]
    fn any_order_and_repetition_gives_the_same_order_which_completes_at_most_once(
        (first, second) in two_arrivals(order_events()),
    ) {
        prop_assert_eq!(final_order(&first), final_order(&second));
        let revisions = order_revisions(&second);
        prop_assert!(revisions.iter().filter(|state| state.just_completed()).count() <= 1);
        let mut before = None;
        for (number, state) in (1..).zip(revisions) {
            prop_assert_eq!((state.revision, state.previous_status), (number, before));
            prop_assert!(before.replace(state.status) <= Some(state.status));
        }
    }

    #[test]
    fn any_order_and_repetition_gives_the_same_user((first, second) in two_arrivals(user_events())) {
        prop_assert_eq!(final_user(&first), final_user(&second));
        let twice = [&second[..], &first].concat();
        prop_assert_eq!(user_revisions(&twice), user_revisions(&second));
    }
}
