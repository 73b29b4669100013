//! The seeded fault test: faults under load on three brokers, judged against an independent model.
//!
//! The seed fixes the webhooks and the order of faults. Their timing is the machine's.

mod inflict;
mod load;
mod proxy;
mod system;

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use hookfold_kafka::{Topic, position_of};
use hookfold_tests::Observed;
use rdkafka::Message;

use crate::alone_on_the_machine;
use inflict::{ALL, Fault, inflict};
use load::{BROKEN, Load};
use system::{Brokers, PROCESSORS, System};

struct Plan {
    seed: u64,
    faults: Vec<Fault>,
    /// The load goes on after the last fault until this many deliveries are acknowledged.
    min_deliveries: u64,
    sabotage: &'static str,
}

struct Report {
    deliveries: u64,
    events: i64,
    violations: BTreeMap<&'static str, (usize, String)>,
}

/// Ends the load however the faults end, so that a failure is reported rather than waited for.
struct EndLoad<'a>(&'a Load);

impl Drop for EndLoad<'_> {
    fn drop(&mut self) {
        self.0.is_ending.store(true, Ordering::Relaxed);
        self.0.is_abandoned.store(std::thread::panicking(), Ordering::Relaxed);
    }
}

fn run(brokers: &mut Brokers, plan: &Plan) -> Report {
    let mut system = System::start(brokers, &format!("faults-{}{}", plan.seed, plan.sabotage), plan.sabotage);
    let (load, addresses, mut rng) = (Load::default(), system.addresses, fastrand::Rng::with_seed(plan.seed));
    let model = std::thread::scope(|scope| {
        let sending = scope.spawn(|| load.run(plan.seed, addresses, Duration::from_millis(15)));
        let end_load = EndLoad(&load);
        system.wait_for_flow(None);
        for fault in &plan.faults {
            let started = Instant::now();
            inflict(*fault, &mut system, &mut rng);
            println!(
                "  {fault:?}: working again after {:.1?}, {:?} deliveries so far",
                started.elapsed(),
                load.acknowledged
            );
        }
        while load.acknowledged.load(Ordering::Relaxed) < plan.min_deliveries && !sending.is_finished() {
            std::thread::sleep(Duration::from_millis(200));
        }
        drop(end_load);
        sending.join().unwrap()
    });

    let spooling = system.ingresses[0].as_mut().unwrap();
    spooling.wait_until("the spool is empty", |ingress| {
        ingress.metrics().contains("\nhookfold_ingress_spool_records 0\n")
    });
    system.ingresses.iter_mut().for_each(|ingress| _ = ingress.take().map(hookfold_tests::Service::stop));
    system.deployment.settle();
    (0..PROCESSORS).for_each(|index| system.stop_processor(index));

    let observed = Observed::read(&system.deployment);
    let mut violations = model.judge(&observed);
    let mut broken = HashSet::new();
    system.deployment.scan(Topic::Raw, &[], |record| {
        broken.extend(record.payload().unwrap().starts_with(BROKEN.as_bytes()).then(|| position_of(record)));
    });
    if let Some(position) = broken.symmetric_difference(&observed.dead_letters).next() {
        violations.insert("dead letters are not the broken bodies", (1, position.to_string()));
    }
    Report { deliveries: load.acknowledged.into_inner(), events: model.event_count(), violations }
}

fn numbers(variable: &str, default: &str) -> Vec<u64> {
    let text = std::env::var(variable).unwrap_or_else(|_| default.to_owned());
    text.split_whitespace()
        .map(|word| word.parse().unwrap_or_else(|_| panic!("{variable} must hold numbers")))
        .collect()
}

/// By default the short form: one seed, and each fault once. `tests/long-faults` asks for more.
#[test]
#[ignore = "needs Apache Kafka"]
fn nothing_is_lost_or_doubled() {
    let _machine = alone_on_the_machine();
    let count = numbers("FAULT_COUNT", &ALL.len().to_string())[0] as usize;
    let only = std::env::var("FAULT_ONLY").unwrap_or_default();
    let is_wanted = |fault: &Fault| only.split(' ').any(|name| format!("{fault:?}").starts_with(name));
    assert!(ALL.iter().any(is_wanted), "FAULT_ONLY names no fault");
    let min_deliveries = numbers("FAULT_DELIVERIES", "0")[0];
    for seed in numbers("FAULT_SEEDS", "1") {
        let mut rng = fastrand::Rng::with_seed(seed);
        let round = || {
            let mut faults = ALL;
            rng.shuffle(&mut faults);
            faults
        };
        let faults = std::iter::repeat_with(round).flatten().filter(is_wanted).take(count).collect();
        let Report { deliveries, events, violations } = run(
            &mut Brokers::start(&format!("kafka-{seed}")),
            &Plan { seed, faults, min_deliveries, sabotage: "" },
        );
        let [lost, doubled] =
            ["lost", "doubled"].map(|kind| violations.get(kind).map_or(0, |(count, _)| *count));
        println!(
            "seed {seed}: {count} faults, {deliveries} deliveries, {events} events, {lost} lost, {doubled} doubled"
        );
        assert_eq!(violations, BTreeMap::new(), "seed {seed}");
    }
}

#[test]
#[ignore = "needs Apache Kafka"]
fn the_fault_test_fails_without_each_safeguard() {
    let _machine = alone_on_the_machine();
    let mut brokers = Brokers::start("kafka-sabotage");
    for (sabotage, faults, expected) in [
        ("no-transaction", vec![Fault::KillAt("after-outputs"); 2], "doubled"),
        ("no-restore", vec![Fault::DeleteState], "revision gap or repeat"),
        ("no-deduplication", vec![], "doubled"),
    ] {
        let report = run(&mut brokers, &Plan { seed: 1, faults, min_deliveries: 1000, sabotage });
        println!("{sabotage}: {:?}", report.violations);
        assert!(
            report.violations.contains_key(expected),
            "{sabotage} went unnoticed: {:?}",
            report.violations
        );
    }
}
