//! Turns the loop's changes into rows, and into outbox entries where the database must hear of them.

use std::time::Duration;

use rusqlite::Result;

use super::outbox::LIST_SOURCE;
use super::tables::Tables;
use crate::ban::{Ban, Cause};
use crate::store::queues::Queued;
use crate::store::{Change, Lifted, Settings};
use crate::time::Timestamp;

/// Dates changes so that each follows whatever this node had heard of when it made it,
/// even though the clocks of two nodes are known only to within a round trip.
#[derive(Clone, Copy, Debug, Default)]
pub struct Order {
    latest: Timestamp,
}

impl Order {
    /// The most that a change is postdated. It keeps a clock that was set back from dating all in the future.
    pub const LEEWAY: Duration = Duration::from_secs(1);

    pub fn hear(&mut self, changed_at: Timestamp) {
        self.latest = self.latest.max(changed_at);
    }

    fn date(self, at: Timestamp) -> Timestamp {
        self.latest.shifted(1).clamp(at, at + Self::LEEWAY)
    }
}

pub fn apply(tables: Tables, changes: &[Queued], settings: &Settings, order: &mut Order) -> Result<()> {
    let sharing = settings.shares_bans();
    // While a database is switched off, its lists still have to hear of changes later.
    let mirrored = settings.database.is_some() || tables.note(LIST_SOURCE)?.is_some();
    for Queued { change, deliberate } in in_writing_order(changes) {
        match change {
            Change::Ban { ban, cause, .. } => {
                tables.put_ban(ban, cause.as_ref())?;
                if sharing {
                    tables.queue_ban(ban.network, order.date(ban.started_at()))?;
                }
            }
            Change::Lift { network, at, by, reason } => {
                let lifted = Lifted { at: *at, by: by.clone(), reason: reason.clone() };
                tables.lift(*network, &lifted)?;
                if sharing {
                    tables.queue_lift(Some(*network), &Lifted { at: order.date(*at), ..lifted })?;
                }
            }
            Change::Purge { at, by } => {
                tables.purge(Timestamp(i64::MAX), &Lifted::by_purge(*at, by))?;
                if sharing {
                    // A ban that follows within the millisecond must be dated after it.
                    let cutoff = order.date(*at);
                    order.hear(cutoff);
                    tables.queue_lift(None, &Lifted::by_purge(cutoff, by))?;
                }
            }
            Change::ListAdd(list, entry) if *deliberate || tables.entry(*list, entry.network)?.is_none() => {
                tables.put_entry(*list, entry)?;
                if mirrored {
                    let (action, at) =
                        if *deliberate { ("add", order.date(Timestamp::now())) } else { ("offer", entry.created_at) };
                    tables.queue_list(*list, entry.network, action, at)?;
                }
            }
            Change::ListRemove(list, network) => {
                tables.remove_entry(*list, *network)?;
                if mirrored {
                    tables.queue_list(*list, *network, "remove", order.date(Timestamp::now()))?;
                }
            }
            Change::Login(login) => tables.put_login(login)?,
            Change::Resave(bans) => bans.iter().try_for_each(|ban| resave(tables, ban, sharing))?,
            Change::ListAdd(..) | Change::Failure(_) => {}
        }
    }
    Ok(())
}

/// Sorts each run of bans by network, so that a flood visits each page of the file once.
fn in_writing_order(changes: &[Queued]) -> Vec<&Queued> {
    let banned = |queued: &Queued| match &queued.change {
        Change::Ban { ban, .. } => Some(ban.network),
        _ => None,
    };
    let commutes = |queued: &Queued| matches!(queued.change, Change::Ban { .. } | Change::Login(_));
    let mut ordered: Vec<_> = changes.iter().collect();
    for run in ordered.chunk_by_mut(|one, next| commutes(one) && commutes(next)) {
        run.sort_by_key(|queued| banned(queued));
    }
    ordered
}

fn resave(tables: Tables, ban: &Ban, sharing: bool) -> Result<()> {
    match tables.ban(ban.network)? {
        // Lifted or not, the file has it; another node's lift may still be on its way to the loop.
        Some(stored) if stored.ban == *ban => Ok(()),
        // The same ban after the clock was set.
        Some(stored) if stored.lifted.is_none() && *ban == Ban { expires_at: ban.expires_at, ..stored.ban.clone() } => {
            tables.put_ban(ban, None)
        }
        stored => {
            tables.put_ban(ban, stored.map(|_| Cause::default()).as_ref())?;
            if sharing { tables.queue_ban(ban.network, ban.started_at()) } else { Ok(()) }
        }
    }
}
