//! Puts one user's details wherever they can get, erases the user, shortens the timers, and looks everywhere.

use std::fs;
use std::path::{Path, PathBuf};

use hookfold_kafka::{Settings, Topic};
use hookfold_local_kafka::{ClusterOptions, free_port};
use hookfold_providers::{Provider, Source};
use hookfold_schemas::UserState;
use hookfold_tests::{
    Deployment, Sender, assert_contains, cluster_options, start_cluster, succeed, wait_until,
};

use super::{CANARY, KEY, has_canary, topics_with_canary, unreadable_update, update};
use crate::admin::Admin;
use crate::console;

const BROKER_TIMERS: &str = "log.retention.check.interval.ms=500\nlog.cleaner.backoff.ms=200\n\
                             log.initial.task.delay.ms=0\nlog.segment.delete.delay.ms=0\n";
const INGRESS: &str = "[ingress.spool]\ndir = 'spool'\n[ingress.quarantine]\ndir = 'quarantine'\n";

/// Relative to `dir`. Kafka and the store compress with lz4, which leaves the first occurrence of any text in a block
/// as it is. A piece of the canary counts, in case a block ends inside it.
fn files_with_canary(dir: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let name = PathBuf::from(entry.file_name());
        found.extend(files_with_canary(&entry.path()).into_iter().map(|inner| name.join(inner)));
        // Kafka's indexes hold only numbers, and are large.
        if !name.to_string_lossy().ends_with("index") {
            let bytes = fs::read(entry.path()).unwrap_or_default();
            let text = String::from_utf8_lossy(&bytes);
            found.extend(
                [&CANARY[..12], &CANARY[12..]].iter().any(|piece| text.contains(piece)).then_some(name),
            );
        }
    }
    found
}

/// The first part of each file's path.
fn folders_with_canary(dir: &Path) -> Vec<String> {
    let first = |file: PathBuf| file.iter().next().unwrap().to_string_lossy().into_owned();
    let mut folders: Vec<_> = files_with_canary(dir).into_iter().map(first).collect();
    folders.sort();
    folders.dedup();
    folders
}

/// As the store itself reads them. Its processor must have stopped.
fn stored_values(state_dir: &Path) -> Vec<Vec<u8>> {
    let database = fjall::Database::builder(state_dir.join("store")).open().unwrap();
    let values = |name: &str| {
        let keyspace = database.keyspace(name, Default::default).unwrap();
        Vec::from_iter(keyspace.iter().map(|record| record.value().unwrap().to_vec()))
    };
    database.list_keyspace_names().iter().flat_map(|name| values(name)).collect()
}

#[test]
#[ignore = "needs Apache Kafka"]
fn an_erased_users_details_leave_every_topic_and_file_although_nothing_more_is_delivered() {
    let options = ClusterOptions {
        properties: Box::new(|_| BROKER_TIMERS.into()),
        ..cluster_options("canary-kafka", 1)
    };
    let (broker_dir, cluster) = (options.dir.clone(), start_cluster(options));
    let kafka = Settings { partitions: 2, replication_factor: 1, ..Settings::new(&cluster.brokers()) };
    let live = Deployment::on(kafka, "canary", INGRESS);
    live.create_topics();

    // With no Kafka to be reached, an ingress spools.
    live.configure_as("hookfold.toml", &format!("127.0.0.1:{}", free_port()), INGRESS);
    let ingress = live.ingress().ready();
    let sender = Sender::to(ingress.listen);
    for webhook in [update("first"), unreadable_update()] {
        assert_eq!(sender.post("galaxyjoy", webhook.body), Some(200));
    }
    let stranger =
        Source::new("galaxyjoy", Provider::named("galaxyjoy").unwrap(), &["another".into()]).unwrap();
    assert_eq!(sender.post_as(&stranger, update("refused").body.as_bytes()).unwrap().0, 401);
    wait_until("both are on disk", || folders_with_canary(&live.dir) == ["quarantine", "spool"]);
    ingress.stop();

    live.configure(INGRESS);
    let ((ingress, processor), console) = (live.start(), console::start(&live));
    Sender::to(ingress.listen).deliver("galaxyjoy/created", "stayer");
    wait_until("the spool has drained", || live.ends(Topic::Raw).iter().sum::<i64>() == 3);
    live.settle();
    processor.stop();
    let personal = [Topic::Raw, Topic::Events, Topic::UserState, Topic::DeadLetter, Topic::Changelog];
    assert_eq!(topics_with_canary(&live, &[]), personal);
    assert_eq!(files_with_canary(&broker_dir).len(), personal.len());
    assert!(folders_with_canary(&live.dir).contains(&"state".to_owned()));
    assert!(stored_values(&live.dir.join("state")).iter().any(|value| has_canary(value)));
    assert_contains(&succeed(&mut live.command(&["check"])), "they stay for ever in raw and dead-letter");

    let processor = live.processor("state").ready();
    assert_eq!(live.json(&["erase", KEY, "--yes"])[0]["deleted"], true);
    // The restart stands for the minute within which a processor flushes its store.
    ingress.stop();
    processor.stop();
    for topic in [Topic::Raw, Topic::DeadLetter, Topic::Events] {
        Admin::of(&live).configure(topic, &[("retention.ms", "3000"), ("segment.ms", "1000")]);
    }
    for topic in [Topic::UserState, Topic::Changelog] {
        Admin::of(&live)
            .configure(topic, &[("cleanup.policy", "compact"), ("max.compaction.lag.ms", "4000")]);
    }
    live.configure(&format!("raw_retention = '3s'\n{INGRESS}max_age = '2s'"));
    let check = || succeed(&mut live.command(&["check"]));
    wait_until("`check` gives a time", || {
        check().contains("are gone within 0d 2h; user-state takes longest")
    });
    let (ingress, processor) = live.start();

    let mut left = Vec::new();
    wait_until("the canary has left every file", || {
        std::thread::sleep(std::time::Duration::from_secs(1));
        let before =
            std::mem::replace(&mut left, [&broker_dir, &live.dir].map(|dir| files_with_canary(dir)).concat());
        if left != before {
            println!("the canary is in {left:?}");
        }
        left.is_empty()
    });
    assert_eq!(topics_with_canary(&live, &[]), []);
    assert_eq!(processor.metric("hookfold_processor_scrub_failing", ""), 0.0);
    console::catch_up(&console);
    assert!(!has_canary(console::get(&console, &format!("/entities/{KEY}")).body.as_bytes()));

    // Consumers have seen nothing of what prompted the compaction, and the others' details are whole.
    let users = live.decoded::<UserState>(Topic::UserState);
    let mut users =
        Vec::from_iter(users.iter().map(|user| (&*user.user_id, user.deleted, user.profile.is_some())));
    users.sort_unstable();
    assert_eq!(users, [("leaver", true, false), ("stayer", false, true)]);
    assert_eq!(Sender::to(ingress.listen).post("galaxyjoy", update("first").body), Some(200));
    wait_until("the retry is recognised", || {
        processor.metric("hookfold_processor_duplicates_total", "") == 1.0
    });
    succeed(&mut live.command(&["audit"]));

    processor.stop();
    assert!(!stored_values(&live.dir.join("state")).iter().any(|value| has_canary(value)));
    // A new processor restores from the compacted changelog.
    live.processor("other").ready().stop();
}
