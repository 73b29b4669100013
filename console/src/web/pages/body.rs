//! One delivery's body, as it was received.

use hookfold_schemas::RawPosition;
use maud::html;

use super::layout::Page;
use super::parts::{counted, key_link};
use crate::lookup::Lookup;
use crate::web::guard;
use crate::web::reply::RequestError;
use crate::web::request::{Request, key_from};

pub(in crate::web) fn body(request: &Request, lookup: &Lookup, raw: &str) -> Result<Page, RequestError> {
    let raw = key_from(raw).ok().and_then(|raw| raw.parse::<RawPosition>().ok());
    let raw =
        raw.ok_or_else(|| RequestError::BadRequest("a delivery is named PARTITION:OFFSET".to_owned()))?;
    let title = format!("raw {raw}");
    guard::reveal(request, &lookup.settings, &title)?;
    let body = lookup.fetch(|fetcher| fetcher.body(raw))?;
    let body = body.ok_or_else(|| RequestError::NotFound(format!("Kafka has no record at {title}")))?;
    if lookup.is_deleted_user(&body.key)? {
        return Err(RequestError::Erased);
    }

    let text = String::from_utf8_lossy(&body.bytes).replace('\t', "    ");
    let content = html! {
        h1 { "The body of " (title) }
        p { (counted(body.bytes.len() as i64, "byte")) ", for " (key_link(&body.key)) }
        p.notice { "A body may hold personal details, so this view was logged." }
        pre.card { @for line in text.lines() { (line) br; } }
    };
    Ok(Page::new(&title, content))
}
