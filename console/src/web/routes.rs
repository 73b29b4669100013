//! Which path gets which answer.

use http::StatusCode;

use super::reply::{self, Reply, RequestError};
use super::request::{Request, key_from};
use super::{api, pages};
use crate::answers::{ErrorBody, Freshness};
use crate::lookup::Lookup;

pub(super) fn answer(request: &Request, lookup: &Lookup) -> Reply {
    // Take the freshness before reading the index, so that the answer is at least this fresh.
    let is_fresh = matches!(request.flag("fresh"), Ok(Some(true)));
    let freshness = if is_fresh { lookup.status.catch_up() } else { lookup.status.freshness() };
    request.flag("fresh").and_then(|_| route(request, lookup, &freshness)).unwrap_or_else(|problem| {
        if let RequestError::Failed(error) = &problem {
            tracing::warn!(%error, "a look-up failed");
            if error.needs_new_index() {
                lookup.status.report_damage(error.to_string());
            }
        }
        failure(request, &problem, Some(freshness))
    })
}

/// Reveals nothing about the system, because the request may not have been authorised.
pub(super) fn refuse(request: &Request, problem: &RequestError) -> Reply {
    if request.is_for_api() {
        return failure(request, problem, None);
    }
    reply::reply(problem.status(), "text/plain; charset=utf-8", format!("{problem}\n"))
}

fn failure(request: &Request, problem: &RequestError, index: Option<Freshness>) -> Reply {
    match index {
        Some(index) if !request.is_for_api() => {
            reply::page(problem.status(), pages::failure(problem, &index))
        }
        index => reply::json(problem.status(), &ErrorBody { error: problem.to_string(), index }),
    }
}

fn route(request: &Request, lookup: &Lookup, freshness: &Freshness) -> Result<Reply, RequestError> {
    let asset = |kind, text: &'static str| Ok(reply::reply(StatusCode::OK, kind, text));
    let path = request.path();
    if let Some(key) = path.strip_prefix("/api/v1/entities/") {
        return Ok(reply::json(StatusCode::OK, &api::entity(request, lookup, freshness, key_from(key)?)?));
    }
    let page = match (path, path.strip_prefix('/').and_then(|path| path.split_once('/'))) {
        ("/api/v1/search", _) => {
            return Ok(reply::json(StatusCode::OK, &api::search(request, lookup, freshness)?));
        }
        ("/console.css", _) => {
            return asset("text/css; charset=utf-8", include_str!("../../assets/console.css"));
        }
        ("/icon.svg", _) => return asset("image/svg+xml", include_str!("../../assets/icon.svg")),
        ("/", _) if request.text("q")?.trim().is_empty() => pages::home(lookup)?,
        ("/", _) => pages::search(request, lookup, freshness)?,
        ("/dead-letters", _) => pages::dead_letters(request, lookup)?,
        ("/conflicts", _) => pages::conflicts(request, lookup)?,
        ("/pending", _) => pages::pending(request, lookup)?,
        (_, Some(("entities", key))) => pages::entity(request, lookup, &key_from(key)?)?,
        (_, Some(("deliveries", raw))) => pages::body(request, lookup, raw)?,
        _ if request.is_for_api() => {
            return Err(RequestError::NotFound(
                "the routes are /api/v1/search?q=TEXT and /api/v1/entities/KEY".to_owned(),
            ));
        }
        _ => return Err(RequestError::NotFound("there is no such page".to_owned())),
    };
    Ok(reply::page(StatusCode::OK, page.render(freshness)))
}
