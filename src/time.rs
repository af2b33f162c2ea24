//! Points in time and spans, and how people write them. Only `Timestamp::now` reads a clock.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::text::Quoted;

/// The longest span accepted anywhere: 100 years, whose seconds fit in a `u32`.
pub const LONGEST_SPAN: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Milliseconds. Smaller steps of the system clock, such as a leap second, are simply followed.
pub(crate) const CLOCK_JUMP: i64 = 2000;

/// Milliseconds since 1970, UTC. Arithmetic saturates. Shown as RFC 3339 to the second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub fn now() -> Self {
        Self(0) + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    pub fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    /// The time since `earlier`, or zero if that is later.
    pub fn since(self, earlier: Timestamp) -> Duration {
        Duration::from_millis(u64::try_from(self.0.saturating_sub(earlier.0)).unwrap_or(0))
    }

    /// Moves by a signed number of milliseconds.
    pub fn shifted(self, millis: i64) -> Self {
        Self(self.0.saturating_add(millis))
    }
}

fn millis(span: Duration) -> i64 {
    const MOST_SECONDS: u64 = i64::MAX as u64 / 1000;
    if span.as_secs() < MOST_SECONDS {
        span.as_secs() as i64 * 1000 + i64::from(span.subsec_millis())
    } else {
        i64::MAX
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        self.shifted(millis(span))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        self.shifted(-millis(span))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        jiff::Timestamp::from_second(self.seconds()).unwrap_or(jiff::Timestamp::MAX).fmt(f)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time: jiff::Timestamp = String::deserialize(deserializer)?.parse().map_err(de::Error::custom)?;
        Ok(Self(time.as_millisecond()))
    }
}

/// Shows a span to the second as Go does: `45s`, `25m30s`, `1h0m0s`.
#[derive(Clone, Copy)]
pub struct Span(pub Duration);

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = self.0.saturating_add(Duration::from_millis(500)).as_secs();
        match (total / 3600, total / 60 % 60, total % 60) {
            (0, 0, seconds) => write!(f, "{seconds}s"),
            (0, minutes, seconds) => write!(f, "{minutes}m{seconds}s"),
            (hours, minutes, seconds) => write!(f, "{hours}h{minutes}m{seconds}s"),
        }
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let seconds = seconds_in(&String::deserialize(deserializer)?);
        let span = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        span.map(Self).ok_or_else(|| de::Error::custom("not a duration"))
    }
}

/// Reads `500ms`, `90s`, `1h30m`, `1.5h`, `7d`, `2w`, `10 minutes`, `1y` or a bare number of seconds. Zero is allowed.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = seconds_in(text.trim())
        .ok_or_else(|| format!("{} is not a duration; write it like 90s, 10m, 1h30m, 7d or 2w", Quoted(text)))?;
    Duration::try_from_secs_f64(seconds)
        .ok()
        .filter(|span| *span <= LONGEST_SPAN)
        .ok_or_else(|| format!("{} is too long; the most is 100 years (36500d)", Quoted(text)))
}

/// Reads the start of a period: a duration before `now`, `today`, `yesterday`, a date, or a date and time.
/// Without an offset, it is in this host's time zone.
pub(crate) fn parse_since(text: &str, now: Timestamp) -> Result<Timestamp, String> {
    since_in_zone(text.trim(), now, jiff::tz::TimeZone::system()).ok_or_else(|| {
        format!(
            "{} is not a time; write it like 1h, 7d, today, yesterday, 2025-03-01 or 2025-03-01T14:30",
            Quoted(text)
        )
    })
}

fn since_in_zone(text: &str, now: Timestamp, zone: jiff::tz::TimeZone) -> Option<Timestamp> {
    let today = zone.to_datetime(jiff::Timestamp::from_millisecond(now.0).ok()?).date();
    let local: jiff::civil::DateTime =
        match (text.to_lowercase().as_str(), parse_duration(text), text.parse::<jiff::Timestamp>()) {
            ("today", ..) => today.into(),
            ("yesterday", ..) => today.yesterday().ok()?.into(),
            (_, Ok(span), _) => return Some(now - span),
            (.., Ok(exact)) => return Some(Timestamp(exact.as_millisecond())),
            _ => text.parse().ok()?,
        };
    Some(Timestamp(zone.to_timestamp(local).ok()?.as_millisecond()))
}

fn seconds_in(text: &str) -> Option<f64> {
    let is_numeral = |c: char| c.is_ascii_digit() || c == '.';
    if text.chars().all(is_numeral) {
        return text.parse().ok();
    }
    let (mut total, mut rest) = (0.0, text);
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(|c| !is_numeral(c))?);
        let (unit, after) = after.split_at(after.find(is_numeral).unwrap_or(after.len()));
        let unit = unit_seconds(unit.trim_matches([' ', ',']))?;
        total += number.parse::<f64>().ok()? * unit;
        rest = after;
    }
    Some(total)
}

/// Months and years are of average length, as in fail2ban.
fn unit_seconds(unit: &str) -> Option<f64> {
    // `M` alone could be minutes or months.
    let word = if unit.len() > 1 { unit.to_ascii_lowercase() } else { unit.into() };
    Some(match word.as_str() {
        "ms" => 0.001,
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
        "d" | "day" | "days" => 86_400.0,
        "w" | "wk" | "week" | "weeks" => 604_800.0,
        "mo" | "mon" | "month" | "months" => 2_629_800.0,
        "y" | "yr" | "year" | "years" => 31_557_600.0,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_in_every_form() {
        for (text, seconds) in [
            ("90s", 90),
            ("1h30m", 5400),
            ("1h 30m", 5400),
            ("1.5h", 5400),
            ("7d", 604_800),
            ("2w", 1_209_600),
            ("45", 45),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for bad in ["", "m", "-5m", "5 moments", "1h30", "1e9", "1..5h", "101000d", "5M", "é"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn the_start_of_a_period_is_read_in_local_time() {
        let (now, zone) = (Timestamp(1_705_361_400_000), jiff::tz::TimeZone::fixed(jiff::tz::offset(2)));
        let since = |text| since_in_zone(text, now, zone.clone()).map(|at| at.to_string());
        for (text, expected) in [
            ("90m", "2024-01-15T22:00:00Z"),
            ("Today", "2024-01-15T22:00:00Z"),
            ("yesterday", "2024-01-14T22:00:00Z"),
            ("2024-01-10", "2024-01-09T22:00:00Z"),
            ("2024-01-10 14:30", "2024-01-10T12:30:00Z"),
            ("2024-01-10T14:30:00Z", "2024-01-10T14:30:00Z"),
        ] {
            assert_eq!(since(text).as_deref(), Some(expected), "{text}");
        }
        assert_eq!(["", "soon", "2024-13-01", "-1h"].map(since), [const { None }; 4]);
    }

    #[test]
    fn times_are_shown_as_the_api_promises() {
        assert_eq!(Span(Duration::from_secs(1530)).to_string(), "25m30s");
        assert_eq!(Span(Duration::from_millis(3_599_900)).to_string(), "1h0m0s");
        assert_eq!(Timestamp(1_705_314_600_999).to_string(), "2024-01-15T10:30:00Z");
    }
}
