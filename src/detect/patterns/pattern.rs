//! One of the operator's patterns: what makes it valid, and the address it takes from a line.

use std::net::IpAddr;
use std::ops::Range;

use regex::bytes::{Regex, RegexBuilder};
use regex_syntax::ParserBuilder;
use regex_syntax::hir::Hir;

use super::PatternSpec;
use crate::address::{parse_hop, parse_ip};
use crate::detect::header::Entry;
use crate::text::Quoted;

const LONGEST_NAME: usize = 100;
const LONGEST_REGEX: usize = 8 * 1024;
const LARGEST_COMPILED: usize = 1024 * 1024;
const LARGEST_WEIGHT: u32 = 1_000_000;
/// The text of an IPv6 address that ends in an IPv4 one.
const LONGEST_ADDRESS: usize = 45;

/// `<HOST>` and `<ADDR>` are fail2ban's spellings.
const PLACEHOLDERS: [&str; 3] = ["<IP>", "<HOST>", "<ADDR>"];
const PLACEHOLDER_GROUP: &str = "placeholder_";

pub struct Pattern {
    regex: Regex,
    /// The first of these that takes part in a match holds the address.
    ip_groups: Vec<usize>,
    ignore: Vec<Regex>,
}

pub struct Capture<'a> {
    pub ip: IpAddr,
    /// How far before the end of the line the address starts.
    pub from_end: usize,
    /// Empty unless the regex has a group named `user`.
    pub account: &'a [u8],
}

/// Why a pattern does not count a line.
pub enum Miss {
    NoMatch,
    NoAddress,
    Ignored,
}

type Report<'a> = &'a mut dyn FnMut(&'static str, String);

impl Pattern {
    /// Reports each fault under its key. The pattern is only fit for use if there was none.
    pub fn compile(spec: &PatternSpec, report: Report<'_>) -> Option<(Self, Hir)> {
        check_plain_fields(spec, report);
        let mut build_for = |key, source| build(source).map_err(|message| report(key, message)).ok();
        let built = build_for("regex", &spec.regex);
        let ignore = spec.ignore_regex.iter().filter_map(|source| Some(build_for("ignore_regex", source)?.0)).collect();
        let (regex, syntax) = built?;
        let ip_groups = ip_groups(&regex, spec, report)?;
        let pattern = Self { regex, ip_groups, ignore };
        for example in &spec.examples {
            if let Err(miss) = pattern.apply(Entry::parse(example.as_bytes()).text(&mut Vec::new())) {
                report("examples", format!("{} {}", Quoted(example), miss.advice()));
            }
        }
        Some((pattern, syntax))
    }

    pub fn apply<'a>(&self, line: &'a [u8]) -> Result<Capture<'a>, Miss> {
        if !self.regex.is_match(line) {
            return Err(Miss::NoMatch);
        }
        if self.ignore.iter().any(|ignore| ignore.is_match(line)) {
            return Err(Miss::Ignored);
        }
        let groups = self.regex.captures(line).ok_or(Miss::NoMatch)?;
        let captured = self.ip_groups.iter().find_map(|&group| groups.get(group)).ok_or(Miss::NoAddress)?;
        Ok(Capture {
            ip: whole_address(line, captured.range()).ok_or(Miss::NoAddress)?,
            from_end: line.len() - captured.start(),
            account: groups.name("user").map_or(&[], |user| user.as_bytes()),
        })
    }
}

impl Miss {
    fn advice(&self) -> &'static str {
        match self {
            Self::NoMatch => "does not match the regex, which sees `host tag[pid]: message`; correct one of the two",
            Self::NoAddress => "matches, but the group holds no address; put <IP> where the address stands",
            Self::Ignored => "is excluded by ignore_regex; remove the example or narrow ignore_regex",
        }
    }
}

fn check_plain_fields(spec: &PatternSpec, report: Report<'_>) {
    if spec.name.trim().is_empty() || spec.name.len() > LONGEST_NAME || spec.name.chars().any(char::is_control) {
        let name = Quoted(&spec.name);
        report("name", format!("{name} is not a name; use 1 to {LONGEST_NAME} plain characters, like myapp_login"));
    }
    if !(1..=6).contains(&spec.severity) {
        report("severity", format!("{} is out of range; use 1 (low) to 6 (critical)", spec.severity));
    }
    if !(1..=LARGEST_WEIGHT).contains(&spec.weight) {
        report("weight", format!("{} is out of range; use 1 to {LARGEST_WEIGHT}", spec.weight));
    }
    if spec.ignore_regex.iter().any(String::is_empty) {
        report("ignore_regex", "\"\" matches every line, so the pattern would never count; remove it".into());
    }
}

fn build(source: &str) -> Result<(Regex, Hir), String> {
    if source.len() > LONGEST_REGEX {
        return Err(format!("{} is longer than {LONGEST_REGEX} bytes; split it into several", Quoted(source)));
    }
    let expanded = expand_placeholders(source);
    let parse = |unicode| {
        let parsed = ParserBuilder::new().utf8(false).unicode(unicode).build().parse(&expanded);
        parsed.map(|syntax| (syntax, unicode)).map_err(|error| syntax_advice(source, &error))
    };
    // Bytes come first, so that `.` passes over invalid UTF-8. `\p{L}` and `[äö]` need Unicode.
    let (syntax, unicode) = parse(false).or_else(|_| parse(true))?;
    let regex = RegexBuilder::new(&expanded)
        .unicode(unicode)
        .size_limit(LARGEST_COMPILED)
        .dfa_size_limit(LARGEST_COMPILED)
        .build()
        .map_err(|_| format!("{} is too large once compiled; use + or * for counts like {{1000}}", Quoted(source)))?;
    Ok((regex, syntax))
}

fn syntax_advice(source: &str, error: &regex_syntax::Error) -> String {
    let reason = match error {
        regex_syntax::Error::Parse(error) => error.kind().to_string(),
        regex_syntax::Error::Translate(error) => error.kind().to_string(),
        other => other.to_string(),
    };
    let fix = if reason.starts_with("look-around") {
        "use ignore_regex to exclude lines"
    } else {
        "correct it, and put \\ before a bracket that stands for itself"
    };
    format!("{} is not a valid regex: {reason}; {fix}", Quoted(source))
}

fn expand_placeholders(source: &str) -> String {
    let (v4, part) = (r"[0-9]{1,3}(?:\.[0-9]{1,3}){3}", "[0-9A-Fa-f]{1,4}");
    let parts = format!("{part}(?::{part}){{0,6}}");
    let address = format!("{v4}|{part}(?::{part}){{7}}|(?:{parts})?::(?:(?:{part}:)?{v4}|{parts})?");
    let mut expanded = String::new();
    for (index, piece) in source.split_inclusive('>').enumerate() {
        match PLACEHOLDERS.iter().find_map(|placeholder| piece.strip_suffix(placeholder)) {
            // `(?P<IP>` and `(?<IP>` name a group.
            Some(before) if !before.ends_with("(?P") && !before.ends_with("(?") => {
                expanded += &format!("{before}(?P<{PLACEHOLDER_GROUP}{index}>{address})");
            }
            _ => expanded += piece,
        }
    }
    expanded
}

fn ip_groups(regex: &Regex, spec: &PatternSpec, report: Report<'_>) -> Option<Vec<usize>> {
    let named = |wanted: &dyn Fn(&str) -> bool| -> Vec<usize> {
        regex.capture_names().enumerate().filter(|(_, name)| name.is_some_and(wanted)).map(|(at, _)| at).collect()
    };
    let placeholders = named(&|name| name.starts_with(PLACEHOLDER_GROUP));
    match (spec.ip_group, regex.captures_len() - 1) {
        (group, 0) => {
            let key = if group.is_some() { "ip_group" } else { "regex" };
            report(key, format!("{} has no group for the address; put <IP> where it stands", Quoted(&spec.regex)));
            None
        }
        (Some(group), groups) if !(1..=groups).contains(&group) => {
            let choice = if groups == 1 { "1".into() } else { format!("1 to {groups}") };
            report("ip_group", format!("{group} is not a group of the regex, which has {groups}; use {choice}"));
            None
        }
        // A database row always has a number, 1 by default, so `<IP>` outranks one that points elsewhere.
        (Some(group), _) if placeholders.is_empty() || placeholders.contains(&group) => Some(vec![group]),
        _ if !placeholders.is_empty() => Some(placeholders),
        _ => Some(vec![named(&|name| name.eq_ignore_ascii_case("ip")).first().copied().unwrap_or(1)]),
    }
}

/// The address of which `captured` is all or part. A greedy `.*` before the group leaves it only
/// `2.0.2.1` of `192.0.2.1`, and that would blame a stranger.
fn whole_address(line: &[u8], captured: Range<usize>) -> Option<IpAddr> {
    let Range { mut start, mut end } = captured;
    while start < end && b"[ ".contains(line.get(start)?) {
        start += 1;
    }
    while start < end && b".] ".contains(line.get(end - 1)?) {
        end -= 1;
    }
    let text = line.get(start..end)?;
    let Some(ip) = parse_ip(text) else { return parse_hop(line.get(captured)?) };
    let part: fn(&u8) -> bool =
        if text.contains(&b':') { |byte| byte.is_ascii_hexdigit() || *byte == b':' } else { u8::is_ascii_digit };
    if line.get(end).is_some_and(|byte| part(byte) && *byte != b':') {
        return None;
    }
    let cut_off = line.get(..start)?.iter().rev().take(LONGEST_ADDRESS).take_while(|byte| part(byte)).count();
    if ip.is_ipv4() && !text.contains(&b':') {
        return parse_ip(line.get(start - cut_off..end)?);
    }
    let begins_word = |at: &usize| at.checked_sub(1).is_none_or(|before| !line[before].is_ascii_alphanumeric());
    (start - cut_off..=start).filter(begins_word).find_map(|at| parse_ip(line.get(at..end)?))
}
