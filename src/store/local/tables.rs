//! Reads and writes the state file's bans, lists, logins and notes.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Connection, OptionalExtension, Params, Result, Row, ToSql, params};

use crate::address::Network;
use crate::ban::{Ban, Cause, List, ListEntry, Login, Origin};
use crate::store::{Lifted, StoredBan, Update};
use crate::time::Timestamp;

const BAN_COLUMNS: &str = "network, expires_at, seconds, step, origin, pattern, node";
/// Distinct pattern and node names that share their text.
const NAME_LIMIT: usize = 4096;

impl ToSql for Network {
    fn to_sql(&self, to: Assign) -> Result<()> {
        self.to_string().to_sql(to)
    }
}

impl FromSql for Network {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_str()?.parse().map_err(|problem: String| FromSqlError::Other(problem.into()))
    }
}

impl ToSql for Timestamp {
    fn to_sql(&self, to: Assign) -> Result<()> {
        self.0.to_sql(to)
    }
}

impl FromSql for Timestamp {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(Self)
    }
}

/// An origin that a later release added is read as the ordinary one.
pub fn origin_named(name: &str) -> Origin {
    Origin::ALL.into_iter().find(|origin| origin.name() == name).unwrap_or(Origin::Failures)
}

pub fn cause_to_json(cause: &Cause) -> String {
    serde_json::to_string(cause).unwrap_or_default()
}

pub fn cause_from_json(json: &str) -> Cause {
    serde_json::from_str(json).unwrap_or_default()
}

/// Hands out one shared copy of each name.
#[derive(Default)]
pub struct Names {
    known: HashSet<Arc<str>>,
    /// Neighbouring rows mostly have the same pattern and node, which saves the hashing.
    recent: [Arc<str>; 2],
}

impl Names {
    pub fn share(&mut self, name: &str) -> Arc<str> {
        if let Some(recent) = self.recent.iter().find(|recent| ***recent == *name) {
            return Arc::clone(recent);
        }
        let shared = self.known.get(name).cloned().unwrap_or_else(|| name.into());
        if self.known.len() < NAME_LIMIT {
            self.known.insert(Arc::clone(&shared));
        }
        self.recent.rotate_right(1);
        self.recent[0] = Arc::clone(&shared);
        shared
    }
}

/// The state file's tables, usually inside a transaction.
#[derive(Clone, Copy)]
pub struct Tables<'a>(pub &'a Connection);

impl Tables<'_> {
    pub(super) fn run(self, sql: &str, values: impl Params) -> Result<usize> {
        self.0.prepare_cached(sql)?.execute(values)
    }

    pub(super) fn one<T: FromSql>(self, sql: &str, values: impl Params) -> Result<Option<T>> {
        self.0.prepare_cached(sql)?.query_row(values, |row| row.get(0)).optional()
    }

    pub(super) fn each(self, sql: &str, values: impl Params, mut visit: impl FnMut(&Row) -> Result<()>) -> Result<()> {
        let mut statement = self.0.prepare_cached(sql)?;
        let mut rows = statement.query(values)?;
        while let Some(row) = rows.next()? {
            visit(row)?;
        }
        Ok(())
    }

    pub fn note(self, name: &str) -> Result<Option<String>> {
        self.one("SELECT value FROM notes WHERE name = ?", [name])
    }

    pub fn set_note(self, name: &str, value: &str) -> Result<()> {
        self.run("INSERT OR REPLACE INTO notes VALUES (?, ?)", [name, value]).map(drop)
    }

    pub fn ban(self, network: Network) -> Result<Option<StoredBan>> {
        const QUERY: &str = "SELECT network, expires_at, seconds, step, origin, pattern, node, json,
            lifted_at, lifted_by, lifted_reason FROM bans LEFT JOIN causes ON id = cause_id WHERE network = ?";
        let read = |row: &Row| {
            let lifted = match row.get(8)? {
                Some(at) => Some(Lifted { at, by: row.get(9)?, reason: row.get(10)? }),
                None => None,
            };
            let cause = row.get_ref(7)?.as_str().map(cause_from_json).unwrap_or_default();
            Ok(StoredBan { ban: read_ban(row, |name| name.into())?, cause, lifted })
        };
        self.0.prepare_cached(QUERY)?.query_row([network], read).optional()
    }

    /// When the network's latest ban ends, or was lifted.
    pub fn ban_end(self, network: Network) -> Result<Option<Timestamp>> {
        self.one("SELECT coalesce(lifted_at, expires_at) FROM bans WHERE network = ?", [network])
    }

    /// Replaces the network's record. A `cause` of `None` keeps the stored one.
    pub fn put_ban(self, ban: &Ban, cause: Option<&Cause>) -> Result<()> {
        let network = ban.network.to_string();
        let mut cause_id: Option<i64> = self.one("SELECT cause_id FROM bans WHERE network = ?", [&network])?.flatten();
        if let Some(cause) = cause {
            if let Some(replaced) = cause_id {
                self.run("DELETE FROM causes WHERE id = ?", [replaced])?;
            }
            self.run("INSERT INTO causes (json) VALUES (?)", [cause_to_json(cause)])?;
            cause_id = Some(self.0.last_insert_rowid());
        }
        let seconds = i64::try_from(ban.duration.as_secs()).unwrap_or(i64::MAX);
        // A replacement does not fire the trigger that deletes the cause.
        self.run(
            "INSERT OR REPLACE INTO bans VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL, NULL, NULL)",
            params![network, ban.expires_at, seconds, ban.step, ban.origin.name(), ban.pattern, ban.node, cause_id],
        )
        .map(drop)
    }

    pub fn lift(self, network: Network, lifted: &Lifted) -> Result<()> {
        const LIFT: &str =
            "UPDATE bans SET lifted_at = ?, lifted_by = ?, lifted_reason = ? WHERE network = ? AND lifted_at IS NULL";
        self.run(LIFT, params![lifted.at, lifted.by, lifted.reason, network]).map(drop)
    }

    /// Lifts the bans that had started by `started_by` and were in force at `lifted.at`.
    pub fn purge(self, started_by: Timestamp, lifted: &Lifted) -> Result<()> {
        const PURGE: &str = "UPDATE bans SET lifted_at = ?1, lifted_by = ?2, lifted_reason = ?3
            WHERE lifted_at IS NULL AND expires_at > ?1 AND expires_at - seconds * 1000 <= ?4";
        self.run(PURGE, params![lifted.at, lifted.by, lifted.reason, started_by]).map(drop)
    }

    pub fn entry(self, list: List, network: Network) -> Result<Option<ListEntry>> {
        const QUERY: &str = "SELECT network, reason, created_at, created_by FROM lists WHERE list = ? AND network = ?";
        self.0.prepare_cached(QUERY)?.query_row(params![list.name(), network], read_entry).optional()
    }

    pub fn each_entry(self, list: List, mut visit: impl FnMut(ListEntry)) -> Result<()> {
        const QUERY: &str = "SELECT network, reason, created_at, created_by FROM lists WHERE list = ?";
        self.each(QUERY, [list.name()], |row| read_entry(row).map(&mut visit))
    }

    pub fn put_entry(self, list: List, entry: &ListEntry) -> Result<()> {
        let values = params![list.name(), entry.network, entry.reason, entry.created_at, entry.created_by];
        self.run("INSERT OR REPLACE INTO lists VALUES (?, ?, ?, ?, ?)", values).map(drop)
    }

    pub fn remove_entry(self, list: List, network: Network) -> Result<()> {
        self.run("DELETE FROM lists WHERE list = ? AND network = ?", params![list.name(), network]).map(drop)
    }

    pub(super) fn put_login(self, login: &Login) -> Result<()> {
        let values = params![login.network, login.account.cast_signed(), login.at];
        self.run("INSERT OR REPLACE INTO logins VALUES (?, ?, ?)", values).map(drop)
    }

    /// Streams the lists, the logins, and the bans that ended after `horizon` or have yet to.
    pub(super) fn restore(self, horizon: Timestamp, restore: &mut dyn FnMut(Update)) -> Result<()> {
        for list in List::ALL {
            self.each_entry(list, |entry| restore(Update::ListAdd(list, entry)))?;
        }
        self.each("SELECT network, account, at FROM logins", [], |row| {
            let account = row.get::<_, i64>(1)?.cast_unsigned();
            restore(Update::Login(Login { network: row.get(0)?, account, at: row.get(2)? }));
            Ok(())
        })?;
        let mut names = Names::default();
        let query = format!("SELECT {BAN_COLUMNS} FROM bans WHERE expires_at > ? AND lifted_at IS NULL");
        self.each(&query, [horizon], |row| read_ban(row, |name| names.share(name)).map(|ban| restore(Update::Ban(ban))))
    }

    pub(super) fn each_lifted(self, mut visit: impl FnMut(Network)) -> Result<()> {
        self.each("SELECT network FROM bans WHERE lifted_at IS NOT NULL", [], |row| row.get(0).map(&mut visit))
    }
}

fn read_ban(row: &Row, mut share: impl FnMut(&str) -> Arc<str>) -> Result<Ban> {
    Ok(Ban {
        network: row.get(0)?,
        expires_at: row.get(1)?,
        duration: Duration::from_secs(row.get::<_, i64>(2)?.unsigned_abs()),
        step: row.get(3)?,
        origin: origin_named(row.get_ref(4)?.as_str()?),
        pattern: share(row.get_ref(5)?.as_str()?),
        node: share(row.get_ref(6)?.as_str()?),
    })
}

fn read_entry(row: &Row) -> Result<ListEntry> {
    Ok(ListEntry { network: row.get(0)?, reason: row.get(1)?, created_at: row.get(2)?, created_by: row.get(3)? })
}
