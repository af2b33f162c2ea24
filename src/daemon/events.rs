//! What follows a change of ban state: the log, metrics, store, firewall and notifications hear of
//! the engine's events, and the engine hears of the store's.

use std::time::Duration;

use super::core::Core;
use super::intake::WARNING_INTERVAL;
use crate::address::Network;
use crate::ban::{Ban, Cause, Engine, Event, List, Origin};
use crate::notify::{Kind, Notice};
use crate::store::{Change, Update};
use crate::time::{Span, Timestamp};
use crate::{event, firewall};

const UPDATES_PER_TURN: usize = 256;

/// Applies what the store read, or heard from another node. True if the store needs all state again.
pub fn absorb(engine: &mut Engine, update: Update, now: Timestamp) -> bool {
    match update {
        Update::Ban(ban) => return engine.restore(ban, now),
        Update::ResaveNeeded => return true,
        Update::Lift(network) => _ = engine.lift(&network),
        Update::Purge { at } => _ = engine.purge(at),
        Update::ListAdd(list, entry) => engine.enlist(list, entry),
        Update::ListRemove(list, network) => _ = engine.unlist(list, &network),
        Update::Login(login) => _ = engine.restore_login(&login),
        Update::Failure(failure) => engine.shared_failure(&failure, now),
        Update::Configuration(_) | Update::Announce(..) => {}
    }
    false
}

pub fn listed(list: List, network: Network) -> firewall::Change {
    match list {
        List::Whitelist => firewall::Change::Allow(network),
        List::Blacklist => firewall::Change::Ban { network, expires_at: None, spread: false },
    }
}

pub fn unlisted(list: List, network: Network) -> firewall::Change {
    match list {
        List::Whitelist => firewall::Change::Disallow(network),
        List::Blacklist => firewall::Change::Lift { network, permanent: true },
    }
}

impl Core {
    pub fn publish_events(&mut self) {
        for event in self.engine.take_events() {
            match event {
                Event::Banned { ban, cause, rehearsal } => self.banned(ban, cause, rehearsal),
                Event::Expired { ban, rehearsal } => {
                    event!(Info, "ban_expired", network = ban.network, pattern = ban.pattern);
                    if !rehearsal && (ban.node.is_empty() || ban.node == self.engine.settings().node) {
                        self.notify(Kind::Unban, ban.network, None, || "Ban expired".into());
                    }
                }
                Event::TableFull(network) => {
                    self.metrics.bans_refused.add(1, self.clock.now);
                    if self.throttles.table_full.allows(self.clock.now, WARNING_INTERVAL) {
                        event!(Error, "ban_table_full", network = network, fix = "raise ban.max_bans");
                    }
                }
            }
        }
    }

    fn banned(&mut self, ban: Ban, cause: Cause, rehearsal: bool) {
        let name = if rehearsal { "dry_run_ban" } else { "ban" };
        let (duration, seconds) = (Span(ban.duration), ban.duration.as_secs());
        event!(
            Warn,
            name,
            network = ban.network,
            duration = duration,
            seconds = seconds,
            step = ban.step,
            pattern = ban.pattern,
            reason = cause.reason
        );
        self.metrics.banned(&ban, self.clock.now);
        if rehearsal {
            return;
        }
        self.firewall_ban(&ban);
        // Several nodes may make the same ban at once; the store tells the first to announce it.
        let announce = self.shares_bans() && self.notifier.wants(Kind::Ban);
        if !announce {
            self.announce(&ban, &cause);
        }
        self.store.record(Change::Ban { ban, cause: Some(cause), announce });
    }

    pub fn announce(&self, ban: &Ban, cause: &Cause) {
        self.notify(Kind::Ban, ban.network, Some(ban.duration), || format!("{} ({})", cause.reason, ban.pattern));
    }

    pub fn notify(&self, kind: Kind, network: Network, duration: Option<Duration>, message: impl FnOnce() -> String) {
        if self.notifier.wants(kind) {
            self.notifier.send(Notice { kind, network, message: message(), at: self.clock.now, duration, count: 1 });
        }
    }

    pub fn tell_firewall(&self, change: firewall::Change) {
        if let Some(firewall) = &self.firewall {
            firewall.send(change);
        }
    }

    pub fn firewall_ban(&self, ban: &Ban) {
        if self.engine.enforces(ban.origin) {
            let (network, expires_at) = (ban.network, Some(ban.expires_at));
            self.tell_firewall(firewall::Change::Ban { network, expires_at, spread: ban.origin == Origin::Spread });
        }
    }

    /// Takes one turn's share of the store's updates. True if more may wait.
    pub fn take_store_updates(&mut self) -> bool {
        for _ in 0..UPDATES_PER_TURN {
            match self.store.next_update() {
                None => return false,
                Some(Update::Configuration(overrides)) => {
                    self.overrides = overrides;
                    self.apply_settings();
                }
                Some(Update::Announce(ban, cause)) => self.announce(&ban, &cause),
                Some(update) => {
                    self.mirror_in_firewall(&update);
                    if absorb(&mut self.engine, update, self.clock.now) {
                        self.resave();
                    }
                    self.publish_events();
                }
            }
        }
        true
    }

    fn mirror_in_firewall(&mut self, update: &Update) {
        match update {
            Update::Ban(ban) => self.firewall_ban(ban),
            Update::Lift(network) => self.tell_firewall(firewall::Change::Lift { network: *network, permanent: false }),
            Update::Purge { .. } => self.refill_firewall(),
            Update::ListAdd(list, entry) => self.tell_firewall(listed(*list, entry.network)),
            Update::ListRemove(list, network) => self.tell_firewall(unlisted(*list, *network)),
            Update::Login(login) => self.spare(login.network),
            Update::Failure(_) | Update::Configuration(_) | Update::Announce(..) | Update::ResaveNeeded => {}
        }
    }

    /// Does one slice of what time has made due, and says when there is more.
    pub fn upkeep(&mut self) -> Option<Timestamp> {
        let now = self.clock.now;
        if self.engine.next_deadline().is_some_and(|at| at <= now) {
            if let Some(forgotten) = self.engine.upkeep(now) {
                let stats = self.engine.stats();
                let (histories, counts, logins) = (forgotten.histories, forgotten.counts, forgotten.logins);
                let (tracked, banned) = (stats.total_ips_tracked, stats.currently_banned);
                if histories + counts + logins > 0 {
                    event!(
                        Info,
                        "cleanup",
                        histories = histories,
                        counts = counts,
                        logins = logins,
                        tracked = tracked,
                        banned = banned
                    );
                } else {
                    event!(Debug, "cleanup", tracked = tracked, banned = banned);
                }
            }
            self.publish_events();
        }
        let held_back = |core: &Self| core.detector.as_ref()?.next_deadline();
        if held_back(self).is_some_and(|at| at <= now) {
            self.detect(|detector, now, sink| detector.flush(now, sink));
        }
        self.engine.next_deadline().into_iter().chain(held_back(self)).min()
    }
}
