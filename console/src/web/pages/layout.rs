//! What every page has around its own content.

use maud::{DOCTYPE, Markup, html};

use super::parts::{ago, moment, prose};
use crate::answers::{Freshness, MAX_TEXT_BYTES};
use crate::web::reply::RequestError;

pub(super) const OVERVIEW: &str = "Overview";
pub(super) const DEAD_LETTERS: &str = "Dead letters";
pub(super) const CONFLICTS: &str = "Conflicts";
pub(super) const PENDING: &str = "Pending";
const SECTIONS: [(&str, &str); 4] =
    [(OVERVIEW, "/"), (DEAD_LETTERS, "/dead-letters"), (CONFLICTS, "/conflicts"), (PENDING, "/pending")];

pub(in crate::web) struct Page {
    title: String,
    /// What the search box holds.
    query: String,
    content: Markup,
}

impl Page {
    pub(super) fn new(title: &str, content: Markup) -> Self {
        Self { title: title.to_owned(), query: String::new(), content }
    }

    pub(super) fn found_by(self, query: &str) -> Self {
        Self { query: query.to_owned(), ..self }
    }

    pub(in crate::web) fn render(self, index: &Freshness) -> Markup {
        html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title) " · hookfold" }
                    link rel="stylesheet" href="/console.css";
                    link rel="icon" href="/icon.svg";
                }
                body {
                    a.skip href="#content" { "Skip to the content" }
                    (self.header(index))
                    main #content tabindex="-1" {
                        @if let Some(warning) = index.warning() {
                            p.notice.warn role="status" { (warning) }
                        }
                        @if let Some(time) = index.kept_since {
                            p.muted.small { "This console knows only what was delivered since " (moment(time)) ", and older open dead letters." }
                        }
                        (self.content)
                    }
                    footer {
                        @if let Some(time) = index.complete_at { "Up to date as of " (ago(time)) ". " }
                        "Times are in UTC."
                    }
                }
            }
        }
    }

    fn header(&self, index: &Freshness) -> Markup {
        html! {
            header {
                a.brand href="/" { img src="/icon.svg" alt=""; "hookfold" }
                span.prefix title="kafka.prefix" { (index.prefix) }
                nav aria-label="Sections" {
                    @for (name, path) in SECTIONS {
                        a href=(path) aria-current=[(name == self.title).then_some("page")] { (name) }
                    }
                }
                form role="search" action="/" {
                    input type="search" name="q" value=(self.query) maxlength=(MAX_TEXT_BYTES) required
                        aria-label="Order or user id, reference, customer, address or hash"
                        placeholder="Order id, reference, customer, hash…"
                        autofocus[self.title == OVERVIEW] autocomplete="off" autocapitalize="off" spellcheck="false";
                    button { "Find" }
                }
            }
        }
    }
}

pub(in crate::web) fn failure(problem: &RequestError, index: &Freshness) -> Markup {
    let title = match problem {
        RequestError::NotFound(_) => "Not found",
        RequestError::PersonalDetailsDisabled | RequestError::Erased => "Not shown here",
        RequestError::BadRequest(_) => "That cannot be looked up",
        _ => "The look-up failed",
    };
    let content = html! {
        h1 { (title) }
        p.empty.sentence { (prose(&problem.to_string())) "." }
        p { a href="/" { "Back to the overview" } }
    };
    Page::new(title, content).render(index)
}
