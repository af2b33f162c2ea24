//! Formats a time by a Go layout, which spells out `Mon Jan 2 15:04:05 MST 2006` the way it should look.

use jiff::ZonedDateTime;

/// Go's elements with their `strftime` twins; of two that begin alike, the longer comes first.
const ELEMENTS: [(&str, &str); 23] = [
    ("January", "%B"),
    ("Jan", "%b"),
    ("Monday", "%A"),
    ("Mon", "%a"),
    ("MST", "%Z"),
    ("002", "%j"),
    ("01", "%m"),
    ("02", "%d"),
    ("03", "%I"),
    ("04", "%M"),
    ("05", "%S"),
    ("06", "%y"),
    ("15", "%H"),
    ("1", "%-m"),
    ("2006", "%Y"),
    ("2", "%-d"),
    ("__2", "%_j"),
    ("_2", "%e"),
    ("3", "%-I"),
    ("4", "%-M"),
    ("5", "%-S"),
    ("PM", "%p"),
    ("pm", "%P"),
];

/// What may follow `-` or `Z`.
const OFFSETS: [&str; 5] = ["07:00:00", "070000", "07:00", "0700", "07"];

pub fn format(time: &ZonedDateTime, layout: &str) -> String {
    let (mut text, mut rest) = (String::new(), layout);
    while let Some(first) = rest.chars().next() {
        let found = element(time, rest).or_else(|| offset(time, rest)).or_else(|| fraction(time, rest));
        let (shown, after) = found.unwrap_or_else(|| (first.into(), rest.strip_prefix(first).unwrap_or_default()));
        text.push_str(&shown);
        rest = after;
    }
    text
}

fn element<'a>(time: &ZonedDateTime, layout: &'a str) -> Option<(String, &'a str)> {
    ELEMENTS.iter().find_map(|&(name, twin)| {
        let after = layout.strip_prefix(name)?;
        let literal = match name {
            // "Month" and "Janet" are words, and "_2006" is an underscore before the year.
            "Jan" | "Mon" => after.starts_with(|c: char| c.is_ascii_lowercase()),
            "_2" => after.starts_with("006"),
            _ => false,
        };
        (!literal).then(|| (time.strftime(twin).to_string(), after))
    })
}

fn offset<'a>(time: &ZonedDateTime, layout: &'a str) -> Option<(String, &'a str)> {
    let unsigned = layout.strip_prefix(['-', 'Z'])?;
    let (shape, after) = OFFSETS.iter().find_map(|shape| Some((shape, unsigned.strip_prefix(shape)?)))?;
    let east = time.offset().seconds();
    if east == 0 && layout.starts_with('Z') {
        return Some(("Z".into(), after));
    }
    let (sign, seconds) = (if east < 0 { '-' } else { '+' }, east.abs());
    let colon = if shape.contains(':') { ":" } else { "" };
    let mut shown = format!("{sign}{:02}{colon}{:02}{colon}{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    shown.truncate(1 + shape.len());
    Some((shown, after))
}

/// `.000` has a fixed width; `.999` drops trailing zeros, and the point with them.
fn fraction<'a>(time: &ZonedDateTime, layout: &'a str) -> Option<(String, &'a str)> {
    let point = layout.chars().next().filter(|c| matches!(c, '.' | ','))?;
    let digits = layout.strip_prefix(point)?;
    let digit = digits.chars().next().filter(|c| matches!(c, '0' | '9'))?;
    let after = digits.trim_start_matches(digit);
    if after.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let mut shown = format!("{point}{:09}", time.subsec_nanosecond());
    shown.truncate(1 + digits.len() - after.len());
    if digit == '9' {
        shown = shown.trim_end_matches('0').trim_end_matches(point).into();
    }
    Some((shown, after))
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    fn at(instant: &str, zone: &str) -> ZonedDateTime {
        instant.parse::<jiff::Timestamp>().unwrap().to_zoned_datetime(TimeZone::posix(zone).unwrap())
    }

    #[test]
    fn the_reference_time_prints_as_its_own_layout() {
        let reference = at("2006-01-02T22:04:05Z", "MST7");
        for layout in [
            "2006-01-02 15:04:05",
            "Mon Jan 2 15:04:05 -0700 MST 2006",
            "Monday, 02-January-06 03:04:05.000 PM -07:00",
            "3:4:5pm 1/2 002 -07 -070000 -07:00:00 Month Janet 100%d é",
        ] {
            assert_eq!(format(&reference, layout), layout);
        }
    }

    #[test]
    fn every_element_shows_its_own_part() {
        let time = at("2024-03-08T19:37:09.120Z", "IST-5:30");
        for (layout, shown) in [
            ("2006-01-02T15:04:05Z07:00", "2024-03-09T01:07:09+05:30"),
            ("Mon Jan _2 3:4:5 PM MST", "Sat Mar  9 1:7:9 AM IST"),
            ("Monday January 2 06 pm", "Saturday March 9 24 am"),
            ("002|__2|_2006|02.01.2006", "069| 69|_2024|09.03.2024"),
            ("05.000|05,000000|05.999|05.9|-07|Z0700", "09.120|09,120000|09.12|09.1|+05|+0530"),
            ("Month Janet", "Month Janet"),
        ] {
            assert_eq!(format(&time, layout), shown);
        }
        assert_eq!(format(&at("2024-03-08T00:00:10Z", "UTC0"), "03:04:05.999Z07:00 -07:00"), "12:00:10Z +00:00");
    }
}
