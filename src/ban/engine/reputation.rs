//! What is known of an address from outside: feeds, its country and AS, and the allow list's host names.

use std::net::IpAddr;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::failures::{Attempt, Breach};
use super::{Denial, Engine, Ruling, Verdict};
use crate::address::Network;
use crate::ban::account::Account;
use crate::ban::nat64;
use crate::ban::record::Origin;
use crate::detect::is_builtin_pattern;
use crate::feeds::{Action, Feed, FeedStatus};
use crate::geoip::{Country, Geoip, GeoipStatus, Place};
use crate::lists::hosts::HostStatus;
use crate::lists::ranges::overlap;
use crate::time::Timestamp;

/// Ranges beyond these are rarely meant.
const WIDEST_USUAL: [u8; 2] = [16, 32];
const LOGINS_SEARCHED: usize = 1000;
const MOST_EXCEPTIONS: usize = 1000;
const SLOTS_PER_SLICE: usize = 512;

/// Replaced whole whenever a worker has news. None of it is part of the stored state.
#[derive(Clone, Default)]
pub(crate) struct Reputation {
    pub feeds: Vec<Feed>,
    pub geoip: Geoip,
    pub hosts: Vec<HostStatus>,
}

/// Part of the reply of `GET /api/status`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReputationStatus {
    pub feeds: Vec<FeedStatus>,
    pub geoip: Vec<GeoipStatus>,
    pub allowed_hosts: Vec<HostStatus>,
}

impl Reputation {
    pub fn status(&self, now: Timestamp) -> ReputationStatus {
        let feeds = self.feeds.iter().map(|feed| feed.status(now)).collect();
        ReputationStatus { feeds, geoip: self.geoip.status(), allowed_hosts: self.hosts.clone() }
    }

    /// Each device behind an IPv6 router has an address of its own, so a name stands for its /64.
    pub fn host_networks(&self) -> impl Iterator<Item = (Network, &str)> {
        self.hosts.iter().flat_map(|host| host.addresses.iter().map(|ip| (Network::new(*ip, 64), host.name.as_str())))
    }
}

/// A feed's entry that covers an address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub name: String,
    pub action: Action,
    pub covered_by: Network,
}

/// The outside facts about one address, for `why`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Background {
    pub listings: Vec<Listing>,
    /// The listing that refuses it, or that would but for a dry run. A list or ban may have come first.
    pub refusing: Option<Listing>,
    pub place: Place,
    /// What its country means for it, if it is a stranger from abroad.
    pub foreign: Option<Action>,
    /// The name on the allow list that resolves to it.
    pub host: Option<String>,
    pub ban_warning: Option<String>,
}

/// Behind NAT64, the client is the IPv4 address.
fn client(target: &Network) -> Network {
    nat64::embedded(target.ip()).filter(|_| target.is_host()).map_or(*target, Network::host)
}

impl Engine {
    pub(crate) fn reputation(&self) -> &Reputation {
        &self.reputation
    }

    pub(crate) fn set_reputation(&mut self, reputation: Reputation) -> Reputation {
        self.allowed_hosts = reputation.host_networks().map(|(network, _)| network).collect();
        std::mem::replace(&mut self.reputation, reputation)
    }

    fn listings(&self, target: &Network, action: Option<Action>) -> impl Iterator<Item = (&Feed, Network)> {
        let target = client(target);
        let feeds =
            self.reputation.feeds.iter().filter(move |feed| action.is_none_or(|action| feed.action() == action));
        feeds.filter_map(move |feed| Some((feed, feed.networks.covering(&target)?)))
    }

    fn is_stranger(&self, target: &Network, now: Timestamp) -> bool {
        !self.is_exempt(target.ip()) && self.last_login(&self.counted_as(target), now).is_none()
    }

    #[inline]
    fn refusing_feed(&self, target: &Network, now: Timestamp) -> Option<(&Feed, Network)> {
        self.listings(target, Some(Action::Refuse)).next().filter(|_| self.is_stranger(target, now))
    }

    /// Feeds come last, after the allow lists, the deny lists and the bans.
    #[inline]
    pub(super) fn verdict_of_feeds(&self, target: &Network, now: Timestamp) -> Verdict {
        let are_on = !self.reputation.feeds.is_empty() && !self.settings.policy.dry_run;
        if are_on && self.refusing_feed(target, now).is_some() {
            Verdict::Deny(Denial::Address)
        } else {
            Verdict::Allow
        }
    }

    /// The feed that decides the verdict on `target`, and its entry.
    pub(crate) fn refused_by_feed(&self, target: &Network, now: Timestamp) -> Option<(&Feed, Network)> {
        let found = self.refusing_feed(target, now).filter(|_| !self.settings.policy.dry_run)?;
        matches!(self.ruling(target, now), Ruling::Clear).then_some(found)
    }

    /// Credits a refusal that a front end has given to the feed that caused it, if one did.
    pub(crate) fn count_refusal(&self, ip: IpAddr, now: Timestamp) {
        if let Some((feed, _)) = self.refused_by_feed(&Network::host(ip), now) {
            feed.counters.refusals.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// The rule, if any, by which a stranger's first guess bans because of what is known of it beforehand.
    pub(super) fn is_hostile(&self, attempt: &Attempt<'_>, total: u32) -> Option<Breach> {
        // A user's pattern that names no account may be about mail delivery.
        let failure = attempt.own.filter(|_| attempt.name.is_some() || is_builtin_pattern(attempt.pattern))?;
        let address = client(&Network::host(failure.ip));
        let reason = match self.listings(&address, Some(Action::Hostile)).next() {
            Some((feed, _)) => {
                feed.counters.bans.fetch_add(1, Ordering::Relaxed);
                format!("a failed login from an address on the feed {}", feed.name())
            }
            None => {
                let country = self.reputation.geoip.foreign_country(address.ip(), Action::Hostile)?;
                format!("a failed login from {country}, which is not a home country")
            }
        };
        Some(Breach::new(attempt.at, total, 1, reason))
    }

    fn foreign_stranger(&self, target: &Network, action: Action, now: Timestamp) -> Option<Country> {
        if action == Action::Refuse && self.settings.policy.dry_run {
            return None;
        }
        let country = self.reputation.geoip.foreign_country(client(target).ip(), action)?;
        (!self.allows(target, now) && self.is_stranger(target, now)).then_some(country)
    }

    /// Whether a login from `ip` is refused for its country. Ask it of logins only, never of connections.
    pub(crate) fn country_refuses(&self, ip: IpAddr, now: Timestamp) -> bool {
        self.foreign_stranger(&Network::host(ip), Action::Refuse, now).is_some()
    }

    /// Whether the account has logged in from the AS that `network` is in.
    pub(super) fn has_used_provider_of(&self, account: &Account, network: &Network) -> bool {
        let geoip = &self.reputation.geoip;
        let mut vouching = account.places.iter().filter(|place| !place.suspicious);
        geoip.asn(network.ip()).is_some_and(|asn| vouching.any(|place| geoip.asn(place.network.ip()) == Some(asn)))
    }

    pub(super) fn background(&self, target: &Network, now: Timestamp) -> Background {
        let listing =
            |(feed, covered_by): (&Feed, _)| Listing { name: feed.name().into(), action: feed.action(), covered_by };
        let mut hosts = self.reputation.host_networks();
        Background {
            listings: self.listings(target, None).map(listing).collect(),
            refusing: self.refusing_feed(target, now).map(listing),
            place: self.reputation.geoip.place(client(target)),
            foreign: [Action::Refuse, Action::Hostile]
                .into_iter()
                .find(|action| self.foreign_stranger(target, *action, now).is_some()),
            ban_warning: self.ban_warning(target, now),
            host: hosts.find(|(network, _)| network.covers(target)).map(|(_, name)| name.to_owned()),
        }
    }

    /// Whether an allow list covers `target`.
    pub(super) fn allows(&self, target: &Network, now: Timestamp) -> bool {
        matches!(self.ruling(target, now), Ruling::Allowlist(_) | Ruling::Whitelist(_))
    }

    /// The parts of a ban's network that are let in all the same; `None` if that is all of it, or too many to list.
    pub(crate) fn exceptions_in(&self, network: &Network, origin: Origin, now: Timestamp) -> Option<Vec<Network>> {
        let listed = [&*self.settings.allowlist, &self.allowed_hosts].into_iter().flat_map(|list| list.within(network));
        let allowed = listed.map(|(entry, ())| entry).chain(self.whitelist.within(network).map(|(entry, _)| entry));
        let exempt = self.settings.exempt.iter().filter(|own| origin != Origin::Manual && overlap(own, network));
        let exceptions: Vec<_> = allowed.chain(exempt.copied()).take(MOST_EXCEPTIONS + 1).collect();
        (exceptions.len() <= MOST_EXCEPTIONS && !self.allows(network, now)).then_some(exceptions)
    }

    /// One slice of the blacklist and the enforced bans, each with its origin, and the next cursor.
    pub(crate) fn bans_in_force(
        &self,
        cursor: usize,
        now: Timestamp,
    ) -> (impl Iterator<Item = (Network, Origin)>, Option<usize>) {
        let slots = cursor..cursor + SLOTS_PER_SLICE;
        let next = Some(slots.end).filter(|next| *next < self.blacklist.slots().max(self.bans.records.slots()));
        let permanent = slots.clone().filter_map(|slot| Some((self.blacklist.slot(slot)?.0, Origin::Manual)));
        let temporary = slots.filter_map(move |slot| self.ban_in_slot(slot, now)).filter(|listed| {
            listed.active && self.enforces_ban(&listed.ban) && self.blacklist.get(&listed.ban.network).is_none()
        });
        (permanent.chain(temporary.map(|listed| (listed.ban.network, listed.ban.origin))), next)
    }

    /// Why a manual ban of `network` may be a slip.
    pub(crate) fn ban_warning(&self, network: &Network, now: Timestamp) -> Option<String> {
        let width = (network.prefix() < WIDEST_USUAL[usize::from(network.is_ipv6())]).then(|| extent(network));
        let members = self.logins.within(&self.counted_as(network)).take(LOGINS_SEARCHED).map(|(member, _)| member);
        let mut known = members.filter(|member| self.last_login(member, now).is_some());
        let logins = known.next().map(|first| match known.count() {
            _ if first.covers(network) => "has a recent good login".to_owned(),
            0 => format!("covers {first}, which has a recent good login"),
            more => format!("covers {first} and {more} more addresses with recent good logins"),
        });
        let reasons: Vec<_> = width.into_iter().chain(logins).collect();
        (!reasons.is_empty()).then(|| format!("{network} {}", reasons.join(", and ")))
    }
}

fn extent(network: &Network) -> String {
    let family = if network.is_ipv6() { "IPv6" } else { "IPv4" };
    match network.prefix() {
        0 => format!("is all of {family}"),
        1 => format!("is half of {family}"),
        2 => format!("is a quarter of {family}"),
        prefix if network.is_ipv6() => format!("is as wide as {} providers' /32 networks", 1_u64 << (32 - prefix)),
        prefix => format!("holds {} addresses", 1_u64 << (32 - prefix)),
    }
}
