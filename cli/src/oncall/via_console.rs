//! Look-ups through the console. If the caller must scan the topics instead, each says why and returns `None`.

use hookfold_console::{Client, ClientError, Entity, Freshness};
use hookfold_operations::SearchResult;

use super::connect;
use crate::config::Config;
use crate::output;

/// `is_found` says whether the entity has what the caller wants.
pub(super) fn entity(config: &Config, key: &str, is_found: fn(&Entity) -> bool) -> Option<Entity> {
    ask(config, |client| {
        let entity = client.entity(key)?;
        Ok((entity.index.clone(), is_found(&entity), entity))
    })
}

/// Returns at most `limit` keys.
pub(super) fn search(config: &Config, text: &str, limit: usize) -> Option<Vec<SearchResult>> {
    ask(config, |client| {
        let first = client.search(text, None)?;
        let mut found = first.results;
        let mut next = first.next;
        while let Some(after) = next.filter(|_| found.len() < limit) {
            let page = client.search(text, Some(&after))?;
            next = page.next.filter(|_| !page.results.is_empty());
            found.extend(page.results);
        }
        found.truncate(limit);
        // Retention may have removed a key's state and left a later retry.
        let has_all_of = |found: &SearchResult| found.state.is_some() || first.index.kept_since.is_none();
        let is_found = !found.is_empty() && found.iter().all(has_all_of);
        if !first.is_whole {
            output::notice("So many records have this reference that the console looked only at the latest");
        }
        if let Some(since) = first.index.kept_since.filter(|_| is_found) {
            output::notice(&format!(
                "The console has nothing from before {since}, so there may be older keys"
            ));
        }
        Ok((first.index, is_found, found))
    })
}

pub(super) fn scan_instead<T>(why: &str) -> Option<T> {
    output::notice(&format!("{why}; reading the topics instead"));
    None
}

/// `question` gives what the index covers, whether it found anything, and the answer.
fn ask<T>(
    config: &Config,
    question: impl FnOnce(&Client) -> Result<(Freshness, bool, T), ClientError>,
) -> Option<T> {
    let client = match config.console_client() {
        Ok(client) => client?,
        Err(error) => return scan_instead(&format!("{error:#}")),
    };
    let (index, is_found, answer) = match question(&client) {
        Ok(answered) => answered,
        Err(error) => return scan_instead(&format!("The console at {} {error}", client.url())),
    };
    if index.prefix != config.prefix() {
        return scan_instead(&format!(
            "The console at {} follows the prefix {:?}",
            client.url(),
            index.prefix
        ));
    }
    // An empty answer can be trusted only if the index has everything.
    match (index.warning(), index.kept_since) {
        (Some(warning), _) if is_found => output::notice(&warning),
        (Some(warning), _) => return scan_instead(&warning),
        (None, Some(since)) if !is_found => {
            return scan_instead(&format!("The console has nothing from before {since}"));
        }
        (None, None) if !is_found && !is_of_this_cluster(config, &index) => {
            return scan_instead(&format!("The console at {} may follow another cluster", client.url()));
        }
        (None, _) => {}
    }
    Some(answer)
}

fn is_of_this_cluster(config: &Config, index: &Freshness) -> bool {
    connect(config).is_ok_and(|cluster| cluster.raw_topic_id().is_ok_and(|id| id == index.raw_topic_id))
}
