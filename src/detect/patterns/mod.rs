//! The operator's own regular expressions: checking them, and finding the first that counts a line.

mod literals;
mod pattern;
mod sieve;

use std::collections::HashSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::text::Quoted;
use pattern::{Capture, Pattern};
use sieve::Sieve;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PatternSpec {
    pub name: String,
    pub regex: String,
    /// The group that holds the address. Not needed with `<IP>`, and otherwise 1 if absent.
    pub ip_group: Option<usize>,
    pub severity: u8,
    pub description: String,
    pub weight: u32,
    pub ignore_regex: Vec<String>,
    pub examples: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PatternError {
    /// The pattern's place in the list given to [`PatternSet::compile`].
    pub index: usize,
    pub name: String,
    /// The field of [`PatternSpec`] that is wrong.
    pub key: &'static str,
    pub message: String,
}

impl fmt::Display for PatternError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pattern {}: {}: {}", Quoted(&self.name), self.key, self.message)
    }
}

#[derive(Default)]
pub struct PatternSet {
    specs: Vec<PatternSpec>,
    patterns: Vec<Pattern>,
    sieve: Sieve,
}

pub(super) struct Match<'a> {
    pub spec: &'a PatternSpec,
    pub capture: Capture<'a>,
}

impl PatternSet {
    /// Checks and compiles every pattern, and reports all that is wrong with any of them.
    pub fn compile(specs: Vec<PatternSpec>) -> Result<Self, Vec<PatternError>> {
        let (mut patterns, mut needs, mut errors) = (Vec::new(), Vec::new(), Vec::new());
        let mut names = HashSet::new();
        for (index, spec) in specs.iter().enumerate() {
            let mut report = |key, message| errors.push(PatternError { index, name: spec.name.clone(), key, message });
            if !names.insert(&spec.name) {
                report("name", format!("{} is used by an earlier pattern; give each its own name", Quoted(&spec.name)));
            }
            if let Some((pattern, syntax)) = Pattern::compile(spec, &mut report) {
                patterns.push(pattern);
                needs.push(literals::needed_by(&syntax));
            }
        }
        if errors.is_empty() { Ok(Self { sieve: Sieve::new(&needs), specs, patterns }) } else { Err(errors) }
    }

    pub fn specs(&self) -> &[PatternSpec] {
        &self.specs
    }

    /// The first pattern that counts `line`. `candidates` is scratch space.
    pub(super) fn find<'a>(&'a self, line: &'a [u8], candidates: &mut Vec<usize>) -> Option<Match<'a>> {
        self.sieve.candidates(line, candidates);
        candidates.iter().find_map(|&index| self.try_one(index, line))
    }

    fn try_one<'a>(&'a self, index: usize, line: &'a [u8]) -> Option<Match<'a>> {
        Some(Match { spec: &self.specs[index], capture: self.patterns[index].apply(line).ok()? })
    }
}

impl fmt::Debug for PatternSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.specs).finish()
    }
}
