//! Reads one mapping of the file, with the environment laid over it.
//!
//! A section notes every key that it is asked for. Unknown keys, the `FAIL2BAN_` variables and the
//! list of real keys all follow from that, so ask for each key even when the section is switched
//! off. A bad value is recorded and reading goes on with the default, so one run finds every problem.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use super::encoding::{read_text, unreadable};
use super::errors::Problem;
use super::names::{PREFIX, nearest, variables_for};
use super::values;
use super::yaml::{self, Node};
use crate::text::{Quoted, Secret};

const SECRET_FILE_LIMIT: usize = 1 << 20;
/// More than this many mean that the file is not a configuration at all.
const PROBLEMS_LIMIT: usize = 200;

/// What reading has turned up.
#[derive(Default)]
pub(super) struct Findings {
    pub problems: Vec<Problem>,
    pub warnings: Vec<Problem>,
    /// Every key asked for; those of list items as `list[].key`.
    pub keys: Vec<String>,
    /// The keys whose secrets are in use, each with its file; `None` is the configuration file itself.
    pub secrets: Vec<(String, Option<PathBuf>)>,
    /// Every variable that stands for a key.
    variables: Vec<String>,
}

pub(super) struct Section<'a> {
    /// Empty at the top, else ending in a dot.
    path: String,
    node: &'a Node,
    /// Empty within a list item, whose keys have no variables.
    variables: &'a BTreeMap<String, String>,
    findings: &'a RefCell<Findings>,
    asked: RefCell<Vec<&'static str>>,
    on: Cell<bool>,
}

/// Runs `read` on the top of a document.
pub(super) fn read_document<T>(
    node: &Node,
    variables: &BTreeMap<String, String>,
    read: impl FnOnce(&Section) -> T,
) -> (T, Findings) {
    let findings = RefCell::default();
    let top = Section {
        path: String::new(),
        node,
        variables,
        findings: &findings,
        asked: RefCell::default(),
        on: true.into(),
    };
    let value = top.read_all(read);
    let mut findings = findings.into_inner();
    for name in variables.keys().filter(|name| !findings.variables.contains(name)) {
        let known = findings.variables.iter().filter_map(|known| known.strip_prefix(PREFIX));
        let fix = match nearest(name.trim_start_matches(PREFIX), known) {
            Some(known) => format!("did you mean {PREFIX}{known}?"),
            None => "unset it".to_owned(),
        };
        findings.warnings.push(Problem::new(name, format!("this variable names no key and is ignored; {fix}")));
    }
    (value, findings)
}

impl Section<'_> {
    /// Reads the mapping under `key`, which may be missing or empty.
    pub fn section<T>(&self, key: &'static str, read: impl FnOnce(&Section) -> T) -> T {
        self.asked.borrow_mut().push(key);
        let node = self.node.get(key).unwrap_or(&Node::Null);
        self.child(key, node, self.variables).read_all(read)
    }

    /// Reads each mapping of the list under `key`. A variable gives the list in YAML or JSON.
    pub fn items<T>(&self, key: &'static str, mut read: impl FnMut(&Section) -> Option<T>) -> Vec<T> {
        let no_variables = BTreeMap::new();
        let node = self.structured(key, yaml::parse);

        // An empty item, read aside, tells the keys of items even when the list has none.
        let aside = RefCell::default();
        read(&Section { findings: &aside, ..self.child(&format!("{key}[]"), &Node::Null, &no_variables) });
        self.findings.borrow_mut().keys.append(&mut aside.into_inner().keys);

        let items = node.as_deref().map(as_list).unwrap_or_default().iter().enumerate();
        let read_item = |(index, item): (usize, &Node)| {
            let key = format!("{key}[{index}]");
            match item {
                Node::Map(_) => return self.child(&key, item, &no_variables).read_all(&mut read),
                Node::Scalar(text) if text == "..." => self.warn(&key, "\"...\" is a placeholder and is ignored"),
                _ => self.problem(&key, "expected an item with keys of its own, each written as key: value"),
            }
            None
        };
        items.filter_map(read_item).collect()
    }

    /// Reads `enabled`. Once it is false, this section and those within it require nothing and open no file.
    pub fn enabled(&self, default: bool) -> bool {
        self.on.set(self.flag("enabled", default) && self.on.get());
        self.on.get()
    }

    /// Whether the file has this section as a mapping, even an empty one.
    pub fn is_mapping(&self) -> bool {
        matches!(self.node, Node::Map(_))
    }

    /// Whether `key` has a value, good or bad.
    pub fn has(&self, key: &str) -> bool {
        self.variable(key).is_some() || self.node.get(key).is_some_and(|node| !is_blank(node))
    }

    /// Reports `key` if it has no value while the section is on.
    pub fn require(&self, key: &str, fix: &str) {
        if self.on.get() && !self.has(key) {
            self.problem(key, format!("is missing; {fix}"));
        }
    }

    /// One value; `None` when it is missing, empty or bad. The error of `parse` gives the value and the fix.
    pub fn parse<T>(&self, key: &'static str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let node = self.structured(key, |text| Ok(Node::Scalar(text.to_owned())))?;
        self.checked(key, scalar(&node).and_then(parse))
    }

    pub fn text(&self, key: &'static str) -> Option<String> {
        self.parse(key, |text| Ok(text.to_owned()))
    }

    pub fn path(&self, key: &'static str) -> Option<PathBuf> {
        self.parse(key, values::path)
    }

    pub fn flag(&self, key: &'static str, default: bool) -> bool {
        self.parse(key, values::flag).unwrap_or(default)
    }

    pub fn number<T: FromStr + PartialOrd + Display>(
        &self,
        key: &'static str,
        default: T,
        range: RangeInclusive<T>,
    ) -> T {
        self.parse(key, |text| values::number(text, &range)).unwrap_or(default)
    }

    /// A span longer than zero.
    pub fn duration(&self, key: &'static str, default: Duration) -> Duration {
        self.parse(key, values::duration).unwrap_or(default)
    }

    /// One of a few words, in any case.
    pub fn choice<T: Copy>(&self, key: &'static str, choices: &[(&str, T)]) -> Option<T> {
        self.parse(key, |text| values::choice(text, choices))
    }

    /// A list, or one value. A variable separates the values by commas.
    pub fn list<T>(&self, key: &'static str, mut parse: impl FnMut(&str) -> Result<T, String>) -> Option<Vec<T>> {
        let node = self.structured(key, |text| {
            if text.starts_with('[') {
                return yaml::parse(text);
            }
            Ok(Node::List(text.split(',').map(|item| Node::Scalar(item.trim().to_owned())).collect()))
        })?;
        let items = as_list(&node).iter().filter(|item| !is_blank(item));
        Some(items.filter_map(|item| self.checked(key, scalar(item).and_then(&mut parse))).collect())
    }

    /// A mapping with names of the user's choice. A variable gives `name=value,name=value`.
    pub fn pairs(&self, key: &'static str) -> Vec<(String, Secret)> {
        let node = self.structured(key, |text| {
            if text.starts_with('{') {
                return yaml::parse(text);
            }
            let pair = |pair: &str| pair.split_once('=').map(|(a, b)| (a.trim().to_owned(), Node::Scalar(b.into())));
            let pairs = text.split(',').map(pair).collect::<Option<_>>();
            pairs.map(Node::Map).ok_or_else(|| "write it as name=value,name=value".to_owned())
        });
        let pair = |(name, value): &(String, Node)| match value {
            Node::Scalar(value) => Some((name.clone(), Secret::new(value))),
            _ => self.checked(key, Err(format!("{} needs one value; write it in quotes", Quoted(bare_name(name))))),
        };
        match node.as_deref() {
            Some(Node::Map(entries)) => {
                entries.iter().filter_map(pair).inspect(|_| self.note_inline_secret(key)).collect()
            }
            Some(_) => self.checked(key, Err("expected lines of name: value below it".to_owned())).unwrap_or_default(),
            None => Vec::new(),
        }
    }

    /// A secret that stands under `key`, or in the file named by `file_key`.
    pub fn secret(&self, key: &'static str, file_key: &'static str) -> Option<Secret> {
        let inline = self.text(key);
        if inline.is_some() {
            self.note_inline_secret(key);
        }
        let from_variable = [key, file_key].map(|key| self.variable(key).is_some());
        if from_variable == [true, false] {
            self.path(file_key);
            return inline.map(Secret::new);
        }
        if inline.is_some() && self.has(file_key) && from_variable != [false, true] {
            self.problem(file_key, format!("{key} is set too; keep one of the two"));
        }
        self.file(file_key).map(|text| text.trim_end_matches(['\r', '\n']).to_owned()).or(inline).map(Secret::new)
    }

    /// The text of the small file named by `key`. It counts as a secret unless it holds certificates.
    pub fn file(&self, key: &'static str) -> Option<String> {
        let path = self.path(key).filter(|_| self.on.get())?;
        let text = match read_text(&path, SECRET_FILE_LIMIT) {
            Ok(text) if text.trim().is_empty() => Err("is empty; put the value in it".to_owned()),
            other => other.map_err(|error| unreadable(&error)),
        };
        if text.as_ref().is_ok_and(|text| !text.contains("-----BEGIN CERTIFICATE-----")) {
            self.findings.borrow_mut().secrets.push((self.name(key), Some(path.clone())));
        }
        self.checked(key, text.map_err(|fault| format!("{} {fault}", path.display())))
    }

    /// Says that what this section has read as a secret is none.
    pub fn declassify(&self) {
        self.findings.borrow_mut().secrets.retain(|(key, _)| !key.starts_with(&self.path));
    }

    /// The value of `result`, or `None` with its error reported under `key`.
    pub fn checked<T>(&self, key: &str, result: Result<T, String>) -> Option<T> {
        result.map_err(|message| self.problem(key, message)).ok()
    }

    pub fn problem(&self, key: &str, message: impl Display) {
        let problems = &mut self.findings.borrow_mut().problems;
        match problems.len() {
            ..PROBLEMS_LIMIT => problems.push(self.finding(key, message)),
            PROBLEMS_LIMIT => problems.push(self.finding(key, "there are more errors; fix those above first")),
            _ => {}
        }
    }

    pub fn warn(&self, key: &str, message: impl Display) {
        self.findings.borrow_mut().warnings.push(self.finding(key, message));
    }

    /// The full name of `key`, such as `spoa.port`.
    pub fn name(&self, key: &str) -> String {
        format!("{}{key}", self.path).trim_end_matches('.').to_owned()
    }

    fn note_inline_secret(&self, key: &str) {
        if self.on.get() && self.variable(key).is_none() {
            self.findings.borrow_mut().secrets.push((self.name(key), None));
        }
    }

    fn finding(&self, key: &str, message: impl Display) -> Problem {
        Problem { variable: self.variable(key).map(|(name, _)| name.clone()), ..Problem::new(self.name(key), message) }
    }

    fn variable(&self, key: &str) -> Option<(&String, &String)> {
        let names = (!self.variables.is_empty()).then(|| variables_for(&self.name(key)))?;
        names.iter().find_map(|name| self.variables.get_key_value(name))
    }

    /// Notes `key`, and finds its value in the environment or else the file.
    fn structured(
        &self,
        key: &'static str,
        from_variable: impl FnOnce(&str) -> Result<Node, String>,
    ) -> Option<Cow<'_, Node>> {
        self.asked.borrow_mut().push(key);
        let name = self.name(key);
        if !name.contains('[') {
            self.findings.borrow_mut().variables.extend(variables_for(&name));
        }
        if !name.contains('[') || name.contains("[]") {
            self.findings.borrow_mut().keys.push(name);
        }
        match self.variable(key) {
            Some((_, text)) => self.checked(key, from_variable(text)).map(Cow::Owned),
            None => self.node.get(key).filter(|node| !is_blank(node)).map(Cow::Borrowed),
        }
    }

    fn child<'b>(&'b self, key: &str, node: &'b Node, variables: &'b BTreeMap<String, String>) -> Section<'b> {
        let path = format!("{}{key}.", self.path);
        Section { path, node, variables, findings: self.findings, asked: RefCell::default(), on: self.on.clone() }
    }

    fn read_all<T>(self, read: impl FnOnce(&Section) -> T) -> T {
        let value = read(&self);
        let asked = self.asked.borrow();
        match self.node {
            Node::Map(entries) => {
                let unknown = entries.iter().filter(|(key, _)| !asked.contains(&key.as_str())).take(PROBLEMS_LIMIT + 1);
                unknown.for_each(|(key, _)| self.problem(bare_name(key), self.unknown_key(key, &asked)));
            }
            node if is_blank(node) || *node == Node::List(Vec::new()) => {}
            _ => {
                let example = asked.first().unwrap_or(&"key");
                self.problem("", format!("expected a section; indent its keys below it, such as \"{example}: ...\""));
            }
        }
        value
    }

    fn unknown_key(&self, key: &str, asked: &[&str]) -> String {
        let name = bare_name(key);
        let findings = self.findings.borrow();
        let elsewhere = |known: &&String| known.strip_suffix(name).is_some_and(|rest| rest.ends_with('.'));
        let elsewhere: Vec<_> = findings.keys.iter().filter(elsewhere).take(2).collect();
        let fix = if asked.contains(&name) {
            "write it as key: value, with a space after the colon".to_owned()
        } else if let Some(known) = nearest(name, asked.iter().copied()) {
            format!("did you mean {}?", self.name(known))
        } else if findings.keys.contains(&self.name(name)) {
            "write each part of the name on a line of its own, indented further".to_owned()
        } else if name == "testData" {
            "remove that line and move what stands under it to the top level".to_owned()
        } else if let [known] = elsewhere[..] {
            format!("did you mean {known}? Check the indentation")
        } else {
            format!("the keys here are {}", asked.join(", "))
        };
        format!("unknown key; {fix}")
    }
}

/// `{password:hunter2}` is one key to YAML, and its second half must not be shown.
fn bare_name(key: &str) -> &str {
    key.split([':', '=']).next().unwrap_or(key)
}

fn is_blank(node: &Node) -> bool {
    matches!(node, Node::Null) || matches!(node, Node::Scalar(text) if text.is_empty())
}

fn as_list(node: &Node) -> &[Node] {
    match node {
        Node::List(items) => items,
        single => std::slice::from_ref(single),
    }
}

fn scalar(node: &Node) -> Result<&str, String> {
    match node {
        Node::Scalar(text) => Ok(text),
        _ => {
            Err("expected one value, not a list or a mapping; use quotes if it has brackets, braces or a colon".into())
        }
    }
}
