//! Reads the reply of `GET /api/status`, with all times on the daemon's own clock.
//!
//! After an upgrade the running daemon may be older than this command, so a missing field is no error.

use std::ops::Index;
use std::time::Duration;

use serde_json::Value;

use crate::time::{Span, Timestamp};

/// A source or a proxy that has been silent for longer has probably stopped, and an older sign is stale.
pub const A_LONG_TIME: Duration = Duration::from_secs(24 * 3600);

pub struct Status(pub Value);

impl Status {
    pub fn uptime(&self) -> Span {
        Span(Duration::from_secs(number(&self["uptime_seconds"])))
    }

    /// How long ago `time` was; `None` for never.
    pub fn age(&self, time: &Value) -> Option<Span> {
        Some(Span(timestamp(&self["now"])?.since(timestamp(time)?)))
    }

    /// The count and the age of one of the daemon's `warnings`, unless it is stale.
    pub fn recent_sign(&self, name: &str) -> Option<(u64, Span)> {
        let sign = &self["warnings"][name];
        Some((number(&sign["count"]), self.age(&sign["last_at"]).filter(|age| age.0 <= A_LONG_TIME)?))
    }

    /// When the configuration in force was read, to within two seconds.
    pub fn configured_at(&self) -> Option<Timestamp> {
        timestamp(&self["last_reload"]["at"]).or_else(|| Some(timestamp(&self["now"])? - self.uptime().0))
    }
}

impl Index<&str> for Status {
    type Output = Value;

    fn index(&self, field: &str) -> &Value {
        &self.0[field]
    }
}

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or(0)
}

fn timestamp(value: &Value) -> Option<Timestamp> {
    Some(Timestamp::from_seconds(value.as_str()?.parse::<jiff::Timestamp>().ok()?.as_second()))
}
