//! Parsers of single values. Each error quotes the value and says what would do.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use super::names::nearest;
use crate::text::Quoted;
use crate::time::parse_duration;

pub fn flag(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("{} is neither true nor false; write one of the two", Quoted(text))),
    }
}

pub fn number<T: FromStr + PartialOrd + Display>(text: &str, range: &RangeInclusive<T>) -> Result<T, String> {
    let digits = text.trim().replace('_', "");
    // Tools that generate YAML often write whole numbers as 5.0.
    let number = digits.strip_suffix(".0").unwrap_or(&digits).parse().ok();
    number.filter(|number| range.contains(number)).ok_or_else(|| {
        let kind = if "0.5".parse::<T>().is_ok() { "number" } else { "whole number" };
        format!("{} is not allowed; use a {kind} from {} to {}", Quoted(text), range.start(), range.end())
    })
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let span = parse_duration(text)?;
    if span < Duration::from_millis(1) {
        return Err(format!("{} is no time at all; use a longer duration, such as 30s", Quoted(text)));
    }
    Ok(span)
}

pub fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    found.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        let guess = nearest(text, names.iter().copied()).map(|name| format!(" (did you mean {name}?)"));
        format!("{} is not known{}; use one of {}", Quoted(text), guess.unwrap_or_default(), names.join(", "))
    })
}

pub fn path(text: &str) -> Result<PathBuf, String> {
    if text.contains(char::is_control) {
        return Err(format!("{} has a control character; write the path on one line", Quoted(text)));
    }
    Ok(text.into())
}

/// In lower case.
pub fn header_name(text: &str) -> Result<String, String> {
    if !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        return Err(format!("{} is not a header name; write it like X-Real-IP", Quoted(text)));
    }
    Ok(text.to_ascii_lowercase())
}

pub fn is_host_name(text: &str) -> bool {
    (1..=253).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}
