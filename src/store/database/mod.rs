//! The thread that talks to the configuration database: when it does so, and what it reports.

mod bell;
mod configuration;
mod fleet;
mod link;
mod lists;
mod merge;
#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "postgres")]
mod postgres;
mod schema;
mod shared;
mod sql;
mod sqlite;
#[cfg(feature = "postgres")]
mod tls;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::bell::Bell;
pub use self::configuration::{CACHE, Ruling, merge_with_file, restore_cache};

use self::link::{Link, Remainder};
use super::hub::Hub;
use super::queues::Queues;
use super::{DatabaseSettings, DatabaseStatus, Driver, dsn, local};
use crate::event;
use crate::text::printable;

#[cfg(any(feature = "postgres", feature = "mysql"))]
mod timeouts {
    use std::time::Duration;

    pub const CONNECT: Duration = Duration::from_secs(5);
    /// The server's own limit, a little under ours, so that it can say what went wrong.
    pub const STATEMENT: Duration = Duration::from_secs(5);
    pub const ANSWER: Duration = Duration::from_secs(6);
    /// How long a frozen node can hold up the others.
    pub const IDLE_TRANSACTION: Duration = Duration::from_secs(10);
}

/// How often shared bans are looked for where the database cannot tell of them.
const POLL: Duration = Duration::from_millis(500);
/// The same on PostgreSQL, in case the connection has died in silence.
const HEARTBEAT: Duration = Duration::from_secs(5);
/// The least time between turns in the long run, which bounds the load that a busy fleet makes.
const PACE: Duration = Duration::from_millis(50);
const TURNS_IN_A_BURST: u32 = 4;
const LOCAL_RETRY: Duration = Duration::from_secs(1);

enum Fault {
    Database(String),
    /// The state file is unavailable, which is no fault of the database's.
    Local,
}

impl From<String> for Fault {
    fn from(error: String) -> Self {
        Self::Database(error)
    }
}

impl From<local::Unavailable> for Fault {
    fn from(_: local::Unavailable) -> Self {
        Self::Local
    }
}

/// Makes the status speak of new settings at once.
pub fn show_settings(hub: &Hub, before: Option<&DatabaseSettings>, after: Option<&DatabaseSettings>) {
    let is_same = before.zip(after).is_some_and(|(before, after)| before.same_link(after));
    if !is_same {
        hub.queues().reachable = after.is_some();
    }
    let status = &mut hub.status().database;
    let Some(after) = after else { return *status = DatabaseStatus::default() };
    if !is_same {
        (status.connected, status.failure_count, status.last_error) = (false, 0, String::new());
    }
    (status.enabled, status.driver) = (true, after.driver.name());
    (status.share_bans, status.node_name) = (after.share_bans, after.node_name.clone());
}

pub fn run(hub: &Hub) {
    let mut current: Option<Link> = None;
    while !hub.is_closed() {
        let settings = hub.settings();
        let Some(database) = settings.database.clone() else {
            current = None;
            hub.bell.mark_tried();
            hub.bell.wait(Duration::MAX);
            continue;
        };
        current.take_if(|link| !link.database.same_link(&database));
        let link = current.get_or_insert_with(|| Link::new(Arc::clone(&settings), database.clone()));
        if !Arc::ptr_eq(&link.settings, &settings) {
            (link.settings, link.database, link.next_reload) = (settings, database, Instant::now());
        }

        let (started, was_connected) = (Instant::now(), link.sql.is_some());
        let mut result = link.turn(hub);
        // Servers and firewalls drop idle connections, which is no outage.
        if was_connected && link.sql.is_none() && started.elapsed() < Duration::from_millis(500) {
            result = link.turn(hub);
        }
        report(hub, link, &result);
        if !matches!(result, Ok(Remainder { to_pull: true, .. })) {
            hub.bell.mark_tried();
        }
        match result {
            Ok(Remainder { to_pull: false, to_push: false }) => rest(hub, link),
            Ok(_) => {}
            Err(fault) => back_off(hub, link, &fault),
        }
    }
}

fn report(hub: &Hub, link: &mut Link, result: &Result<Remainder, Fault>) {
    if !hub.settings().database.as_ref().is_some_and(|database| database.same_link(&link.database)) {
        return;
    }
    let outage = match result {
        Err(Fault::Database(error)) => Some(without_password(error, &link.database)),
        _ => None,
    };
    let (connected, recovered) = (outage.is_none(), outage.is_none() && link.failures > 0);
    link.failures = if connected { 0 } else { link.failures.saturating_add(1) };
    let problem = outage.or_else(|| link.rejection.clone());
    let problem = printable(problem.unwrap_or_default().as_bytes(), 2000);

    let mut status = hub.status();
    status.live = connected && link.rejection.is_none();
    status.database.failure_count = if status.live { 0 } else { status.database.failure_count + u64::from(!connected) };
    status.database.last_successful_load = link.loaded_at.or(status.database.last_successful_load);
    let was_connected = std::mem::replace(&mut status.database.connected, connected);
    let is_news = std::mem::replace(&mut status.database.last_error, problem.clone()) != problem;
    drop(status);
    if connected && !was_connected {
        event!(
            Info,
            if recovered { "database_recovered" } else { "database_connected" },
            driver = link.database.driver.name()
        );
    }
    if is_news && !problem.is_empty() {
        event!(Error, if connected { "database_row_rejected" } else { "database_unavailable" }, error = problem);
    }
    hub.queues().reachable = result.is_ok();
    if result.is_err() {
        hub.progress.notify_all();
        local::release_announcements(hub);
    }
}

/// No driver is known to quote the password, but a server may quote anything.
fn without_password(error: &str, database: &DatabaseSettings) -> String {
    let server = match database.driver {
        Driver::Sqlite => None,
        Driver::Postgres => dsn::postgres(database.dsn.expose()).ok(),
        Driver::Mysql => dsn::mysql(database.dsn.expose()).ok(),
    };
    match server.as_ref().map(|server| server.password.expose()) {
        Some(password) if !password.is_empty() => error.replace(password, "***"),
        _ => error.into(),
    }
}

/// Sleeps until there is news or something is due.
fn rest(hub: &Hub, link: &mut Link) {
    let mut due = link.next_reload;
    if let Some(fleet) = &link.fleet {
        due = due.min(Instant::now() + if link.database.driver == Driver::Postgres { HEARTBEAT } else { POLL });
        due = fleet.failures_due(hub).map_or(due, |failures| failures.min(due));
    }
    let limit = due.saturating_duration_since(Instant::now());
    link.sql.take_if(|sql| !sql.connection.wait(&hub.bell, limit));
    if link.fleet.is_some() {
        keep_pace(hub, link);
    }
}

/// Only an API call that waits for its list change may hurry the next turn.
fn keep_pace(hub: &Hub, link: &mut Link) {
    let now = Instant::now();
    link.next_turn = link.next_turn.max(now.checked_sub(PACE * TURNS_IN_A_BURST).unwrap_or(now)).min(now) + PACE;
    let awaited =
        |queues: &Queues| queues.committed >= queues.lists_awaited && queues.lists_awaited > queues.lists_pushed;
    drop(hub.wait_until(link.next_turn.saturating_duration_since(now), awaited));
}

/// Sleeps until the next attempt, or until the settings change.
fn back_off(hub: &Hub, link: &Link, fault: &Fault) {
    let DatabaseSettings { refresh_interval, max_retries, retry_delay, share_bans, .. } = link.database;
    let failed_at = Instant::now();
    while !hub.is_closed() && Arc::ptr_eq(&link.settings, &hub.settings()) {
        let has_reason_to_hurry = share_bans || hub.status().database.pending_changes > 0;
        let delay = match fault {
            Fault::Local => LOCAL_RETRY,
            _ if link.failures <= max_retries || has_reason_to_hurry => retry_delay.min(refresh_interval),
            _ => refresh_interval,
        };
        match delay.max(PACE).checked_sub(failed_at.elapsed()) {
            Some(left) => hub.bell.wait(left),
            None => return,
        }
    }
}
