//! The `rules` section: which URLs are refused or let through, and which requests are counted.

use std::ops::RangeInclusive;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UrlMode {
    Allow,
    Block,
    /// Refuses the request and bans the client.
    Ban,
}

#[derive(Clone, Debug)]
pub struct UrlRule {
    pub regex: regex::bytes::Regex,
    pub mode: UrlMode,
}

#[derive(Clone, Debug)]
pub struct Rules {
    pub bantime: Duration,
    pub findtime: Duration,
    /// This many counted requests pass within `findtime`, and the next one bans.
    pub maxretry: u32,
    pub urls: Vec<UrlRule>,
    /// When not empty, only responses with these codes are counted.
    pub statuses: Vec<RangeInclusive<u16>>,
}
