//! What the loop, the API and the store's two threads have in common.
//!
//! The loop takes only `settings`, `queues` and `status`, under which nothing else is locked or waited for.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::database::{Bell, Ruling};
use super::local::Local;
use super::queues::{Queues, Serial, UPDATE_LIMIT};
use super::{Settings, Status, Update};
use crate::sync::lock;

pub struct Hub {
    /// Held while patterns compile.
    pub ruling: Mutex<Ruling>,
    /// Held while the state file is read or written, and never while the database is.
    pub local: Mutex<Local>,
    pub settings: Mutex<Arc<Settings>>,
    pub queues: Mutex<Queues>,
    pub status: Mutex<Status>,
    /// With `queues`: the state file's thread has something to do.
    pub work: Condvar,
    /// With `queues`: changes were written, or updates were taken.
    pub progress: Condvar,
    /// The database's thread has something to do.
    pub bell: Bell,
    pub wake: Arc<dyn Fn() + Send + Sync>,
}

impl Hub {
    pub fn settings(&self) -> Arc<Settings> {
        Arc::clone(&lock(&self.settings))
    }

    pub fn queues(&self) -> MutexGuard<'_, Queues> {
        lock(&self.queues)
    }

    pub fn status(&self) -> MutexGuard<'_, Status> {
        lock(&self.status)
    }

    pub fn is_closed(&self) -> bool {
        self.queues().closed
    }

    pub fn is_reachable(&self) -> bool {
        self.queues().reachable
    }

    /// Waits at most `limit` for progress to make `done` true.
    pub fn wait_until(&self, limit: Duration, done: impl Fn(&Queues) -> bool) -> MutexGuard<'_, Queues> {
        let waited = self.progress.wait_timeout_while(self.queues(), limit, |queues| !done(queues));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    /// Hands over updates that take account of the changes up to `known`, waiting while the loop is behind.
    pub fn send(&self, known: Serial, updates: impl IntoIterator<Item = Update>) {
        let mut updates = updates.into_iter().peekable();
        while updates.peek().is_some() {
            let has_room = |queues: &Queues| queues.closing || queues.updates.len() <= UPDATE_LIMIT / 2;
            let mut queues = self.wait_until(Duration::MAX, has_room);
            if queues.closing {
                return;
            }
            queues.updates.extend(updates.by_ref().take(UPDATE_LIMIT / 2).map(|update| (known, update)));
            drop(queues);
            (self.wake)();
        }
    }

    /// Hands over an update that no change can make stale, whether or not there is room.
    pub fn tell(&self, update: Update) {
        self.queues().updates.push_back((Serial::MAX, update));
        (self.wake)();
    }
}
