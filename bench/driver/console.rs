//! The console with 200,000 orders on one partition, and with ten times as many.

use std::time::Instant;

use hookfold_kafka::Settings;
use hookfold_tests::{Deployment, Service, WAIT_TIMEOUT, Webhook, get, sample, succeed};

use crate::bench::{Bench, median};
use crate::processor::{COMMIT_MS, MEMORY, follow, total};
use crate::sides::{Stopwatch, peak_resident_mib};

const SIZES: [(&str, u64); 2] = [("200,000 orders", 200_000), ("2,000,000 orders", 2_000_000)];
const LOOKUPS: u64 = 100;
const INDEXED: &str = "deliveries indexed a CPU-second";
const PROCESSED: &str = "deliveries processed a CPU-second";
const HISTORY: &str = "microseconds for `history`";
const SEARCH: &str = "microseconds for a search";
const PAGE: &str = "microseconds for an order's page";

struct Side {
    name: &'static str,
    orders: u64,
    deployment: Deployment,
    console: Service,
}

pub(crate) fn compare(bench: &mut Bench) {
    let sides = SIZES.map(|(name, orders)| fill(bench, name, bench.sized(orders)));
    for run in 0..u64::from(bench.runs()) {
        let mut times = [(); 2].map(|()| [(); 3].map(|()| Vec::new()));
        // Turn about, so that a noisy moment is on both sides.
        for lookup in 0..LOOKUPS {
            for (side, times) in sides.iter().zip(&mut times) {
                let order = (lookup * side.orders / LOOKUPS + run) % side.orders;
                times.iter_mut().zip(look_up(side, order)).for_each(|(times, time)| times.push(time));
            }
        }
        for (side, times) in sides.iter().zip(times) {
            for (figure, times) in [HISTORY, SEARCH, PAGE].into_iter().zip(times) {
                bench.note(side.name, figure, median(&times));
            }
        }
    }
    for side in &sides {
        bench.note(side.name, MEMORY, peak_resident_mib(&side.console));
        bench.note(
            side.name,
            "index MiB",
            side.console.metric("hookfold_console_index_bytes", "") / 1_048_576.0,
        );
    }
    let [(small, _), (large, _)] = SIZES;
    bench.ratio("tenfold_orders_history_time", (large, HISTORY), (small, HISTORY));
    bench.ratio("tenfold_orders_search_time", (large, SEARCH), (small, SEARCH));
    bench.ratio("tenfold_orders_console_memory", (large, MEMORY), (small, MEMORY));
    bench.ratio("indexing_vs_processor", (large, INDEXED), (large, PROCESSED));
}

/// Ids and references with no order to them, as real ones have none.
fn name(kind: &str, number: u64) -> String {
    format!("{kind}-{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// One delivery for each order, and a retry of every tenth. Each has its own reference, and a customer has four.
fn orders(count: u64) -> impl Iterator<Item = Webhook> {
    let kinds =
        [("gameso", "gameso/completed"), ("carry1st", "carry1st/successful"), ("divit", "divit/paid")];
    let bodies = kinds.map(|(source, fixture)| {
        let with =
            |body: String, olds: [&str; 3], new| olds.iter().fold(body, |body, old| body.replace(old, new));
        let body = with(sample(fixture, "@ID"), ["ref-1", "cart-9", "shop-1"], "@REF");
        (source, with(body, ["player-1", "player-2", "buyer-3"], "@CUSTOMER"))
    });
    let numbers = (0..count).flat_map(|number| [Some(number), (number % 10 == 9).then_some(number / 2)]);
    numbers.flatten().map(move |number| {
        let ((source, body), id) = (&bodies[number as usize % bodies.len()], name("order", number));
        let body = body.replace("@ID", &id).replace("@REF", &name("ref", number));
        Webhook::new(source, &id, body.replace("@CUSTOMER", &name("customer", number % (count / 4))))
    })
}

fn fill(bench: &mut Bench, name: &'static str, count: u64) -> Side {
    eprintln!("{name}: processing, and then indexing");
    let kafka = Settings { partitions: 1, ..bench.kafka.clone() };
    let extra = format!("[processor]\ncommit_interval = '{COMMIT_MS}ms'");
    let deployment = Deployment::on(kafka, &format!("orders-{count}"), &extra);
    deployment.create_topics();
    deployment.write_raw(orders(count), |_, _| {});
    let mut processor = deployment.processor("state");
    bench.note(name, PROCESSED, follow(&mut processor, &deployment, &deployment, 0, 1.0).per_cpu_second);
    processor.stop();

    let mut console = Service::start(deployment.log_file("console"), |listen, admin| {
        deployment.command(&["console", "--listen", listen, "--admin", admin])
    });
    let (stopwatch, deliveries) = (Stopwatch::start(&console), total(&deployment) as f64);
    let mut advanced = (0.0, Instant::now());
    while console.metric("hookfold_console_indexed_records_total", "\"raw\"") < deliveries {
        std::thread::sleep(std::time::Duration::from_millis(100));
        console.assert_running();
        let indexed = console.metric("hookfold_console_indexed_records_total", "");
        advanced = if indexed > advanced.0 { (indexed, Instant::now()) } else { advanced };
        assert!(advanced.1.elapsed() < WAIT_TIMEOUT, "it is stuck:\n{}", console.log());
    }
    bench.note(name, INDEXED, stopwatch.rate(&console, deliveries).per_cpu_second);
    deployment.configure(&format!("[console]\nurl = 'http://{}'", console.listen));
    Side { name, orders: count, deployment, console: console.ready() }
}

/// The microseconds that each kind of look-up took. Each answer is checked.
fn look_up(side: &Side, order: u64) -> [f64; 3] {
    let timed = |ask: &dyn Fn() -> String| {
        let (started, answer) = (Instant::now(), ask());
        assert!(answer.contains("COMPLETED"), "{answer}");
        started.elapsed().as_secs_f64() * 1e6
    };
    let key = format!("{}:{}", ["gameso", "carry1st", "divit"][order as usize % 3], name("order", order));
    let ask = |path: &str| {
        get(&format!("http://{}{path}?q={}", side.console.listen, name("ref", order))).unwrap().1
    };
    let history = || succeed(&mut side.deployment.command(&["history", &key]));
    // The search comes first, so that nothing of this order has been read yet.
    let search = timed(&|| ask("/api/v1/search"));
    [timed(&history), search, timed(&|| ask("/"))]
}
