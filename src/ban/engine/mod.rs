//! All ban state, and the one verdict function. Each file beside this one adds a way to change
//! or inspect that state.

mod accounts;
mod dry_run;
mod explain;
mod failures;
mod logins;
mod manual;
mod reputation;
mod requests;
mod strangers;
mod stream;
#[cfg(test)]
mod tests;
mod upkeep;

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use accounts::AccountView;
pub use explain::{Explanation, Listed, Standing, Stats};
pub use failures::Counted;
pub(crate) use failures::{Excuse, MOST_NAMES};
pub use manual::Unbanned;
pub(crate) use reputation::{Background, Listing, Reputation, ReputationStatus};
pub use upkeep::Cleanup;

use super::alert::Alert;
use super::change::Change;
use super::evidence::Evidence;
use super::fields::fields;
use super::logins::Logins;
use super::nat64;
use super::outage::OutageWatch;
use super::policy::Policy;
use super::record::{Ban, Cause, List, ListEntry, Origin};
use super::rules::Rules;
use super::surge::SurgeWatch;
use super::table::{BanTable, Record};
use super::tracked::Tracked;
use super::trie::Trie;
use crate::address::{Network, any_contains};
use crate::time::Timestamp;

const CAUSES_KEPT: usize = 512;

/// What the configuration says; replaced whole on a reload.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub policy: Policy,
    pub rules: Option<Arc<Rules>>,
    /// Never banned automatically, beside 127.0.0.1 and ::1: trusted proxies and the host itself.
    pub exempt: Vec<Network>,
    pub allowlist: Arc<Trie<()>>,
    pub denylist: Arc<Trie<()>>,
    /// This node's name, when bans are shared.
    pub node: Arc<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Allow,
    Deny(Denial),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    Address,
    Url,
}

impl Verdict {
    /// What a refused client is told. It gives away no rule, count or expiry.
    pub fn denial(self) -> Option<&'static str> {
        match self {
            Self::Allow => None,
            Self::Deny(Denial::Address) => Some("IP banned due to suspicious activity"),
            Self::Deny(Denial::Url) => Some("Request not permitted"),
        }
    }
}

/// What the engine did of its own accord. `rehearsal` marks a ban made under `ban.dry_run`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Banned {
        ban: Ban,
        cause: Cause,
        rehearsal: bool,
    },
    Expired {
        ban: Ban,
        rehearsal: bool,
    },
    /// The network earned a ban, but `ban.max_bans` are active.
    TableFull(Network),
}

/// The first of the lists and bans that has a say about an address.
#[derive(Clone, Copy)]
enum Ruling<'a> {
    Allowlist(Network),
    Whitelist(&'a ListEntry),
    Denylist(Network),
    Blacklist(&'a ListEntry),
    Banned(Network, &'a Record),
    Clear,
}

impl Ruling<'_> {
    fn precedence(&self) -> u8 {
        match self {
            Self::Allowlist(_) | Self::Whitelist(_) => 0,
            Self::Denylist(_) | Self::Blacklist(_) => 1,
            Self::Banned(..) => 2,
            Self::Clear => 3,
        }
    }
}

/// What is known of the server as a whole.
#[derive(Default)]
struct Server {
    outage: OutageWatch,
    surge: SurgeWatch,
    /// The latest, newest first.
    alerts: Vec<Alert>,
}

fields!(Server: outage, surge, alerts);

#[derive(Default)]
pub struct Engine {
    settings: Settings,
    reputation: Reputation,
    /// What the allow list's host names resolve to.
    allowed_hosts: Trie<()>,
    whitelist: Trie<ListEntry>,
    whitelist_ends: upkeep::WhitelistEnds,
    blacklist: Trie<ListEntry>,
    bans: BanTable,
    suspects: Tracked<failures::Suspect>,
    logins: Tracked<Logins>,
    accounts: accounts::Accounts,
    unbans: Tracked<manual::Unban>,
    server: Server,
    server_as_saved: Vec<u8>,
    dry_run_rows: dry_run::DryRunRows,
    requests: Tracked<requests::Requests>,
    responses_seen: u64,
    evidence: Evidence,
    /// For bans that the store lacks: the newest, and those of a dry run.
    causes: VecDeque<(Network, Timestamp, Cause)>,
    changes: Vec<Change>,
    cleanup: upkeep::Progress,
}

impl Engine {
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Keeps all bans and counts, and returns the old settings.
    pub fn reconfigure(&mut self, settings: Settings) -> Settings {
        if self.settings.policy.dry_run && !settings.policy.dry_run {
            self.bans.end_dry_run();
        }
        if !settings.policy.detect_outages {
            self.server.outage = OutageWatch::default();
        }
        std::mem::replace(&mut self.settings, settings)
    }

    /// Allow lists win, then deny lists, then bans, then feeds.
    pub fn verdict(&self, ip: IpAddr, now: Timestamp) -> Verdict {
        let host = Network::host(ip);
        self.verdict_of(&host, self.ruling(&host, now), now)
    }

    /// Since when known accounts seem to fail through the server's own fault.
    pub(crate) fn suspected_outage(&self) -> Option<Timestamp> {
        self.server.outage.since
    }

    pub fn list(&self, list: List) -> &Trie<ListEntry> {
        match list {
            List::Whitelist => &self.whitelist,
            List::Blacklist => &self.blacklist,
        }
    }

    /// Whether a ban of this origin refuses anyone.
    pub fn enforces(&self, origin: Origin) -> bool {
        origin == Origin::Manual || !self.settings.policy.dry_run
    }

    /// Whether a firewall should hold this ban. An automatic one passes over exempt addresses.
    pub(crate) fn enforces_ban(&self, ban: &Ban) -> bool {
        let is_private = self.settings.policy.exempt_private && is_private(ban.network.ip());
        ban.origin == Origin::Manual || (self.enforces(ban.origin) && !is_private)
    }

    /// The network by which `ip` is counted and banned.
    pub fn network_of(&self, ip: IpAddr) -> Network {
        let host = Network::host(nat64::embedded(ip).unwrap_or(ip));
        if host.is_ipv6() { Network::new(ip, self.settings.policy.ipv6_prefix) } else { host }
    }

    /// The network by which `target` is counted, or `target` if it is wider than that.
    fn counted_as(&self, target: &Network) -> Network {
        Some(self.network_of(target.ip()))
            .filter(|network| target.is_host() || network.covers(target))
            .unwrap_or(*target)
    }

    fn verdict_of(&self, target: &Network, ruling: Ruling<'_>, now: Timestamp) -> Verdict {
        match ruling {
            Ruling::Denylist(_) | Ruling::Blacklist(_) => Verdict::Deny(Denial::Address),
            Ruling::Banned(_, record) if self.enforces(record.origin) => Verdict::Deny(Denial::Address),
            Ruling::Clear => self.verdict_of_feeds(target, now),
            _ => Verdict::Allow,
        }
    }

    /// A client behind NAT64 has two addresses, and a list or ban may name either.
    fn ruling(&self, target: &Network, now: Timestamp) -> Ruling<'_> {
        let direct = |target| self.direct_ruling(target, now);
        match nat64::embedded(target.ip()).filter(|_| target.is_host()) {
            None => direct(target),
            Some(ip) => std::cmp::min_by_key(direct(&Network::host(ip)), direct(target), Ruling::precedence),
        }
    }

    fn direct_ruling(&self, target: &Network, now: Timestamp) -> Ruling<'_> {
        if let Some((network, ())) =
            self.settings.allowlist.widest(target).or_else(|| self.allowed_hosts.widest(target))
        {
            return Ruling::Allowlist(network);
        }
        if let Some((_, entry)) = self.whitelist.widest(target) {
            return Ruling::Whitelist(entry);
        }
        if let Some((network, ())) = self.settings.denylist.widest(target) {
            return Ruling::Denylist(network);
        }
        if let Some((_, entry)) = self.blacklist.widest(target) {
            return Ruling::Blacklist(entry);
        }
        let mut ruling = Ruling::Clear;
        for (network, record) in self.bans.records.covering(target) {
            let rank = |record: &Record| (self.enforces(record.origin), record.expires_at);
            let is_outranked = matches!(ruling, Ruling::Banned(_, other) if rank(other) > rank(record));
            if record.is_active(now) && !is_outranked && !self.spares(target.ip(), record.origin, now) {
                ruling = Ruling::Banned(network, record);
            }
        }
        ruling
    }

    /// Whether `ip` passes a ban that covers it, such as that of its /64 or of a spread attack.
    fn spares(&self, ip: IpAddr, origin: Origin, now: Timestamp) -> bool {
        origin != Origin::Manual
            && (self.is_exempt(ip)
                || (origin == Origin::Spread && self.last_login(&self.network_of(ip), now).is_some()))
    }

    fn is_exempt(&self, ip: IpAddr) -> bool {
        let ip = nat64::embedded(ip).unwrap_or(ip.to_canonical());
        let is_this_host = LOCALHOST.contains(&ip) || ip.is_unspecified();
        is_this_host
            || (self.settings.policy.exempt_private && is_private(ip))
            || any_contains(&self.settings.exempt, ip)
    }

    /// The network's last good login, if that is recent. Without one it is a stranger.
    fn last_login(&self, network: &Network, now: Timestamp) -> Option<Timestamp> {
        let at = self.logins.get(network)?.latest;
        (now.since(at) < self.settings.policy.remember_logins).then_some(at)
    }

    /// The escalation step that the network has reached and not yet lived down.
    fn step_of(&self, network: &Network, now: Timestamp) -> u16 {
        let ttl = self.settings.policy.terms.max_memory_ttl;
        let remembered = |record: &&Record| !record.is_forgotten(now, ttl);
        self.bans.records.get(network).filter(remembered).map_or(0, |record| record.step)
    }

    /// A ban from now on. Without a fixed `duration` it takes the next escalation step.
    fn draft(
        &self,
        network: Network,
        origin: Origin,
        pattern: &str,
        duration: Option<Duration>,
        now: Timestamp,
    ) -> Ban {
        let step = self.step_of(&network, now).saturating_add(u16::from(duration.is_none()));
        let duration = duration.unwrap_or_else(|| self.settings.policy.terms.ban_time(step));
        let duration = Duration::from_secs(duration.as_secs_f64().ceil() as u64);
        let (pattern, node) = (pattern.into(), self.settings.node.clone());
        Ban { network, expires_at: now + duration, duration, step, origin, pattern, node }
    }

    /// Makes an automatic ban, if there is room.
    fn impose(&mut self, ban: Ban, cause: Cause, now: Timestamp) {
        let full = self.bans.records.len() >= self.settings.policy.max_bans;
        if full && self.bans.records.get(&ban.network).is_none() && !self.bans.make_room() {
            self.changes.push(Change::TableFull(ban.network));
            return;
        }
        let dry_run = self.settings.policy.dry_run;
        self.put(&ban, dry_run, now);
        if ban.expires_at <= now {
            return self.changes.push(Change::Ban { ban, cause: None, dry_run });
        }
        self.causes.truncate(CAUSES_KEPT - 1);
        self.causes.push_front((ban.network, ban.expires_at, cause.clone()));
        let position = self.changes.len();
        if !dry_run {
            self.alert_if_known(&ban, &cause, now);
        }
        self.changes.insert(position, Change::Ban { ban, cause: Some(cause), dry_run });
    }

    /// A ban clears the count up to its end. That the network tried several names is kept.
    fn put(&mut self, ban: &Ban, rehearsal: bool, now: Timestamp) {
        self.bans.put(ban, rehearsal, now);
        let (network, end) = (ban.network, ban.expires_at);
        if now < end
            && let Some(requests) = self.requests.get_mut(&network)
        {
            requests.clear();
        }
        match self.suspects.get(&network) {
            None => {}
            Some(suspect) if now < end && suspect.names.len() < 2 => _ = self.suspects.remove(&network),
            Some(_) => self.suspects.update(network, usize::MAX, end, |suspect| {
                suspect.failures.forget_before(end);
                suspect.protocol_errors.forget_before(end);
                suspect.trail = Default::default();
            }),
        }
    }

    fn clear_counts(&mut self, network: &Network) {
        self.suspects.remove(network);
        if let Some(requests) = self.requests.get_mut(network) {
            requests.clear();
        }
    }
}

/// RFC 1918, unique local and link-local addresses.
fn is_private(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(v4) => v4.is_private() || v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unique_local() || v6.is_unicast_link_local(),
    }
}

pub const LOCALHOST: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
