//! The quarantine's rules, on a real folder and a made-up clock. Metrics are global, so each test has its own source.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use hookfold_providers::{Provider, Source};
use hookfold_schemas::Timestamp;
use hookfold_state::quarantine::{QuarantineFolder, RefusedRequest};
use tempfile::TempDir;

use super::Quarantine;
use super::quota::Quotas;
use super::store::QuarantineStore;
use crate::metrics::{QuarantineMetrics, Quarantined};
use crate::settings::{QuarantineSettings, SpoolSettings};

const DAY: Duration = Duration::from_secs(86_400);

fn day(number: i64) -> Timestamp {
    Timestamp(1_790_000_000_000 + number * DAY.as_millis() as i64)
}

fn settings(dir: &TempDir) -> QuarantineSettings {
    QuarantineSettings {
        dir: dir.path().join("q"),
        max_bytes: 3 * 4096,
        max_age: 7 * DAY,
        release_within: 15 * DAY,
    }
}

/// Divit signs a time, which may be three days old.
fn source(name: &str, secret: &str) -> Source {
    Source::new(name, Provider::named("divit").unwrap(), &[secret.into()]).unwrap()
}

fn hold(store: &mut QuarantineStore, signer: &Source, body: &str, at: Timestamp) {
    let signature = signer.sign(body.as_bytes(), at);
    let headers = vec![("x-divit-signature", signature.as_bytes())];
    store.hold(
        &signer.name,
        at,
        &RefusedRequest { received_at: at, headers, body: body.as_bytes() }.encode(),
        at,
    );
}

fn reload(store: &mut QuarantineStore, source: &Source, now: Timestamp) {
    store.replace_sources(vec![source.clone()], now);
    while store.is_verifying() {
        store.verify_next(now);
    }
}

fn due(store: &mut QuarantineStore, now: Timestamp) -> Vec<String> {
    store.next_batch(now).into_iter().map(|passed| String::from_utf8(passed.body).unwrap()).collect()
}

fn files(dir: &TempDir) -> usize {
    QuarantineFolder(settings(dir).dir).list().unwrap().len()
}

fn counted(source: &str, outcome: Quarantined) -> u64 {
    QuarantineMetrics::new(source).outcome(outcome).get()
}

#[test]
fn only_what_verifies_as_of_its_receipt_is_due_and_it_stays_until_it_is_delivered() {
    let (dir, new) = (TempDir::new().unwrap(), source("rotated", "new"));
    let mut store = QuarantineStore::open(&settings(&dir), None).unwrap();
    reload(&mut store, &source("rotated", "old"), day(0));
    hold(&mut store, &new, "second", day(1));
    hold(&mut store, &new, "first", day(0));
    hold(&mut store, &source("rotated", "forged"), "forged", day(0));
    assert!(!store.has_due());

    reload(&mut store, &new, day(6));
    assert_eq!(due(&mut store, day(6)), ["first", "second"]);
    let again = store.next_batch(day(6));
    store.delivered(&again[0].file);
    assert_eq!((due(&mut store, day(6)), files(&dir)), (vec!["second".to_owned()], 2));

    // A secret that is taken away again lets nothing more through.
    store.replace_sources(vec![source("rotated", "old")], day(6));
    assert!(due(&mut store, day(6)).is_empty() && !store.has_due());
    store.expire_and_recount(day(9));
    assert_eq!((files(&dir), counted("rotated", Quarantined::Expired)), (0, 2));
}

#[test]
fn a_request_that_was_refused_just_before_a_reload_needs_no_second_one() {
    let (dir, new) = (TempDir::new().unwrap(), source("racing", "new"));
    let mut store = QuarantineStore::open(&settings(&dir), None).unwrap();
    reload(&mut store, &new, day(0));
    hold(&mut store, &new, "late", day(0));
    assert_eq!(due(&mut store, day(0)), ["late"]);
}

#[test]
fn what_passed_in_time_outlives_max_age_and_restarts_but_never_its_limit() {
    let (dir, new) = (TempDir::new().unwrap(), source("ageing", "new"));
    let mut store = QuarantineStore::open(&settings(&dir), None).unwrap();
    for (body, received) in [("expired", 0), ("too late", 2), ("in time", 4)] {
        hold(&mut store, &new, body, day(received));
    }
    reload(&mut store, &new, day(8));
    drop(store);

    let mut store = QuarantineStore::open(&settings(&dir), None).unwrap();
    reload(&mut store, &new, day(16));
    assert_eq!(due(&mut store, day(16)), ["too late", "in time"]);
    assert_eq!(due(&mut store, day(18)), ["in time"]);
    assert_eq!([Quarantined::Expired, Quarantined::TooLate].map(|it| counted("ageing", it)), [1, 1]);
}

#[test]
fn at_the_cap_the_newest_are_dropped_of_that_source_alone_until_there_is_room() {
    let (dir, flooded) = (TempDir::new().unwrap(), source("flooded", "new"));
    let mut store = QuarantineStore::open(&settings(&dir), None).unwrap();
    (0..5).for_each(|n| hold(&mut store, &flooded, &n.to_string(), day(0)));
    hold(&mut store, &source("quiet", "new"), "kept", day(0));
    drop(store);

    let mut store = QuarantineStore::open(&settings(&dir), None).unwrap();
    reload(&mut store, &flooded, day(1));
    hold(&mut store, &flooded, "5", day(1));
    assert_eq!(due(&mut store, day(1)), ["0", "1", "2"]);
    assert_eq!((files(&dir), counted("flooded", Quarantined::Full)), (4, 3));

    fs::remove_dir_all(dir.path().join("q/flooded")).unwrap();
    store.expire_and_recount(day(1));
    hold(&mut store, &flooded, "6", day(1));
    assert_eq!(due(&mut store, day(1)), ["6"]);
}

#[test]
fn large_requests_of_any_size_leave_ordinary_ones_room_on_disk_and_in_the_queue() {
    let (dir, new) = (TempDir::new().unwrap(), source("inflated", "new"));
    let mut store =
        QuarantineStore::open(&QuarantineSettings { max_bytes: 1 << 20, ..settings(&dir) }, None).unwrap();
    let sizes = || [1_000_000, 250_000, 60_000, 17_000].into_iter().flat_map(|size| [size; 8]);
    sizes().for_each(|size| store.hold("inflated", day(0), &vec![0; size], day(0)));
    assert!(files(&dir) > 0);
    (0..32).for_each(|_| hold(&mut store, &new, &"x".repeat(16_000), day(0)));
    reload(&mut store, &new, day(1));
    assert_eq!(due(&mut store, day(1)).len(), 32);

    let (quotas, (tasks, _unread)) = (Arc::new(Quotas::new(1 << 30)), mpsc::channel());
    let quarantine = Quarantine { tasks, quotas, has_due: Arc::default() };
    let is_queued = |size: &usize| {
        let request = RefusedRequest { received_at: day(0), headers: Vec::new(), body: &vec![0; *size] };
        quarantine.hold("inflated-queue", &request).is_some()
    };
    assert!(sizes().filter(is_queued).count() > 0);
    assert!([16_000; 32].iter().all(is_queued));
}

#[test]
fn it_leaves_the_spool_its_room_on_a_disk_that_they_share() {
    let dir = TempDir::new().unwrap();
    let disk = rustix::fs::statvfs(dir.path()).unwrap();
    for (max_bytes, kept) in [(disk.f_blocks * disk.f_frsize / 3, 0), (1 << 20, 1)] {
        let spool = SpoolSettings { dir: dir.path().to_owned(), max_bytes };
        let mut store = QuarantineStore::open(&settings(&dir), Some(&spool)).unwrap();
        hold(&mut store, &source("crowded", "new"), "{}", day(0));
        assert_eq!((files(&dir), counted("crowded", Quarantined::Disk)), (kept, 1));
    }
}

#[test]
fn a_disk_that_hangs_costs_each_source_a_bounded_queue() {
    let (dir, (tasks, unread)) = (TempDir::new().unwrap(), mpsc::channel());
    let store =
        QuarantineStore::open(&QuarantineSettings { max_bytes: 1 << 30, ..settings(&dir) }, None).unwrap();
    let quarantine = Quarantine { tasks, quotas: store.quotas.clone(), has_due: Arc::default() };
    let request = RefusedRequest { received_at: day(0), headers: Vec::new(), body: &vec![0; 1 << 20] };
    let queued = |source| (0..10).filter_map(|_| quarantine.hold(source, &request)).count();
    assert_eq!((queued("queued"), queued("queued-too"), counted("queued", Quarantined::Busy)), (3, 3, 7));
    unread.try_iter().for_each(drop);
    assert_eq!(queued("queued"), 3);
}

#[test]
fn its_files_are_private_and_one_ingresss_and_damage_costs_only_itself() {
    let (dir, new) = (TempDir::new().unwrap(), source("private", "new"));
    let mut store = QuarantineStore::open(&settings(&dir), None).unwrap();
    assert_eq!(
        QuarantineStore::open(&settings(&dir), None).err().unwrap().to_string(),
        "another ingress is using it"
    );
    ["damaged", "whole"].into_iter().for_each(|body| hold(&mut store, &new, body, day(0)));

    let root = settings(&dir).dir;
    let first = root.join(QuarantineFolder(root.clone()).list().unwrap()[0].path());
    let modes =
        [&root, &root.join("private"), &first].map(|path| fs::metadata(path).unwrap().permissions().mode());
    assert_eq!(modes.map(|mode| mode & 0o777), [0o700, 0o700, 0o600]);

    let strangers = ["notes", "private/1-1.txt", "private/01-1.held"].map(|name| root.join(name));
    strangers.iter().chain([&first]).for_each(|path| fs::write(path, "x").unwrap());
    reload(&mut store, &new, day(1));
    assert_eq!(due(&mut store, day(1)), ["whole"]);
    store.expire_and_recount(day(99));
    assert!(files(&dir) == 0 && strangers.iter().all(|path| path.exists()));
}
