//! An administrator's changes: applied in memory at once, then committed to the store.

use super::core::Core;
use super::events::{listed, unlisted};
use crate::address::Network;
use crate::api::{Edit, Edited};
use crate::ban::{Cause, List, ListEntry, Origin, Standing};
use crate::firewall;
use crate::notify::{Kind, Notice};
use crate::store::{Change, Receipt};

/// An edit stops after the network that takes it past this many changes.
const CHANGES_PER_EDIT: usize = 500;

/// Who asks, and why.
pub struct Author<'a> {
    pub by: &'a str,
    pub reason: &'a str,
}

impl Author<'_> {
    fn describe(&self, deed: &str) -> String {
        let colon = if self.reason.is_empty() { "" } else { ": " };
        format!("{deed} by {}{colon}{}", self.by, self.reason)
    }
}

impl Core {
    pub fn edit(&mut self, edit: Edit, networks: &[Network], author: &Author<'_>) -> (Vec<Edited>, Receipt) {
        let (mut results, mut changes) = (Vec::new(), Vec::new());
        for &network in networks {
            let mut edited = Edited { network, removed: 0, unfinished: false, ban: None, overruled_by: None };
            match edit {
                Edit::Ban(duration) => self.ban(duration, &mut edited, author, &mut changes),
                Edit::Unban => self.unban(&mut edited, author, &mut changes),
                Edit::Enlist(list) => changes.push(self.enlist(list, network, author)),
                Edit::Unlist(list) => {
                    edited.removed = self.engine.unlist(list, &network).into();
                    self.tell_firewall(unlisted(list, network));
                    changes.push(Change::ListRemove(list, network));
                }
            }
            edited.overruled_by = self.overruling(edit, &network);
            let enough = edited.unfinished || changes.len() >= CHANGES_PER_EDIT;
            results.push(edited);
            if enough {
                break;
            }
        }
        (results, self.store.commit(changes))
    }

    pub fn purge(&mut self, by: String) -> (u64, Receipt) {
        let at = self.clock.now;
        // A notice of one ban names its network.
        let mut bans = (0..self.engine.ban_slots()).filter_map(|slot| self.engine.ban_in_slot(slot, at));
        let first = bans.find(|listed| listed.active).map(|listed| listed.ban.network);
        let count = self.engine.purge(at);
        self.refill_firewall();
        if let Some(network) = first {
            let message = format!("Temporary bans purged by {by}");
            self.notifier.send(Notice { kind: Kind::Unban, network, message, at, duration: None, count });
        }
        (count, self.store.commit(vec![Change::Purge { at, by }]))
    }

    fn ban(
        &mut self,
        duration: Option<std::time::Duration>,
        edited: &mut Edited,
        author: &Author<'_>,
        changes: &mut Vec<Change>,
    ) {
        let ban = self.engine.ban(edited.network, duration, self.clock.now);
        self.metrics.banned(&ban, self.clock.now);
        self.firewall_ban(&ban);
        self.notify(Kind::Ban, ban.network, Some(ban.duration), || author.describe("Banned"));
        let cause = Cause { reason: author.reason.into(), created_by: author.by.into(), ..Cause::default() };
        changes.push(Change::Ban { ban: ban.clone(), cause: Some(cause), announce: false });
        edited.ban = Some(ban);
    }

    fn unban(&mut self, edited: &mut Edited, author: &Author<'_>, changes: &mut Vec<Change>) {
        let (target, at) = (edited.network, self.clock.now);
        let unbanned = self.engine.unban(target);
        // The target itself even if unknown here: another node may be about to report its ban.
        for network in unbanned.forgotten.into_iter().filter(|network| *network != target).chain([target]) {
            self.tell_firewall(firewall::Change::Lift { network, permanent: false });
            changes.push(Change::Lift { network, at, by: author.by.into(), reason: author.reason.into() });
        }
        self.tell_firewall(unlisted(List::Blacklist, target));
        changes.push(Change::ListRemove(List::Blacklist, target));
        let automatic = unbanned.lifted.iter().filter(|ban| ban.origin != Origin::Manual);
        self.metrics.automatic_bans_lifted += automatic.count() as u64;
        let mut freed: Vec<_> = unbanned.lifted.iter().map(|ban| ban.network).collect();
        freed.extend((unbanned.blacklisted && !freed.contains(&target)).then_some(target));
        for network in &freed {
            self.notify(Kind::Unban, *network, None, || author.describe("Unbanned"));
        }
        (edited.removed, edited.unfinished) = (freed.len(), unbanned.more);
    }

    fn enlist(&mut self, list: List, network: Network, author: &Author<'_>) -> Change {
        let entry = ListEntry {
            network,
            reason: author.reason.into(),
            created_at: self.clock.now,
            created_by: author.by.into(),
        };
        self.engine.enlist(list, entry.clone());
        self.tell_firewall(listed(list, network));
        if list == List::Blacklist {
            self.notify(Kind::Ban, network, None, || author.describe("Banned permanently"));
        }
        Change::ListAdd(list, entry)
    }

    /// What keeps the edit from having the effect that its author expects.
    fn overruling(&self, edit: Edit, network: &Network) -> Option<(Network, &'static str)> {
        let standing = self.engine.standing(network, self.clock.now);
        let overruled = match edit {
            Edit::Unban | Edit::Unlist(List::Blacklist) => {
                matches!(standing, Standing::Denylist(_) | Standing::Blacklist(_) | Standing::Banned(_))
            }
            Edit::Enlist(List::Whitelist) => false,
            _ => matches!(standing, Standing::Allowlist(_) | Standing::Whitelist(_)),
        };
        let (name, covering) = standing.label();
        covering.filter(|_| overruled).map(|covering| (covering, name))
    }
}
