//! Turns dates as they are written into points in time, for live lines and for recorded logs.

use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};

use super::{Day, Hour, Stamp, Written};
use crate::time::Timestamp;

const DAY: Duration = Duration::from_secs(86_400);
/// A live line older than this by its own zoned date was held up on its way. A date may be cut to the second.
const CLEARLY_PAST: Duration = Duration::from_secs(2);
/// How far ahead of ours a writer's clock may be.
const FAST_CLOCK: Duration = Duration::from_secs(60);
/// A log from another zone or a fast clock may seem to be this far ahead of today.
const ANY_ZONE: Duration = Duration::from_secs(2 * 86_400);
/// A date without a year is the one nearest to the line before, which carries a log over New Year.
const HALF_YEAR: Duration = Duration::from_secs(183 * 86_400);
/// The first moment of the year 10000.
const END_OF_DATES: Timestamp = Timestamp(253_402_300_800_000);

/// What is known of a line's time apart from the date in it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Dating {
    /// Nothing: a live line has just been written, and a recorded one follows the line before it.
    #[default]
    Unknown,
    /// It waited in a file, so its date holds even without a zone. Without a usable date it gets this time.
    Backlog(Timestamp),
    /// The journal or a container runtime gave the time.
    Known(Timestamp),
}

/// The last hour that was worked out, as most lines share it with the one before.
#[derive(Clone, Copy, Default)]
struct LastHour(Option<(Hour, Timestamp)>);

impl LastHour {
    /// `None` unless `stamp` is a time in this hour.
    #[inline(always)]
    fn time_within(&self, stamp: Stamp<'_>) -> Option<Timestamp> {
        let ((hour, millis), (known, start)) = (stamp.by_hour()?, self.0.as_ref()?);
        (hour == *known).then(|| Timestamp(start.0 + millis))
    }

    #[inline(always)]
    fn time_of(&mut self, stamp: Stamp<'_>, resolve: impl FnOnce(Written) -> Option<Timestamp>) -> Option<Timestamp> {
        if let Stamp::Exact(at) = stamp {
            return Some(at).filter(|at| (Timestamp(0)..END_OF_DATES).contains(at));
        }
        self.time_within(stamp).or_else(|| {
            let written = stamp.read()?;
            let at = resolve(written)?;
            if let Some((hour, millis)) = stamp.by_hour().filter(|_| written.day.month != 0) {
                self.0 = Some((hour, at.shifted(-millis)));
            }
            Some(at)
        })
    }
}

/// Dates the lines that arrive while the daemon runs.
#[derive(Default)]
pub struct LiveClock {
    zoned: LastHour,
    local: LastHour,
}

impl LiveClock {
    /// The time of a line that arrived at `now`. The sender of a live line may be in any zone, so
    /// only a date with a zone can show that it is old.
    pub fn time_of(&mut self, stamp: Stamp<'_>, dating: Dating, now: Timestamp) -> Timestamp {
        match dating {
            Dating::Unknown if matches!(stamp, Stamp::Traditional(_)) => now,
            Dating::Unknown => {
                let zoned = |written: Written| written.time_in(written.day.year?, &written.zone()?);
                self.zoned.time_of(stamp, zoned).filter(|at| now.since(*at) > CLEARLY_PAST).unwrap_or(now)
            }
            Dating::Backlog(otherwise) => {
                let local = |written| LogClock::new(TimeZone::system(), now).resolve(written);
                self.local.time_of(stamp, local).filter(|at| *at <= now + FAST_CLOCK).unwrap_or(otherwise).min(now)
            }
            Dating::Known(at) => at.min(now),
        }
    }
}

/// The clock of one recorded log. It supplies the year and zone that the dates leave out.
pub struct LogClock {
    zone: TimeZone,
    today: Timestamp,
    latest: Option<Timestamp>,
    last_hour: LastHour,
    /// Set once the log has had a February 29 that the year we chose lacks. Later dates move by a day.
    extra_day: Option<Timestamp>,
    /// The time that a wrapper gave to the next line.
    pub(crate) known: Option<Timestamp>,
    /// Whether the last line had no date that could be read in full.
    pub(crate) guessed: bool,
}

impl LogClock {
    /// Dates without a zone are in `zone`; the first without a year is taken to lie before `today`.
    pub fn new(zone: TimeZone, today: Timestamp) -> Self {
        let last_hour = LastHour::default();
        Self { zone, today, latest: None, last_hour, extra_day: None, known: None, guessed: false }
    }

    /// The time of the last dated line.
    pub fn latest(&self) -> Option<Timestamp> {
        self.latest
    }

    /// A line without a readable date has the time of the one before it.
    #[inline(always)]
    pub(crate) fn advance(&mut self, stamp: Stamp<'_>) -> Timestamp {
        let Some(at) = (if self.known.is_some() { self.known } else { self.last_hour.time_within(stamp) }) else {
            return self.advance_to_another_hour(stamp);
        };
        (self.guessed, self.latest) = (false, Some(at));
        at
    }

    #[inline(never)]
    fn advance_to_another_hour(&mut self, stamp: Stamp<'_>) -> Timestamp {
        let (mut last_hour, mut lacks_month) = (self.last_hour, false);
        let at = last_hour.time_of(stamp, |written| {
            lacks_month = written.day.month == 0;
            self.resolve(written)
        });
        (self.last_hour, self.guessed, self.latest) = (last_hour, at.is_none() || lacks_month, at.or(self.latest));
        self.latest.unwrap_or(self.today)
    }

    fn resolve(&mut self, written: Written) -> Option<Timestamp> {
        let zone = written.zone().unwrap_or_else(|| self.zone.clone());
        let Day { year, month, day } = written.day;
        let horizon = self.latest.map_or(self.today + ANY_ZONE, |latest| latest + HALF_YEAR);
        let on = |month, day| {
            let written = Written { day: Day { year, month, day }, ..written };
            year.map_or_else(|| written.latest_before(horizon, &zone), |year| written.time_in(year, &zone))
        };
        if month == 0 {
            // The days still show how far apart the lines are: take the first month that keeps them in order.
            let months = (1..=12).filter_map(|month| on(month, day));
            return match self.latest {
                Some(latest) => months.filter(|at| *at + DAY > latest).min(),
                None => months.max(),
            };
        }
        let at = on(month, day)?;
        match self.latest.filter(|_| year.is_none()) {
            Some(latest) if (month, day) == (2, 29) && latest.since(at) > HALF_YEAR => {
                self.extra_day = on(3, 1).map(|at| at - written.time_of_day());
                on(3, 1)
            }
            Some(_) if self.extra_day.is_some_and(|start| at >= start) => Some(at + DAY),
            _ => Some(at),
        }
    }
}

impl Written {
    /// Picks the year for a date without one. February 29 may lie eight years back.
    fn latest_before(&self, horizon: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
        let year = Offset::UTC.to_datetime(jiff::Timestamp::from_second(horizon.seconds()).ok()?).year();
        let years = (0..=u32::try_from(year).ok()?).rev().take(9);
        years.filter_map(|year| self.time_in(year, zone)).find(|at| *at <= horizon)
    }

    fn time_of_day(&self) -> Duration {
        Duration::from_millis(u64::from(self.hour) * 3_600_000 + self.millis_of_hour.unsigned_abs())
    }

    fn zone(&self) -> Option<TimeZone> {
        Some(TimeZone::fixed(Offset::from_seconds(self.zone_seconds?).ok()?))
    }

    fn time_in(&self, year: u32, zone: &TimeZone) -> Option<Timestamp> {
        let small = |number: u32| i8::try_from(number).ok();
        let (month, day, hour) = (small(self.day.month)?, small(self.day.day)?, small(self.hour)?);
        let civil = DateTime::new(year.try_into().ok()?, month, day, hour, 0, 0, 0).ok()?;
        Some(Timestamp::from_seconds(zone.to_timestamp(civil).ok()?.as_second()).shifted(self.millis_of_hour))
    }
}
