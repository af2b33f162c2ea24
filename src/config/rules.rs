//! The `rules` section.

use std::ops::RangeInclusive;
use std::time::Duration;

use regex::bytes::{Regex, RegexBuilder};

use super::section::Section;
use super::values;
use crate::ban::{Rules, UrlMode, UrlRule};
use crate::text::Quoted;

/// Every URL rule is tried on the loop, for every request.
const URL_RULES_LIMIT: usize = 256;
const REGEX_TEXT_LIMIT: usize = 16 << 10;
const REGEX_SIZE_LIMIT: usize = 1 << 20;

pub fn read(section: &Section) -> Option<Rules> {
    let enabled = section.enabled(section.is_mapping());
    let statuses = section.list("statuscode", status_ranges).unwrap_or_default().concat();
    let mut count = 0;
    let rules = Rules {
        bantime: section.duration("bantime", Duration::from_secs(300)),
        findtime: section.duration("findtime", Duration::from_secs(120)),
        maxretry: section.number("maxretry", if statuses.is_empty() { 600 } else { 20 }, 1..=1_000_000_000),
        urls: section.items("urlregexps", |item| {
            count += usize::from(item.is_mapping());
            url_rule(item, count <= URL_RULES_LIMIT)
        }),
        statuses,
    };
    if count > URL_RULES_LIMIT {
        section
            .problem("urlregexps", format!("{count} rules are too many; join some with | to get to {URL_RULES_LIMIT}"));
    }
    enabled.then_some(rules)
}

fn url_rule(item: &Section, compile: bool) -> Option<UrlRule> {
    item.require("regexp", "give a regular expression for the path, such as ^/admin");
    item.require("mode", "use allow, block or ban");
    let regex = item.text("regexp").filter(|_| compile).and_then(|text| item.checked("regexp", url_regex(&text)));
    let mode = item.choice("mode", &[("allow", UrlMode::Allow), ("block", UrlMode::Block), ("ban", UrlMode::Ban)]);
    Some(UrlRule { regex: regex?, mode: mode? })
}

fn url_regex(text: &str) -> Result<Regex, String> {
    let too_large = || format!("{} is too large; shorten it, or lower its repeat counts", Quoted(text));
    if text.len() > REGEX_TEXT_LIMIT {
        return Err(too_large());
    }
    // A dot must match any byte, or %0a and %ff in a path would slip past `.*`.
    let build = |unicode| {
        RegexBuilder::new(text).unicode(unicode).dot_matches_new_line(true).size_limit(REGEX_SIZE_LIMIT).build()
    };
    build(false).or_else(|_| build(true)).map_err(|error| match error {
        regex::Error::Syntax(report) => {
            let fault = report.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("{} is not a regular expression: {fault}; put a backslash before a literal symbol", Quoted(text))
        }
        _ => too_large(),
    })
}

fn status_ranges(text: &str) -> Result<Vec<RangeInclusive<u16>>, String> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let first = values::number(first, &(100..=599)).ok()?;
        Some(first..=values::number(last, &(first..=599)).ok()?)
    };
    let ranges = text.split(',').filter(|part| !part.trim().is_empty()).map(range).collect::<Option<_>>();
    ranges.ok_or_else(|| {
        format!("{} is not a list of codes from 100 to 599; write it like \"400,401,403-499\"", Quoted(text))
    })
}
