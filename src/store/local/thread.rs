//! The thread that writes queued changes in batches, watches the file and prunes it.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use super::file::{Condition, StateFile};
use super::prune::Pruning;
use super::{exchange, max_memory_ttl};
use crate::store::DATABASE_PATIENCE;
use crate::store::hub::Hub;
use crate::sync::lock;
use crate::time::Timestamp;

/// A backlog that is written without waiting for more.
pub const FULL_BATCH: usize = 8192;
/// How long a change waits for others to share its write.
const GATHER: Duration = Duration::from_millis(100);
/// The same while other nodes are waiting to hear of it.
const GATHER_SHARED: Duration = Duration::from_millis(5);
const RETRY: Duration = Duration::from_millis(300);
/// How often an idle daemon looks whether its file is still there.
const WATCH: Duration = Duration::from_secs(5);

pub fn run(hub: &Hub) {
    let mut pruning = Pruning::new();
    // The first write shows whether the file can be written at all.
    let mut failing = exchange(hub, |_| Ok(())).is_err();
    let mut was_flooded = false;
    loop {
        let mut due =
            if failing || was_flooded { Instant::now() + RETRY } else { pruning.due.min(Instant::now() + WATCH) };
        due = lock(&hub.local).announcements.next_due().map_or(due, |announcement| announcement.min(due));
        if !wait(hub, due, failing) {
            return close(hub);
        }
        was_flooded |= hub.queues().backlog >= FULL_BATCH;
        if !failing && pruning.due <= Instant::now() {
            let ttl = max_memory_ttl(hub);
            match exchange(hub, |exchange| pruning.step(exchange.tables, Timestamp::now(), ttl)) {
                Ok(next) => pruning = next,
                Err(_) => pruning.due = Instant::now() + WATCH,
            }
        } else if has_work(hub) {
            let _ = exchange(hub, |_| Ok(()));
        } else if std::mem::take(&mut was_flooded) {
            crate::sys::release_freed_memory();
        }
        failing = !hub.status().local.healthy;
    }
}

/// Waits until `due`, or until changes should be written. False when the store is closing.
fn wait(hub: &Hub, due: Instant, failing: bool) -> bool {
    let mut queues = hub.queues();
    while !queues.closing {
        let gather = if queues.sharing { GATHER_SHARED } else { GATHER };
        let until = match queues.waiting_since {
            _ if failing => due,
            Some(_) if queues.urgent => break,
            Some(since) => due.min(since + gather),
            // Another thread took the changes, and may fail to write them.
            None if queues.backlog > 0 => due.min(Instant::now() + RETRY),
            None => due,
        };
        let left = until.saturating_duration_since(Instant::now());
        if left.is_zero() {
            break;
        }
        let (guard, waited) = hub.work.wait_timeout(queues, left).unwrap_or_else(PoisonError::into_inner);
        queues = guard;
        if waited.timed_out() {
            break;
        }
    }
    !queues.closing
}

fn has_work(hub: &Hub) -> bool {
    let local = lock(&hub.local);
    let sound = local.file.as_ref().is_some_and(|file| matches!(file.condition(&local.directory), Condition::Sound));
    let overdue = local.announcements.next_due().is_some_and(|due| due <= Instant::now());
    drop(local);
    let healthy = hub.status().local.healthy;
    let queues = hub.queues();
    !sound || overdue || !healthy || queues.backlog > 0 || queues.resave_due
}

fn close(hub: &Hub) {
    let deadline = Instant::now() + DATABASE_PATIENCE;
    let unwritten = || hub.queues().backlog > 0;
    while unwritten() && exchange(hub, |_| Ok(())).is_err() && Instant::now() < deadline {
        std::thread::sleep(RETRY);
    }
    // The other nodes should not have to wait for this one's next start.
    let unsent = || hub.status().database.pending_changes > 0;
    while unsent() && hub.is_reachable() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    let mut local = lock(&hub.local);
    local.closed = true;
    let file = local.file.take();
    file.filter(|file| matches!(file.condition(&local.directory), Condition::Sound | Condition::LogGone))
        .into_iter()
        .for_each(StateFile::close);
    local.directory.release();
    hub.queues().closed = true;
    hub.progress.notify_all();
    hub.bell.ring();
}
