//! Deletes a user, and keeps the details of deleted users from being shown or written again.

pub(crate) mod deleted_users;
pub(crate) mod erase;
pub(crate) mod personal_details;
pub(crate) mod time_limit;
