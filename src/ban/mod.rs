//! Counts failures, makes bans and gives verdicts. No I/O; time is an argument.

mod engine;
mod evidence;
mod logins;
mod policy;
mod record;
mod rules;
mod table;
mod tracked;
mod trie;
mod url;
mod window;

pub use engine::{
    Cleanup, Counted, Denial, Engine, Event, Explanation, LOCALHOST, Listed, Settings, Standing, Stats, Unbanned,
    Verdict,
};
pub use policy::{Policy, Slow, Spread, StalePassword, Terms};
pub use record::{Ban, Cause, List, ListEntry, Login, Origin, SharedFailure};
pub use rules::{Rules, UrlMode, UrlRule};
pub use trie::Trie;
pub use url::Target;
