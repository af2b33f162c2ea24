//! Changes that come from outside: an administrator, the store or another node.

use std::time::Duration;

use super::Engine;
use crate::address::Network;
use crate::ban::record::{Ban, List, ListEntry, Origin};
use crate::ban::trie::Trie;
use crate::ban::window::Window;
use crate::time::Timestamp;

/// Records inside a range that one call to `unban` lifts.
const UNBAN_SLICE: usize = 500;

#[derive(Debug, Default)]
pub struct Unbanned {
    /// The bans that were active.
    pub lifted: Vec<Ban>,
    /// Every network whose record was dropped, ended bans included.
    pub forgotten: Vec<Network>,
    pub blacklisted: bool,
    /// The range holds more; call again.
    pub more: bool,
}

impl Engine {
    /// Bans exactly `network`, in place of any ban it has.
    pub fn ban(&mut self, network: Network, duration: Option<Duration>, now: Timestamp) -> Ban {
        let duration = duration.unwrap_or(self.settings.policy.terms.initial_ban_time);
        let ban = self.draft(network, Origin::Manual, "manual", Some(duration), now);
        self.put(&ban, false, now);
        ban
    }

    /// Takes over a ban that was stored, or made by another node.
    ///
    /// One that seems to start in the future was made under another clock. It starts now
    /// instead, and true is returned.
    pub fn restore(&mut self, mut ban: Ban, now: Timestamp) -> bool {
        let from_the_future = ban.started_at() > now + Duration::from_secs(5);
        if from_the_future {
            ban.expires_at = now + ban.duration;
        }
        self.put(&ban, false, now);
        from_the_future
    }

    /// Lifts the temporary and permanent bans of exactly `target`, the automatic ban of the
    /// network by which it is counted, and the automatic bans inside it. Counts and escalation go too.
    pub fn unban(&mut self, target: Network) -> Unbanned {
        let counted_as = self.network_of(target.ip());
        let range = if counted_as.covers(&target) { counted_as } else { target };
        let chosen = self.bans.records.within(&range).filter(|(network, record)| {
            *network == target || (record.origin != Origin::Manual && (*network == range || target.covers(network)))
        });
        let forgotten: Vec<_> = chosen.map(|(network, _)| network).take(UNBAN_SLICE).collect();
        let lifted = forgotten.iter().filter_map(|network| self.lift(network)).collect();
        let counted =
            self.requests.within(&range).filter(|(_, requests)| requests.has_count()).map(|(network, _)| network);
        let failing = self.suspects.within(&range).map(|(network, _)| network);
        let counted: Vec<_> = counted.chain(failing).take(UNBAN_SLICE).collect();
        counted.iter().for_each(|network| self.clear_counts(network));
        let more = forgotten.len().max(counted.len()) == UNBAN_SLICE;
        Unbanned { lifted, forgotten, blacklisted: self.unlist(List::Blacklist, &target), more }
    }

    /// Forgets the temporary ban, counts and escalation of exactly `network`. Returns an active ban.
    pub fn lift(&mut self, network: &Network) -> Option<Ban> {
        self.clear_counts(network);
        for account in self.logins.get_mut(network).into_iter().flat_map(|accounts| &mut accounts.0) {
            account.failures = Window::default();
        }
        self.bans.remove(network)
    }

    /// Lifts every temporary ban that was running at `at`, and says how many.
    pub fn purge(&mut self, at: Timestamp) -> u64 {
        self.bans.void(|record| record.started_at() <= at && at < { record.expires_at })
    }

    pub fn enlist(&mut self, list: List, entry: ListEntry) {
        self.list_mut(list).insert(entry.network, entry);
    }

    /// False if the list had no such entry.
    pub fn unlist(&mut self, list: List, network: &Network) -> bool {
        self.list_mut(list).remove(network).is_some()
    }

    fn list_mut(&mut self, list: List) -> &mut Trie<ListEntry> {
        match list {
            List::Whitelist => &mut self.whitelist,
            List::Blacklist => &mut self.blacklist,
        }
    }
}
