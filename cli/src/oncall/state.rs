//! `hookfold state`: one user or order now.

use anyhow::{Result, bail};
use hookfold_operations::state;
use serde_json::Value;

use super::{KeyArgs, blame_unknown_source, connect, source_of};
use crate::output;

pub(crate) fn run(args: &KeyArgs) -> Result<()> {
    let config = args.common.config.load_or_dev()?;
    let Some(state) = state(&connect(&config)?, &args.key, &mut output::progress())? else {
        let finding = format!("{} has no state", args.key);
        blame_unknown_source(&config, source_of(&args.key), &finding)?;
        bail!("{finding}; `hookfold history` shows whether anything was delivered for it")
    };
    if args.common.json {
        return Ok(output::json(&state)?);
    }
    output::line(format!("{}  {}", args.key, state.summary()))?;
    let mut rows = Vec::new();
    flatten(String::new(), serde_json::to_value(&state)?, &mut rows);
    Ok(output::table(rows)?)
}

fn flatten(path: String, value: Value, rows: &mut Vec<[String; 2]>) {
    let dot = if path.is_empty() { "  " } else { "." };
    match value {
        Value::Null => {}
        Value::Object(fields) => {
            fields.into_iter().for_each(|(name, value)| flatten(format!("{path}{dot}{name}"), value, rows))
        }
        Value::Array(items) => {
            items.into_iter().enumerate().for_each(|(i, value)| flatten(format!("{path}[{i}]"), value, rows))
        }
        Value::String(text) => rows.push([path, text]),
        other => rows.push([path, other.to_string()]),
    }
}
