//! Reads hookfold's types out of SQLite's.

use std::str::FromStr;

use hookfold_schemas::Timestamp;
use rusqlite::types::Type;
use rusqlite::{Error, Result, Row};
use serde::de::DeserializeOwned;

pub(super) fn time(row: &Row, column: usize) -> Result<Timestamp> {
    row.get(column).map(Timestamp)
}

pub(super) fn optional_time(row: &Row, column: usize) -> Result<Option<Timestamp>> {
    Ok(row.get::<_, Option<i64>>(column)?.map(Timestamp))
}

pub(super) fn parsed<T: FromStr>(row: &Row, column: usize) -> Result<T> {
    row.get::<_, String>(column)?.parse().map_err(|_| damaged(column, Type::Text))
}

pub(super) fn decoded<T: DeserializeOwned>(row: &Row, column: usize) -> Result<T> {
    postcard::from_bytes(row.get_ref(column)?.as_blob()?).map_err(|_| damaged(column, Type::Blob))
}

pub(super) fn damaged(column: usize, kind: Type) -> Error {
    Error::FromSqlConversionFailure(column, kind, "it is not what was stored".into())
}
