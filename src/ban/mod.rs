//! Counts failures, makes bans and gives verdicts. No I/O; time is an argument.

mod policy;
mod record;
mod rules;
mod trie;

pub use policy::{Policy, Slow, Spread, StalePassword, Terms};
pub use record::{Ban, Cause, List, ListEntry, Login, Origin, SharedFailure};
pub use rules::{Rules, UrlMode, UrlRule};
pub use trie::Trie;
