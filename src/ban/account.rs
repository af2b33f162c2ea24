//! What is remembered of one account: where it logs in from, and where it fails from.
//!
//! Only a good login makes an entry, so names that an attacker invents take no room.

use std::time::Duration;

use smallvec::SmallVec;

use super::alert::AlertKind;
use super::fields::fields;
use super::policy::DAY;
use super::recent::{Recent, distinct};
use super::tracked::Tally;
use super::window::Window;
use crate::address::Network;
use crate::time::Timestamp;

const MOST_PLACES: usize = 64;
pub(crate) const MOST_FAILING: usize = 32;
/// An account's usual number of new networks a day is its average over this many days.
const USUAL_DAYS: u32 = 14;
/// "Far more than usual" is this many times as many.
const FAR_MORE: u32 = 3;

/// The /24 or /48 that a client's address is likely to stay in.
pub(crate) fn range_of(network: &Network) -> Network {
    network.widened(if network.is_ipv6() { 48 } else { 24 })
}

#[derive(Default)]
pub(super) struct Account {
    /// The latest login from each range.
    pub places: SmallVec<[Place; 1]>,
    /// The first logins from new ranges.
    arrivals: Window,
    /// The longest quiet first.
    pub failing: Vec<Failing>,
    /// Strangers' failures of the last day.
    pub guesses: Window,
    pub checking: Vec<Check>,
    pub guard_paused_until: Timestamp,
    alerted: Recent<AlertKind, { AlertKind::ALL.len() }>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Place {
    pub network: Network,
    pub at: Timestamp,
    /// The login looked like a break-in, so it vouches for nothing.
    pub suspicious: bool,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Failing {
    pub network: Network,
    pub at: Timestamp,
    pub count: u32,
    pub stranger: bool,
}

/// An attempt that the guard let through, and whose result has not come yet.
pub(super) struct Check {
    pub network: Network,
    pub since: Timestamp,
    pub asked_again: bool,
}

fields!(Account: places, arrivals, failing, guesses, guard_paused_until, alerted);
fields!(Place: network, at, suspicious);
fields!(Failing: network, at, count, stranger);

impl Account {
    pub fn has_used_range_of(&self, network: &Network) -> bool {
        let range = range_of(network);
        self.places.iter().any(|place| !place.suspicious && range.covers(&place.network))
    }

    pub fn note_login(&mut self, login: Place) {
        let range = range_of(&login.network);
        self.checking.retain(|check| check.network != login.network);
        match self.places.iter_mut().find(|place| range.covers(&place.network)) {
            // A break-in next door must not cost the owner their home range.
            Some(place) if login.suspicious && !place.suspicious => {}
            Some(place) if login.at < place.at && login.suspicious == place.suspicious => {}
            Some(place) => *place = login,
            None => {
                self.arrivals.add(login.at, 1, DAY * USUAL_DAYS);
                self.guard_paused_until = self.guard_paused_until.min(login.at);
                let places = self.places.iter().enumerate().take_while(|_| self.places.len() >= MOST_PLACES);
                if let Some((least_worth, _)) = places.min_by_key(|(_, place)| (!place.suspicious, place.at)) {
                    self.places.remove(least_worth);
                }
                self.places.push(login);
            }
        }
    }

    /// The day's new ranges with that of `network`, if they are `least` or more and far more than usual.
    pub fn unusual_arrivals(&self, network: &Network, at: Timestamp, least: u32) -> Option<u32> {
        let range = range_of(network);
        let is_new = !self.places.iter().any(|place| range.covers(&place.network));
        let today = self.arrivals.total(at, DAY) + u32::from(is_new);
        let before = self.arrivals.total(at - DAY, DAY * USUAL_DAYS);
        let days = self.arrivals.earliest().map_or(0, |first| at.since(first).as_secs() / DAY.as_secs());
        let usual = before / (days as u32).clamp(1, USUAL_DAYS);
        (today >= least.max(usual.saturating_mul(FAR_MORE))).then_some(today)
    }

    pub fn note_failure(&mut self, mut failure: Failing) {
        let mut answered = failure.count;
        self.checking.retain(|check| {
            check.network != failure.network || answered.checked_sub(1).inspect(|left| answered = *left).is_none()
        });
        if failure.stranger {
            self.guesses.add(failure.at, failure.count, DAY);
        }
        let forgotten = failure.at - DAY * USUAL_DAYS;
        while self.failing.first().is_some_and(|known| known.at <= forgotten) {
            self.failing.remove(0);
        }
        if let Some(position) = self.failing.iter().position(|known| known.network == failure.network) {
            let known = self.failing.remove(position);
            (failure.at, failure.count) = (known.at.max(failure.at), known.count.saturating_add(failure.count));
        } else if self.failing.len() >= MOST_FAILING {
            self.failing.remove(self.failing.iter().position(|known| known.stranger).unwrap_or(0));
        }
        let later = self.failing.iter().rev().take_while(|known| known.at > failure.at).count();
        self.failing.insert(self.failing.len() - later, failure);
    }

    /// The ranges from which strangers failed in the last day.
    pub fn attacking_ranges(&self, now: Timestamp) -> u32 {
        let attackers = self.failing.iter().filter(move |failing| failing.stranger && now.since(failing.at) < DAY);
        distinct(attackers.map(|failing| range_of(&failing.network)))
    }

    pub fn may_alert(&self, kind: AlertKind, now: Timestamp, interval: Duration) -> bool {
        !self.alerted.since((now - interval).shifted(1)).any(|raised| raised == kind)
    }

    pub fn note_alert(&mut self, kind: AlertKind, now: Timestamp) {
        self.alerted.note(kind, now);
    }
}

impl Tally for Account {
    const KIND: &str = "account";

    /// As with `Logins`, the logins that were stored one by one may be the newer.
    fn merge(&mut self, other: Self) {
        other.places.into_iter().for_each(|place| self.note_login(place));
    }
}
