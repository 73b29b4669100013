//! `/api/v1`. The search page calls it too.

use super::guard;
use super::reply::Problem;
use super::request::Request;
use crate::answers::{Entity, Freshness, Results};
use crate::lookup::{Lookup, summarise};

/// Taken before the index is read, so that the answer is at least this fresh.
fn freshness(request: &Request, lookup: &Lookup) -> Result<Freshness, Problem> {
    Ok(if request.flag("fresh")? == Some(true) {
        lookup.status.catch_up()
    } else {
        lookup.status.freshness()
    })
}

pub(super) fn search(request: &Request, lookup: &Lookup) -> Result<Results, Problem> {
    let (text, after) = (request.text("q")?, request.parsed("after", "the `next` of an earlier answer")?);
    if text.trim().is_empty() {
        return Err(Problem::BadRequest("give the text to find as `q`".to_owned()));
    }
    let (freshness, index) = (freshness(request, lookup)?, lookup.index()?);
    let (keys, next) = index.search(text, after)?;
    Ok(Results {
        results: summarise(&index, keys)?,
        next: next.map(|next| next.to_string()),
        index: freshness,
    })
}

pub(super) fn entity(request: &Request, lookup: &Lookup, key: String) -> Result<Entity, Problem> {
    let is_revealed = guard::reveal_if_asked(request, &lookup.settings, &key)?;
    let index = freshness(request, lookup)?;
    let (timeline, is_whole) = lookup.timeline(&lookup.index()?, &key)?;
    if timeline.steps.is_empty() && timeline.revisions.is_empty() {
        return Err(Problem::NotFound(format!("the index has nothing for {key}")));
    }
    let state = match request.flag("state")? {
        Some(false) => None,
        _ => lookup.state(&key, &timeline, is_revealed)?,
    };
    let state = state.map(|state| serde_json::json!(state));
    Ok(Entity { key, state, history: timeline.steps, is_whole, revisions: timeline.revisions, index })
}
