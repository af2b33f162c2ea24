//! What the store is told at start and on every reload.

use std::time::Duration;

use crate::ban::Terms;
use crate::detect::PatternSpec;
use crate::text::Secret;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub database: Option<DatabaseSettings>,
    /// The file's `ban` section, which fills a new database and rules where the database is silent.
    pub file_terms: Terms,
    pub file_patterns: Vec<PatternSpec>,
}

impl Settings {
    pub(super) fn shares_bans(&self) -> bool {
        self.database.as_ref().is_some_and(|database| database.share_bans)
    }
}

/// The `database` section, when it is enabled.
#[derive(Clone, Debug, PartialEq)]
pub struct DatabaseSettings {
    pub driver: Driver,
    pub dsn: Secret,
    pub refresh_interval: Duration,
    pub max_retries: u32,
    pub retry_delay: Duration,
    pub share_bans: bool,
    pub node_name: String,
}

impl DatabaseSettings {
    /// Whether a connection made for `other` serves these settings too.
    pub(super) fn same_link(&self, other: &Self) -> bool {
        (self.driver, &self.dsn, self.share_bans) == (other.driver, &other.dsn, other.share_bans)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    Sqlite,
    Postgres,
    Mysql,
}

impl Driver {
    /// The value of `database.driver`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sqlite => "sqlite3",
            Self::Postgres => "postgres",
            Self::Mysql => "mysql",
        }
    }

    /// The cargo feature that this driver needs and this build lacks.
    pub fn missing_feature(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => None,
            Self::Postgres => (!cfg!(feature = "postgres")).then_some("postgres"),
            Self::Mysql => (!cfg!(feature = "mysql")).then_some("mysql"),
        }
    }
}
