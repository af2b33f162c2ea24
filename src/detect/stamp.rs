//! The dates that logs carry: finding where one ends, which is cheap, and reading it when it is needed.

use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};

use super::scan::Scan;
use crate::time::Timestamp;

/// A live line older than this by its own zoned date belongs to a backlog.
const CLEARLY_PAST: Duration = Duration::from_secs(60);
/// A log from another zone or a fast clock may seem to be this far ahead of today.
const ANY_ZONE: Duration = Duration::from_secs(2 * 86_400);
/// A date without a year is the one nearest to the line before, which carries a log over New Year.
const HALF_YEAR: Duration = Duration::from_secs(183 * 86_400);
const MONTHS: [&[u8; 3]; 12] =
    [b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec"];

/// A date that has been found but not yet read.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Stamp<'a> {
    #[default]
    Absent,
    /// `2026-12-20T00:15:37.332363+00:00`, also with a space or slashes, and without a zone.
    Iso(&'a [u8]),
    /// `Dec 20 00:15:37`, perhaps with a year before the time.
    Traditional(&'a [u8]),
    /// `20-Dec-2026 00:15:37 +0000` or `20/Dec/2026:00:15:37 +0000`.
    DayFirst(&'a [u8]),
    Exact(Timestamp),
}

/// The date that `line` starts with, and what follows it.
#[inline(always)]
pub fn split(line: &[u8]) -> Option<(Stamp<'_>, &[u8])> {
    let (stamp, rest): (fn(_) -> _, _) = match line {
        [
            b'1' | b'2',
            _,
            _,
            _,
            b'-' | b'/',
            _,
            _,
            b'-' | b'/',
            _,
            _,
            b'T' | b' ',
            _,
            _,
            b':',
            _,
            _,
            b':',
            _,
            _,
            rest @ ..,
        ] => (Stamp::Iso, past_zone(rest)),
        [b'A'..=b'S', _, _, b' ', _, _, b' ', _, _, b':', _, _, b':', _, _, rest @ ..] => {
            (Stamp::Traditional, past_fraction(rest))
        }
        _ => return split_rare(line),
    };
    Some((stamp(line.get(..line.len() - rest.len())?), rest.skip(" ")))
}

#[inline(always)]
fn past_fraction(text: &[u8]) -> &[u8] {
    match text {
        [b'.' | b',', rest @ ..] => rest.span(|byte| byte.is_ascii_digit()).1,
        _ => text,
    }
}

#[inline(always)]
fn past_zone(text: &[u8]) -> &[u8] {
    // rsyslog's own form comes first, as nearly every line has it.
    if let [b'.', _, _, _, _, _, _, b'+' | b'-', _, _, b':', _, _, rest @ ..] = text {
        return rest;
    }
    let text = past_fraction(text);
    zone(text).map_or(text, |(_, rest)| rest)
}

/// The forms of `journalctl -o short-full`, `short-unix`, Roundcube, multilog and network devices.
fn split_rare(line: &[u8]) -> Option<(Stamp<'_>, &[u8])> {
    match line {
        [b'A'..=b'W', _, _, b' ', b'2', _, _, _, b'-', ..] => {
            let (Stamp::Iso(date), rest) = split(line.get(4..)?)? else { return None };
            let (name, after_name) = rest.word();
            let is_zone = name.iter().all(|byte| byte.is_ascii_uppercase()) || name.begins_any(&["+", "-"]);
            Some((Stamp::Iso(date), if is_zone { after_name } else { rest }))
        }
        [b'A'..=b'S', _, _, b' ', ..] => {
            let (_, rest) = traditional(line)?;
            Some((Stamp::Traditional(line.get(..line.len() - rest.len())?), rest.skip(":").skip(" ")))
        }
        [b'[', _, _, b'-', _, _, _, b'-', ..] => {
            let (date, rest) = line.skip("[").cut_at(b']')?;
            Some((Stamp::DayFirst(date), rest.skip(":").skip(" ")))
        }
        [b'@', b'4', b'0', ..] => {
            let (label, rest) = line.word();
            let seconds = i64::from_str_radix(std::str::from_utf8(label.get(2..17)?).ok()?, 16).ok()?;
            Some((Stamp::Exact(Timestamp::from_seconds(seconds - 10)), rest))
        }
        [b'1' | b'2', _, _, _, _, _, _, _, _, _, b'.', ..] => {
            let (seconds, rest) = line.number()?;
            let (millis, rest) = fraction(rest);
            Some((Stamp::Exact(Timestamp::from_seconds(seconds.into()).shifted(millis)), rest.after(" ")?))
        }
        _ => None,
    }
}

/// A date as it is written. Year and zone may be missing.
#[derive(Clone, Copy)]
struct Written {
    day: Day,
    hour: u32,
    millis_of_hour: i64,
    zone_seconds: Option<i32>,
}

#[derive(Clone, Copy)]
struct Day {
    year: Option<u32>,
    month: u32,
    day: u32,
}

impl Stamp<'_> {
    fn read(self) -> Option<Written> {
        let (day, rest) = match self {
            Self::Absent | Self::Exact(_) => return None,
            Self::Traditional(text) => return Some(traditional(text)?.0),
            Self::Iso(text) => {
                let (year, rest) = text.number()?;
                let (month, rest) = rest.get(1..)?.number()?;
                let (day, rest) = rest.get(1..)?.number()?;
                (Day { year: Some(year), month, day }, rest)
            }
            Self::DayFirst(text) => {
                let (day, rest) = text.number()?;
                let (month, rest) = month(rest.get(1..)?)?;
                let (year, rest) = rest.get(1..)?.number()?;
                (Day { year: Some(year), month, day }, rest)
            }
        };
        let (written, rest) = time_of(day, rest.get(1..)?)?;
        Some(Written { zone_seconds: zone(rest).map(|(seconds, _)| seconds), ..written })
    }

    /// For the usual forms: the text of the minute and of the zone, and the milliseconds past that minute.
    #[inline(always)]
    fn by_minute(self) -> Option<(Minute, i64)> {
        let (minute, rest) = match self {
            Self::Iso(text) => text.split_first_chunk::<16>().map(|(minute, rest)| (*minute, rest))?,
            Self::Traditional(text) => {
                let mut minute = [0; 16];
                minute[..12].copy_from_slice(text.get(..12)?);
                (minute, text.get(12..)?)
            }
            _ => return None,
        };
        let [b':', tens @ b'0'..=b'5', ones @ b'0'..=b'9', rest @ ..] = rest else { return None };
        let (millis, zone) = fraction(rest);
        let zone = match *zone {
            [a, b, c, d, e, f] => u64::from_le_bytes([a, b, c, d, e, f, 0, 0]),
            _ if zone.len() < 6 => zone.iter().fold(0, |packed, &byte| packed << 8 | u64::from(byte)),
            _ => return None,
        };
        Some(((minute, zone), i64::from((tens - b'0') * 10 + (ones - b'0')) * 1000 + millis))
    }
}

type Minute = ([u8; 16], u64);

/// The last minute that was worked out, as most lines share it with the one before.
#[derive(Clone, Copy, Default)]
struct LastMinute(Option<(Minute, Option<Timestamp>)>);

impl LastMinute {
    #[inline(always)]
    fn time_of(&mut self, stamp: Stamp<'_>, resolve: impl FnOnce(Written) -> Option<Timestamp>) -> Option<Timestamp> {
        let parts = stamp.by_minute();
        match (stamp, parts, self.0) {
            (Stamp::Exact(at), ..) => Some(at),
            (_, Some((minute, millis)), Some((known, start))) if minute == known => Some(start?.shifted(millis)),
            _ => {
                let at = stamp.read().and_then(resolve);
                self.0 = parts.map(|(minute, millis)| (minute, at.map(|at| at.shifted(-millis)))).or(self.0);
                at
            }
        }
    }
}

/// Dates the lines that arrive while the daemon runs.
#[derive(Clone, Copy, Default)]
pub struct LiveClock(LastMinute);

impl LiveClock {
    /// The time of a line that arrived at `now`. Only a date with a zone can show that it is old.
    pub fn time_of(&mut self, stamp: Stamp<'_>, now: Timestamp) -> Timestamp {
        let zoned = |written: Written| written.time_in(written.day.year?, &written.zone()?);
        self.0.time_of(stamp, zoned).filter(|at| now.since(*at) > CLEARLY_PAST).unwrap_or(now)
    }
}

impl Written {
    /// Picks the year for a date without one. February 29 may lie eight years back.
    fn latest_before(&self, horizon: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
        let year = Offset::UTC.to_datetime(jiff::Timestamp::from_second(horizon.seconds()).ok()?).year();
        let years = (0..=u32::try_from(year).ok()?).rev().take(9);
        years.filter_map(|year| self.time_in(year, zone)).find(|at| *at <= horizon)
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

fn month(text: &[u8]) -> Option<(u32, &[u8])> {
    let (name, rest) = text.split_first_chunk()?;
    (1..).zip(MONTHS).find(|(_, known)| *known == name).map(|(number, _)| (number, rest))
}

fn traditional(text: &[u8]) -> Option<(Written, &[u8])> {
    let (month, rest) = month(text)?;
    let (day, rest) = rest.trim_ascii_start().number()?;
    let rest = rest.after(" ")?;
    match rest.number()? {
        (year @ 1970.., [b' ', rest @ ..]) => time_of(Day { year: Some(year), month, day }, rest),
        _ => time_of(Day { year: None, month, day }, rest),
    }
}

fn time_of(day: Day, text: &[u8]) -> Option<(Written, &[u8])> {
    let (hour, rest) = text.number()?;
    let (minute, rest) = rest.after(":")?.number()?;
    let (second, rest) = rest.after(":")?.number()?;
    let (millis, rest) = fraction(rest);
    let millis_of_hour = (i64::from(minute) * 60 + i64::from(second)) * 1000 + millis;
    (minute < 60 && second <= 60).then_some((Written { day, hour, millis_of_hour, zone_seconds: None }, rest))
}

#[inline(always)]
fn fraction(text: &[u8]) -> (i64, &[u8]) {
    if let [b'.', a @ b'0'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', _, _, _, zone @ ..] = text
        && matches!(zone, [b'+' | b'-', _, _, b':', _, _])
    {
        return (i64::from(a - b'0') * 100 + i64::from(b - b'0') * 10 + i64::from(c - b'0'), zone);
    }
    let rest = past_fraction(text);
    let digits = text.get(1..text.len() - rest.len()).unwrap_or_default();
    (digits.iter().zip([100, 10, 1]).map(|(digit, worth)| i64::from(digit - b'0') * worth).sum(), rest)
}

/// Seconds east of UTC.
fn zone(text: &[u8]) -> Option<(i32, &[u8])> {
    if let Some(rest) = text.after("Z").or_else(|| text.after(" UTC")).or_else(|| text.after(" GMT")) {
        return matches!(rest, [] | [b' ', ..]).then_some((0, rest));
    }
    let pair =
        |tens: &u8, ones: &u8| Some((char::from(*tens).to_digit(10)? * 10 + char::from(*ones).to_digit(10)?) as i32);
    let [sign @ (b'+' | b'-'), tens, ones, rest @ ..] = text.skip(" ") else { return None };
    let (minutes, rest) = match rest.skip(":") {
        [tens @ b'0'..=b'5', ones, rest @ ..] => (pair(tens, ones)?, rest),
        _ => (0, rest),
    };
    let seconds = (pair(tens, ones)? * 60 + minutes) * 60;
    Some((if *sign == b'-' { -seconds } else { seconds }, rest))
}

/// The clock of one recorded log. It supplies the year and zone that the dates leave out.
pub struct LogClock {
    zone: TimeZone,
    today: Timestamp,
    latest: Option<Timestamp>,
    last_minute: LastMinute,
}

impl LogClock {
    /// Dates without a zone are in `zone`; the first without a year is taken to lie before `today`.
    pub fn new(zone: TimeZone, today: Timestamp) -> Self {
        Self { zone, today, latest: None, last_minute: LastMinute::default() }
    }

    /// The time of the last dated line.
    pub fn latest(&self) -> Option<Timestamp> {
        self.latest
    }

    /// A line without a readable date has the time of the one before it.
    pub(super) fn advance(&mut self, stamp: Stamp<'_>) -> Timestamp {
        let at = self.last_minute.time_of(stamp, |written| {
            let zone = written.zone().unwrap_or_else(|| self.zone.clone());
            match (written.day.year, self.latest) {
                (Some(year), _) => written.time_in(year, &zone),
                (None, Some(latest)) => written.latest_before(latest + HALF_YEAR, &zone),
                (None, None) => written.latest_before(self.today + ANY_ZONE, &zone),
            }
        });
        self.latest = at.or(self.latest);
        self.latest.unwrap_or(self.today)
    }
}
