//! The state file: every use of it, and recovery when it is locked, full, deleted or corrupt.
//!
//! Memory holds the truth. When the file is lost, a new one is begun and the loop asked to fill it.

mod announce;
mod apply;
mod file;
mod outbox;
mod prune;
mod tables;
mod thread;

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, Transaction, TransactionBehavior};

pub use self::apply::Order;
pub use self::outbox::{BanChange, FLEET_POSITION, LIST_SOURCE, ListAction, ListChange, Page};
pub use self::prune::{LONG_RETENTION, retention};
pub use self::tables::{Names, Tables, cause_from_json, cause_to_json, origin_named};
pub use self::thread::{FULL_BATCH, run};

use self::announce::Announcements;
use self::file::{Condition, Directory, StateFile, Trouble};
use super::database::{self, CACHE};
use super::hub::Hub;
use super::queues::{Batch, RECORD_LIMIT, UPDATE_LIMIT};
use super::{Change, StoredBan, Update};
use crate::address::Network;
use crate::event;
use crate::sync::lock;
use crate::time::Timestamp;

pub struct Local {
    directory: Directory,
    file: Option<StateFile>,
    /// Changes that were taken from the queue, and stay here until they are on disk.
    batch: Batch,
    /// The start could not read the file properly, so the loop has yet to get what it holds.
    unread: bool,
    /// Why the file must be set aside before it is opened again.
    condemned: Option<&'static str>,
    /// Whether the file may hold a position in the shared bans.
    in_fleet: bool,
    order: Order,
    announcements: Announcements,
    closed: bool,
}

/// The state file cannot be used just now. The log and the status say why.
#[derive(Debug)]
pub struct Unavailable;

/// One transaction on the state file, which has all the loop's changes so far.
pub struct Exchange<'a> {
    pub tables: Tables<'a>,
    pub order: &'a mut Order,
    /// Sent to the loop once the transaction is committed.
    pub updates: Vec<Update>,
}

impl Local {
    pub fn claim(state_dir: &Path) -> Result<Self, String> {
        Ok(Self {
            directory: Directory::claim(state_dir)?,
            file: None,
            batch: Batch::default(),
            unread: false,
            condemned: None,
            in_fleet: true,
            order: Order::default(),
            announcements: Announcements::default(),
            closed: false,
        })
    }

    /// Makes sure that a sound file is open.
    fn open(&mut self, hub: &Hub) -> Result<(), Trouble> {
        if self.closed {
            return Err(Trouble::Passing("the daemon is stopping".into()));
        }
        match self.file.as_ref().map(|file| file.condition(&self.directory)) {
            Some(Condition::Sound) => return Ok(()),
            Some(Condition::LogGone) => self.file.take().into_iter().for_each(StateFile::close),
            Some(Condition::Gone) => self.condemn("replaced", "it was deleted or replaced"),
            Some(Condition::Overwritten) => self.condemn("corrupt", "it was overwritten"),
            None => {}
        }
        self.directory.reclaim()?;
        if let Some(label) = self.condemned {
            if let Some(kept) = self.directory.set_aside(label)? {
                event!(Warn, "state_set_aside", kept_as = kept.display());
            }
            (self.condemned, self.unread) = (None, false);
            hub.queues().resave_due = true;
            hub.status().local.recoveries += 1;
            hub.bell.ring();
        }
        self.file = Some(StateFile::open(&self.directory)?);
        Ok(())
    }

    fn condemn(&mut self, label: &'static str, problem: &str) {
        event!(Error, "state_lost", path = self.directory.state_file().display(), problem = problem);
        (self.file, self.condemned) = (None, Some(label));
    }

    /// Runs `work` on a sound file, beginning a new one if it turns out corrupt.
    fn attempt<T>(&mut self, hub: &Hub, mut work: impl FnMut(&mut Self) -> Result<T, Trouble>) -> Result<T, Trouble> {
        match self.open(hub).and_then(|()| work(self)) {
            Err(Trouble::Corrupt(problem)) => {
                self.condemn("corrupt", &problem);
                self.open(hub).and_then(|()| work(self))
            }
            result => result,
        }
    }

    fn describe(&self, trouble: &Trouble) -> String {
        format!("cannot use the state file {}: {trouble}", self.directory.state_file().display())
    }

    fn report(&self, hub: &Hub, trouble: Option<&Trouble>) {
        let error = trouble.map(|trouble| self.describe(trouble)).unwrap_or_default();
        let status = &mut hub.status().local;
        if error.is_empty() && !status.last_error.is_empty() {
            event!(Info, "state_recovered");
        } else if error != status.last_error {
            event!(Error, "state_unavailable", error = error);
        }
        (status.healthy, status.last_error) = (error.is_empty(), error);
    }

    /// Writes the queued changes, and then what `work` does, in one transaction.
    fn write<T>(
        &mut self,
        hub: &Hub,
        mut work: impl FnMut(&mut Exchange) -> rusqlite::Result<T>,
    ) -> Result<(T, Vec<Update>), Unavailable> {
        let known = self.batch.changes.len();
        hub.queues().take(&mut self.batch);
        let mut overdue = Vec::new();
        for queued in self.batch.changes.iter().skip(known) {
            if let Change::Ban { ban, cause, announce: true } = &queued.change {
                overdue.extend(self.announcements.hold(ban.clone(), cause.clone().unwrap_or_default()));
            }
        }
        let settings = hub.settings();
        let sharing = settings.shares_bans();
        let result = self.attempt(hub, |local| {
            let connection = connection(&local.file)?;
            // What comes from the database can be fetched again, and need not wait for the disk.
            let durable = !local.batch.changes.is_empty();
            connection.execute_batch(if durable {
                "PRAGMA synchronous = FULL"
            } else {
                "PRAGMA synchronous = NORMAL"
            })?;
            let transaction = Transaction::new_unchecked(connection, TransactionBehavior::Immediate)?;
            let tables = Tables(connection);
            if local.in_fleet && !sharing {
                tables.leave_fleet()?;
            }
            apply::apply(tables, &local.batch.changes, &settings, &mut local.order)?;
            let mut exchange = Exchange { tables, order: &mut local.order, updates: Vec::new() };
            let value = work(&mut exchange)?;
            prune::shorten_old_causes(tables)?;
            let pending = if settings.database.is_some() { tables.outbox_length(sharing)? } else { 0 };
            transaction.commit()?;
            Ok((value, exchange.updates, pending))
        });
        self.report(hub, result.as_ref().err());
        hub.status().local.writes.count(result.is_ok());
        let unasked = result.is_err() || !sharing || !hub.is_reachable();
        overdue.extend(self.announcements.release(unasked));
        hub.send(0, overdue);
        let Ok((value, updates, pending)) = result else {
            hub.work.notify_one();
            return Err(Unavailable);
        };
        self.in_fleet = sharing;
        hub.status().database.pending_changes = pending;
        self.finish_batch(hub, pending > 0);
        Ok((value, updates))
    }

    fn finish_batch(&mut self, hub: &Hub, has_outbox: bool) {
        let written = std::mem::take(&mut self.batch.changes);
        let mut queues = hub.queues();
        queues.committed = self.batch.serial;
        queues.backlog -= std::mem::take(&mut self.batch.records);
        let resave = queues.resave_due && queues.backlog < RECORD_LIMIT / 4;
        queues.resave_due &= !resave;
        drop(queues);
        hub.progress.notify_all();
        if has_outbox && !written.is_empty() {
            hub.bell.ring();
        }
        if resave {
            event!(Warn, "state_resave", reason = "the state file missed some changes");
            hub.tell(Update::ResaveNeeded);
        }
    }

    /// Gives the loop what the start could not read.
    fn read_late(&mut self, hub: &Hub) {
        let known = self.batch.serial;
        let mut updates = Vec::new();
        let mut send = |update| {
            updates.push(update);
            if updates.len() >= UPDATE_LIMIT {
                hub.send(known, updates.drain(..));
            }
        };
        let result = self.attempt(hub, |local| {
            let tables = Tables(connection(&local.file)?);
            tables.each_lifted(|network| send(Update::Lift(network)))?;
            Ok(tables.restore(Timestamp::now() - max_memory_ttl(hub), &mut send)?)
        });
        hub.send(known, updates);
        self.unread = result.is_err();
    }
}

fn connection(file: &Option<StateFile>) -> Result<&Connection, Trouble> {
    file.as_ref().map(|file| &file.connection).ok_or_else(|| Trouble::Passing("it is not open".into()))
}

pub fn max_memory_ttl(hub: &Hub) -> Duration {
    let from_file = hub.settings().file_terms.max_memory_ttl;
    hub.status().max_memory_ttl.unwrap_or(from_file)
}

/// Loads everything. Only what waiting cannot mend is an error.
pub fn start(hub: &Hub, now: Timestamp, restore: &mut dyn FnMut(Update)) -> Result<(), String> {
    let mut load = |connection: &Connection| {
        let tables = Tables(connection);
        if let Some(overrides) = tables.note(CACHE)?.and_then(|cache| database::restore_cache(hub, &cache)) {
            restore(overrides);
        }
        Ok(tables.restore(now - max_memory_ttl(hub), restore)?)
    };
    let mut local = lock(&hub.local);
    let mut result = local.attempt(hub, |local| load(connection(&local.file)?));
    if let Err(Trouble::Passing(_)) = result {
        (local.file, local.unread) = (None, true);
        let peeked = StateFile::peek(&local.directory).and_then(|found| found.as_ref().map_or(Ok(()), &mut load));
        if let Err(Trouble::Newer(_)) = peeked {
            result = peeked;
        }
    }
    match &result {
        Err(trouble @ (Trouble::Newer(_) | Trouble::Forbidden(_))) => return Err(local.describe(trouble)),
        _ => local.report(hub, result.as_ref().err()),
    }
    Ok(())
}

/// Runs `work` in a transaction that follows all the loop's changes so far, and sends its updates.
/// If the file turns out corrupt, `work` runs a second time on a new one.
pub fn exchange<T>(hub: &Hub, work: impl FnMut(&mut Exchange) -> rusqlite::Result<T>) -> Result<T, Unavailable> {
    hub.queues().begin_sending();
    let mut local = lock(&hub.local);
    let result = local.write(hub, work);
    if result.is_ok() && local.unread {
        local.read_late(hub);
    }
    let known = local.batch.serial;
    drop(local);
    let value = result.map(|(value, updates)| {
        hub.send(known, updates);
        value
    });
    hub.queues().end_sending();
    value
}

/// Reads what is on disk so far.
pub fn read<T>(hub: &Hub, mut work: impl FnMut(Tables) -> rusqlite::Result<T>) -> Result<T, String> {
    let mut local = lock(&hub.local);
    let result = local.attempt(hub, |local| Ok(work(Tables(connection(&local.file)?))?));
    result.map_err(|trouble| local.describe(&trouble))
}

pub fn history(hub: &Hub, network: Network) -> Result<Vec<StoredBan>, String> {
    // A ban that was made a moment ago must be found too.
    let backlog = hub.queues().backlog;
    if backlog > 0 && hub.status().local.healthy {
        let _ = exchange(hub, |_| Ok(()));
    }
    let covering = (0..=network.prefix()).rev().map(|prefix| Network::new(network.ip(), prefix));
    read(hub, |tables| covering.clone().filter_map(|network| tables.ban(network).transpose()).collect())
}

/// Announces those of this node's bans, given by network and end, that the database took as the first.
pub fn settle_announcements(hub: &Hub, outcomes: &[(Network, Timestamp, bool)]) {
    let mut local = lock(&hub.local);
    let settled = outcomes.iter().filter_map(|&(network, end, first)| local.announcements.settle(network, end, first));
    let updates: Vec<_> = settled.collect();
    drop(local);
    hub.send(0, updates);
}

/// Announces every ban that was waiting for the database.
pub fn release_announcements(hub: &Hub) {
    let updates = lock(&hub.local).announcements.release(true);
    hub.send(0, updates);
}
