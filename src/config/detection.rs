//! The keys that decide which log lines count: `syslog.builtin` and the users' patterns.

use std::sync::Arc;

use super::section::Section;
use super::values;
use crate::detect::{Builtins, PatternSet, PatternSpec};

const PATTERNS_LIMIT: usize = 5000;

/// A pattern, and where it stands, such as `syslog.patterns[2]`.
pub type Placed = (String, PatternSpec);

/// `true` and `default` stand for the default set, so `[default, sshd]` adds to it.
pub fn builtins(syslog: &Section) -> Builtins {
    let names = syslog.list("builtin", |text| match values::flag(text) {
        Ok(false) => Ok(Vec::new()),
        Err(_) if text != "default" => {
            let choices: Vec<_> = Builtins::NAMES.iter().map(|name| (*name, *name)).collect();
            values::choice(text, &choices).map(|name| vec![name])
        }
        _ => Ok(Builtins::default().names().collect()),
    });
    names.and_then(|names| names.concat().into_iter().try_fold(Builtins::NONE, Builtins::with)).unwrap_or_default()
}

pub fn patterns(section: &Section) -> Vec<Placed> {
    let text = |text: &str| Ok(text.to_owned());
    section.items("patterns", |item| {
        item.require("name", "give the pattern a name of its own, such as myservice_failure");
        item.require("regex", "give a regular expression, such as 'myservice.*failed login from <IP>'");
        let place = item.name("");
        let (name, regex) = (item.text("name"), item.text("regex"));
        let spec = PatternSpec {
            // A stand-in lets the regex be checked in the same run.
            name: name.unwrap_or_else(|| place.replace(['[', ']', '.'], "_")),
            regex: String::new(),
            ip_group: item.parse("ip_group", |text| values::number(text, &(0..=1000))),
            severity: item.number("severity", 1, 1..=6),
            description: item.text("description").unwrap_or_default(),
            weight: item.number("weight", 1, 1..=1_000_000),
            ignore_regex: item.list("ignore_regex", text).unwrap_or_default(),
            examples: item.list("examples", text).unwrap_or_default(),
        };
        Some((place, PatternSpec { regex: regex?, ..spec }))
    })
}

pub fn compile(top: &Section, patterns: Vec<Placed>) -> Arc<PatternSet> {
    if patterns.len() > PATTERNS_LIMIT {
        top.problem(
            "syslog.patterns",
            format!("{} patterns are too many; keep {PATTERNS_LIMIT} at most", patterns.len()),
        );
        return Arc::default();
    }
    let (places, specs): (Vec<_>, Vec<_>) = patterns.into_iter().unzip();
    Arc::new(PatternSet::compile(specs).unwrap_or_else(|errors| {
        for error in errors {
            let place = places.get(error.index).map_or("patterns", String::as_str);
            top.problem(&format!("{place}.{}", error.key), format!("{} (pattern {})", error.message, error.name));
        }
        PatternSet::default()
    }))
}
