//! The first page: what needs a person, the latest orders, and each source's last delivery.

use maud::{Markup, html};

use super::layout::{OVERVIEW, Page};
use super::orders::overdue;
use super::parts::{ago, command, found_table, span};
use crate::index::Unsettled;
use crate::lookup::Lookup;
use crate::web::reply::RequestError;

const LATEST: i64 = 10;

pub(in crate::web) fn home(lookup: &Lookup) -> Result<Page, RequestError> {
    let index = lookup.index()?;
    let mut sources = index.sources()?;
    for name in &lookup.settings.sources {
        sources.entry(name.clone()).or_default();
    }
    let open_letters = sources.values().map(|source| source.open_letters).sum();
    let conflicts = index.count_unsettled(Unsettled::InConflict)?;
    let pending = index.count_unsettled(overdue(lookup))?;
    let latest = lookup.summarise(&index, index.recent_keys(LATEST)?)?;

    let content = html! {
        h1.unseen { (OVERVIEW) }
        div.tiles {
            (tile("/dead-letters", open_letters, "Open dead letters"))
            (tile("/conflicts", conflicts, "Orders in conflict"))
            (tile("/pending", pending, &format!("Pending for over {}", span(lookup.settings.pending_after))))
        }
        h2 { "Latest" }
        @if latest.is_empty() {
            p.empty { "The index has no delivery yet. On a trial system, send a sample with " (command("hookfold send SOURCE")) }
        } @else {
            (found_table(&latest))
        }
        h2 { "Sources" }
        table {
            thead { tr { th { "Source" } th { "Last delivery" } th.number { "Open dead letters" } } }
            tbody {
                @for (name, source) in &sources {
                    tr {
                        td.key { @if name.is_empty() { span.muted { "unknown" } } @else { (name) } }
                        td { @match source.received_at { Some(time) => (ago(time)), None => span.muted { "none yet" } } }
                        td.number {
                            @if source.open_letters > 0 { a href="/dead-letters" { (source.open_letters) } } @else { span.muted { "0" } }
                        }
                    }
                }
            }
        }
    };
    Ok(Page::new(OVERVIEW, content))
}

fn tile(path: &str, count: i64, label: &str) -> Markup {
    html! { a.tile.raised[count > 0] href=(path) { strong { (count) } " " (label) } }
}
