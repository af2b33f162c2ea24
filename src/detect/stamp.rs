//! The dates that logs carry: finding where one ends, which is cheap, and reading it when it is needed.

mod clocks;
mod months;

pub use clocks::{Dating, LiveClock, LogClock};
use months::month;

use super::scan::Scan;
use crate::time::Timestamp;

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
    /// Any other date that [`unusual`] reads.
    Unusual(&'a [u8]),
    Exact(Timestamp),
}

/// The date that `line` starts with, and what follows it.
#[inline(always)]
pub fn split(line: &[u8]) -> Option<(Stamp<'_>, &[u8])> {
    split_usual(line).or_else(|| split_rare(line)).or_else(|| split_unusual(line))
}

/// As [`split`], for the two forms that syslog daemons write.
#[inline(always)]
pub fn split_usual(line: &[u8]) -> Option<(Stamp<'_>, &[u8])> {
    let until = |rest: &[u8]| line.get(..line.len() - rest.len());
    match line {
        [b'A'..=b'S', _, _, b' ', _, _, b' ', _, _, b':', _, _, b':', _, _, rest @ ..] => match rest {
            [b' ', body @ ..] => Some((Stamp::Traditional(until(rest)?), body)),
            _ => Some((Stamp::Traditional(until(past_fraction(rest))?), past_fraction(rest).skip(" "))),
        },
        [b'1' | b'2', _, _, _, b'-' | b'/', _, _, b'-' | b'/', _, _, b'T' | b' ', time @ ..] => {
            let [_, _, b':', _, _, b':', _, _, rest @ ..] = time else { return None };
            let rest = past_zone(rest);
            Some((Stamp::Iso(until(rest)?), rest.skip(" ")))
        }
        _ => None,
    }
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
    // rsyslog's and journalctl's forms come first, as nearly every line has one.
    if let [b'.', _, _, _, _, _, _, b'+' | b'-', _, _, b':', _, _, rest @ ..]
    | [b'+' | b'-', _, _, b':', _, _, rest @ ..] = text
    {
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
            let (_, rest) = traditional(line).filter(|(written, _)| written.day.month != 0)?;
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
        _ => split_unix(line),
    }
}

/// As [`split`], for `1797239702.123`, perhaps in brackets. The seconds since boot have fewer digits.
pub fn split_unix(line: &[u8]) -> Option<(Stamp<'_>, &[u8])> {
    let bare @ [b'1' | b'2', _, _, _, _, _, _, _, _, _, b'.', ..] = line.skip("[") else { return None };
    let (seconds, rest) = bare.number().filter(|(seconds, _)| *seconds >= 1_000_000_000)?;
    let (millis, rest) = fraction(rest);
    let rest = rest.after(if line.begins("[") { "] " } else { " " })?;
    Some((Stamp::Exact(Timestamp::from_seconds(seconds.into()).shifted(millis)), rest))
}

#[inline(never)]
fn split_unusual(line: &[u8]) -> Option<(Stamp<'_>, &[u8])> {
    // Most lines that come this far have no date at all.
    line.iter().take(48).filter(|byte| **byte == b':').nth(1)?;
    let bare = line.skip("[");
    let (_, rest) = unusual(bare)?;
    let date = bare.get(..bare.len() - rest.len())?;
    let rest = if bare.len() < line.len() { rest.after("]")? } else { rest };
    // A quoted request after the date is Envoy's access log, which is read as a whole.
    Some((Stamp::Unusual(date), rest.skip(":").after(" ").filter(|rest| !rest.begins("\""))?))
}

/// `дек 14 09:15:02`, `Mon Dec 14 09:15:02 2026`, `2026 Dec 14 09:15:02`, `14.12.2026 09:15:02` and their like.
fn unusual(text: &[u8]) -> Option<(Written, &[u8])> {
    let with_weekday = || {
        let (written, rest) =
            traditional(text.span(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii()).1.after(" ")?)?;
        Some(match rest.skip(" ").number() {
            Some((year @ 1970..=9999, rest)) => (written.in_year(year), rest),
            _ => (written, rest),
        })
    };
    let year_first = || {
        let (year, rest) = text.number().filter(|(year, _)| *year >= 1970)?;
        traditional(rest.after(" ")?).map(|(written, rest)| (written.in_year(year), rest))
    };
    let day_first = || {
        let (day, rest) = text.number()?;
        let (month, rest) = month(rest.after(" ")?)?;
        time_of(Day { year: None, month, day }, rest.after(" ")?)
    };
    traditional(text).or_else(day_first).or_else(with_weekday).or_else(year_first).or_else(|| in_three_parts(text))
}

/// Year, month and day or the reverse, with any separator; then the time and perhaps a zone.
fn in_three_parts(text: &[u8]) -> Option<(Written, &[u8])> {
    let (first, [separator @ (b'-' | b'/' | b'.' | b' '), rest @ ..]) = text.number()? else { return None };
    // Whether 01/02/2026 is in January or February depends on the country.
    let is_clear = first > 12 || *separator != b'/';
    let (month, rest) = month(rest).or_else(|| rest.number().filter(|(month, _)| is_clear && *month > 0))?;
    let (last, rest) = rest.strip_prefix(&[*separator]).unwrap_or(rest).number()?;
    let (year, day) = if first > 31 { (first, last) } else { (last, first) };
    let (written, rest) = time_of(Day { year: Some(year), month, day }, rest.get(1..).filter(|_| year >= 1970)?)?;
    Some(
        zone(rest)
            .map_or((written, rest), |(seconds, rest)| (Written { zone_seconds: Some(seconds), ..written }, rest)),
    )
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
    /// 0 for a name that we do not know.
    month: u32,
    day: u32,
}

impl Stamp<'_> {
    pub fn has_zone(self) -> bool {
        self.read().is_some_and(|written| written.zone_seconds.is_some())
    }

    fn read(self) -> Option<Written> {
        let (written, _) = match self {
            Self::Absent | Self::Exact(_) => None,
            Self::Traditional(text) => traditional(text),
            Self::Iso(text) | Self::DayFirst(text) => in_three_parts(text),
            Self::Unusual(text) => unusual(text),
        }?;
        Some(written)
    }

    /// For the usual forms: the text of the hour and of the zone, and the milliseconds past that hour.
    #[inline(always)]
    fn by_hour(self) -> Option<(Hour, i64)> {
        let (hour, rest) = match self {
            Self::Iso(text) => text.split_at_checked("2026-12-20T00".len())?,
            Self::Traditional(text) => text.split_at_checked("Dec 20 00".len())?,
            _ => return None,
        };
        let [b':', a @ b'0'..=b'5', b @ b'0'..=b'9', b':', c @ b'0'..=b'5', d @ b'0'..=b'9', rest @ ..] = rest else {
            return None;
        };
        let pair = |tens: &u8, ones: &u8| i64::from((tens - b'0') * 10 + (ones - b'0'));
        let (millis, zone) = fraction(rest);
        let zone = match *zone {
            [a, b, c, d, e, f] => u64::from_le_bytes([a, b, c, d, e, f, 0, 0]),
            _ if zone.len() < 6 => zone.iter().fold(0, |packed, &byte| packed << 8 | u64::from(byte)),
            _ => return None,
        };
        let hour = (u64::from_le_bytes(*hour.first_chunk()?), u64::from_le_bytes(*hour.last_chunk()?), zone);
        Some((hour, (pair(a, b) * 60 + pair(c, d)) * 1000 + millis))
    }
}

type Hour = (u64, u64, u64);

impl Written {
    fn in_year(self, year: u32) -> Self {
        Self { day: Day { year: Some(year), ..self.day }, ..self }
    }
}

fn traditional(text: &[u8]) -> Option<(Written, &[u8])> {
    let (month, rest) = month(text)?;
    let (day, rest) = rest.trim_ascii_start().number()?;
    // Chinese, Japanese and Korean may put a sign after the day too.
    let rest = rest.span(|byte| !byte.is_ascii()).1.after(" ")?;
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
    let [b'.' | b',', ..] = text else { return (0, text) };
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
