//! Credits each completed order once, however often this program is killed and restarted.
//!
//!     cargo run --example fulfilment -- --ledger ledger.redb
//!
//! hookfold writes each completion once. This program can still read one twice, if it dies after crediting
//! and before committing its offset. So the credit and the note of it go in one database transaction.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use hookfold_schemas::{Amount, OrderState, OrderStatus, Record};
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::{ClientConfig, Message};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

/// By source and order id.
const CREDITED: TableDefinition<(&str, &str), ()> = TableDefinition::new("credited");
/// Completed orders that do not say yet who receives them.
const OPEN: TableDefinition<(&str, &str), ()> = TableDefinition::new("open");
/// By source, customer and currency.
const BALANCES: TableDefinition<(&str, &str, &str), &str> = TableDefinition::new("balances");

#[derive(Parser)]
struct Args {
    #[arg(long, default_value = "127.0.0.1:9092")]
    brokers: String,
    #[arg(long, default_value = "hookfold.order-state")]
    topic: String,
    #[arg(long, default_value = "fulfilment")]
    group: String,
    /// The file that stands in for your database
    #[arg(long)]
    ledger: PathBuf,
    /// Print the balances, and exit
    #[arg(long)]
    balances: bool,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let ledger = Database::create(&args.ledger)?;
    if args.balances {
        return print_balances(&ledger);
    }
    let consumer: BaseConsumer = ClientConfig::new()
        .set("bootstrap.servers", &args.brokers)
        .set("group.id", &args.group)
        // Without this, a consumer also sees what a crashed processor wrote and never committed.
        .set("isolation.level", "read_committed")
        .set("auto.offset.reset", "earliest")
        .set("enable.auto.commit", "false")
        .set("session.timeout.ms", "6000")
        .create()?;
    consumer.subscribe(&[&args.topic])?;

    loop {
        let record = match consumer.poll(Duration::from_secs(1)) {
            Some(Ok(record)) => record,
            // librdkafka mends a broker's fault by itself, so an error is only reported.
            Some(Err(error)) => {
                eprintln!("{error}");
                continue;
            }
            // The position lies past a transaction's marker. Uncommitted, that marker would show as a lag of 1.
            None => {
                consumer.commit_consumer_state(CommitMode::Async)?;
                continue;
            }
        };
        // With a schema registry, use `Frame::split` and `OrderState::reader`; see docs/consuming.md.
        let order = OrderState::decode(record.payload().unwrap_or_default())?;
        if let Some(outcome) = fulfil(&ledger, &order)? {
            println!("{outcome} {} {:?}", order.source, order.order_id);
        }
        consumer.commit_message(&record, CommitMode::Async)?;
    }
}

/// What was done, if this revision asked for anything.
fn fulfil(ledger: &Database, order: &OrderState) -> Result<Option<&'static str>> {
    let key = (&*order.source, &*order.order_id);
    let transaction = ledger.begin_write()?;
    let was_open = transaction.open_table(OPEN)?.remove(key)?.is_some();
    // A completed order can have further revisions, such as a partial refund. They are not completions.
    let is_due = order.just_completed() || was_open && order.status == OrderStatus::Completed;
    if !is_due {
        return Ok(None);
    }
    let address = order.crypto.as_ref().and_then(|crypto| crypto.to_address.as_deref());
    let outcome = match order.customer_id.as_deref().or(address) {
        // The provider may repeat the completion with more detail.
        None => {
            transaction.open_table(OPEN)?.insert(key, ())?;
            "kept open"
        }
        Some(_) if transaction.open_table(CREDITED)?.insert(key, ())?.is_some() => "already credited",
        Some(customer) => {
            credit(&transaction, order, customer)?;
            "credited"
        }
    };
    transaction.commit()?;
    Ok(Some(outcome))
}

fn credit(transaction: &WriteTransaction, order: &OrderState, customer: &str) -> Result<()> {
    let total = order.total.as_ref().context("a completed order has a total")?;
    let mut balances = transaction.open_table(BALANCES)?;
    let account = (&*order.source, customer, &*total.currency);
    let before = balances.get(account)?.map_or(Ok(Amount::ZERO), |balance| balance.value().parse())?;
    let after = before.checked_add(total.amount).context("the balance is too large")?;
    balances.insert(account, &*after.to_string())?;
    Ok(())
}

fn print_balances(ledger: &Database) -> Result<()> {
    for entry in ledger.begin_read()?.open_table(BALANCES).context("nothing is credited yet")?.iter()? {
        let (account, balance) = entry?;
        let (source, customer, currency) = account.value();
        println!("{source} {customer:?} {} {currency:?}", balance.value());
    }
    Ok(())
}
