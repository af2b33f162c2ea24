//! Notes good logins, which make an address and an account known, unless they look like a break-in.

use std::net::IpAddr;
use std::time::Duration;

use super::{Engine, Ruling};
use crate::address::Network;
use crate::ban::account::Place;
use crate::ban::alert::AlertKind;
use crate::ban::change::Change;
use crate::ban::name::Name;
use crate::ban::recent::distinct;
use crate::ban::record::Login;
use crate::time::Timestamp;

/// A client logs in many times a minute; the account's own entry is brought up to date this often.
const REFRESH: Duration = Duration::from_secs(60);
/// A person may mistype their own name in two ways.
const OTHER_NAMES: u32 = 3;
/// Older failures are no longer held against a login, or one morning of typos would mark an office for good.
const GUESSING: Duration = Duration::from_secs(2 * 3600);

impl Engine {
    /// Notes a good login. Returns it if the store should hear of it.
    pub fn login(&mut self, ip: IpAddr, account: &[u8], at: Timestamp) -> Option<Login> {
        self.note_that_logins_work(at);
        let (network, name) = (self.network_of(ip), Name::of(account)?);
        let since = at - self.settings.policy.remember_logins;
        let logins = self.logins.get(&network).filter(|logins| logins.latest > since);
        let is_stranger = logins.is_none();
        let is_repeat = logins.is_some_and(|logins| logins.position(name, since).is_some());
        if !is_repeat && let Some(risk) = self.risk_of(ip, name, at) {
            let place = Place { network, at, suspicious: is_stranger };
            self.accounts.note_login(name, place, self.settings.policy.max_tracked);
            self.alert(AlertKind::AccountAtRisk, name, account, network, at, |account| {
                format!("{account} logged in from {network}, {risk}. If that was not its owner, change its password.")
            });
            if is_stranger {
                return None;
            }
        }
        if is_stranger && self.settings.policy.strangers.is_some() {
            self.server.surge.note_login(&network, at);
        }
        let is_news = self.learn_login(network, name, at);
        (is_news && !self.is_exempt(ip)).then_some(Login { network, account: name.full, at })
    }

    /// Notes a login without judging it, and tells of it. True if it is news.
    pub(crate) fn learn_login(&mut self, network: Network, name: Name, at: Timestamp) -> bool {
        let is_news = self.remember_login(network, name, at);
        if is_news {
            self.changes.push(Change::Login { network, name, at });
        }
        is_news
    }

    /// Notes a login that was stored, or seen by another node. True if it is news.
    pub fn restore_login(&mut self, login: &Login) -> bool {
        self.remember_login(login.network, Name::from_hash(login.account), login.at)
    }

    pub(super) fn remember_login(&mut self, network: Network, name: Name, at: Timestamp) -> bool {
        let cap = self.settings.policy.max_tracked;
        let (is_news, is_fresh) = self.logins.update(network, cap, at, |logins| {
            let period = |at: Timestamp| at.seconds() / REFRESH.as_secs() as i64;
            let last = logins.accounts.iter().find(|login| login.name.full == name.full);
            let is_fresh = last.is_some_and(|last| last.name == name && period(last.at) == period(at));
            (logins.add(name, at), is_fresh)
        });
        if !is_fresh {
            self.accounts.note_login(name, Place { network, at, suspicious: false }, cap);
        }
        is_news
    }

    pub(super) fn note_that_logins_work(&mut self, at: Timestamp) {
        if self.server.outage.note_login(at) {
            self.changes.push(Change::Outage { suspected: false });
        }
    }

    /// What makes an account's first login from `ip` look like a break-in.
    fn risk_of(&self, ip: IpAddr, name: Name, at: Timestamp) -> Option<String> {
        let network = self.network_of(ip);
        match self.ruling(&Network::host(ip), at) {
            Ruling::Allowlist(_) | Ruling::Whitelist(_) => return None,
            Ruling::Clear if self.is_exempt(ip) => return None,
            // The line of a login may come in after a ban that began later.
            Ruling::Banned(_, record) if at < record.started_at() => {}
            Ruling::Clear => {}
            _ => return Some("which is banned".into()),
        }
        if let Some(suspect) = self.suspects.get(&network) {
            // Time under a ban does not count.
            let last_ban = self.bans.records.get(&network).filter(|ban| at.since(ban.expires_at) < GUESSING);
            let others = suspect.names.since(last_ban.map_or(at, |ban| ban.started_at()) - GUESSING);
            let is_at_home = |other: Name| {
                self.logins.get(&network).is_some_and(|logins| logins.position(other, Timestamp(0)).is_some())
            };
            let count = distinct(
                others.filter(|other| other.local != name.local && !is_at_home(*other)).map(|other| other.local),
            );
            if count >= OTHER_NAMES {
                return Some(format!("which has been guessing at {count} other names"));
            }
        }
        let account = self.accounts.get(name).filter(|account| !self.is_familiar(account, &network))?;
        let count = account.unusual_arrivals(&network, at, self.settings.policy.alerts?.new_networks)?;
        Some(format!("one of {count} new networks within a day, far more than usual"))
    }
}
