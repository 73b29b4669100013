//! The open dead letters: their groups, and the letters of one group.

use hookfold_operations::replay_command;
use hookfold_schemas::Reason;
use maud::{Markup, html};

use super::layout::{DEAD_LETTERS, Page};
use super::parts::{PageNumber, address, ago, command, counted, key_link, prose};
use crate::answers::PAGE;
use crate::index::{Group, GroupId, OpenLetter};
use crate::lookup::Lookup;
use crate::web::reply::RequestError;
use crate::web::request::Request;

const PATH: &str = "/dead-letters";

pub(in crate::web) fn dead_letters(request: &Request, lookup: &Lookup) -> Result<Page, RequestError> {
    let content = match request.parsed("reason", "a dead letter's reason")? {
        None => groups(&lookup.index()?.letter_groups()?),
        Some(reason) => {
            let [source, field] = [request.text("source")?, request.text("field")?].map(str::to_owned);
            let id = GroupId { source, reason, field };
            let page = PageNumber::of(request)?;
            group(&id, &lookup.index()?.letters(&id, page.skipped())?, &page)
        }
    };
    Ok(Page::new(DEAD_LETTERS, content))
}

fn groups(groups: &[Group]) -> Markup {
    html! {
        h1 { "Open dead letters" }
        @if groups.is_empty() {
            p.empty { "None is open. Every delivery was understood, or has been replayed or dismissed." }
        } @else {
            p.muted { "These deliveries are safe in Kafka, but did not become events." }
        }
        @for Group { id, count, latest } in groups {
            section.card {
                h2 { (heading(id)) }
                p { (remedy(id.reason)) }
                ul.letters { (letter(id, latest)) }
                @if *count > 1 {
                    p { a href=(address(PATH, &query(id))) { "All " (counted(*count, "letter")) " of this kind" } }
                }
            }
        }
    }
}

fn group(id: &GroupId, letters: &[OpenLetter], page: &PageNumber) -> Markup {
    html! {
        h1 { (heading(id)) }
        @if letters.is_empty() {
            p.empty { "No more of these are open. " a href=(PATH) { "See the other kinds." } }
        } @else {
            p { (remedy(id.reason)) }
            @if hookfold_providers::is_source_name(&id.source) {
                p {
                    "To replay every letter of this source and reason: "
                    (command(&format!("hookfold dead-letters replay --source {} --reason {}", id.source, id.reason)))
                }
            }
            ul.letters.card { @for it in letters.iter().take(PAGE) { (letter(id, it)) } }
        }
        (page.links(PATH, &query(id), letters.len()))
    }
}

fn query(id: &GroupId) -> [(&str, &str); 3] {
    [("source", &id.source), ("reason", id.reason.as_str()), ("field", &id.field)]
}

fn heading(id: &GroupId) -> Markup {
    html! {
        (id.source) " " span.badge.bad { (id.reason) }
        @if !id.field.is_empty() { " " code { (id.field) } }
    }
}

fn letter(id: &GroupId, letter: &OpenLetter) -> Markup {
    html! {
        li {
            p { (key_link(&letter.key)) " " span.muted { (ago(letter.received_at)) } }
            p { (prose(&letter.message)) }
            (command(&replay_command(letter.name, id.reason)))
        }
    }
}

fn remedy(reason: Reason) -> &'static str {
    match reason {
        Reason::Malformed => {
            "A required value cannot be read. Ask the provider, or fix its definition and replay."
        }
        Reason::Unsupported => {
            "Its type, status or provider is not known. Add a rule or upgrade hookfold, and replay."
        }
        Reason::Conflict => {
            "It contradicts an earlier delivery, which still counts. Ask the provider which is right."
        }
        Reason::Misplaced => {
            "It is on the wrong partition. Make kafka.partitions the same everywhere, and replay."
        }
        _ => "It would exceed a size limit. Handle it by hand, and dismiss it.",
    }
}
