//! Finds the text that a regex cannot match without, for the sieve to look for.

use regex_syntax::hir::{Class, Hir, HirKind};

/// Setting this bit makes the two cases of a letter equal. It also merges some other bytes,
/// which only lets more through.
pub const FOLD: u8 = 0x20;
const MOST_CHOICES: usize = 64;

/// Every match holds at least one of these strings, once folded.
pub type Need = Vec<Vec<u8>>;

/// Needs that all hold for every match of `syntax`.
pub fn needed_by(syntax: &Hir) -> Vec<Need> {
    let mut collector = Collector::default();
    collector.walk(syntax);
    collector.end_run();
    collector.needs
}

#[derive(Default)]
struct Collector {
    needs: Vec<Need>,
    /// Bytes that follow each other in every match.
    run: Vec<u8>,
}

impl Collector {
    fn walk(&mut self, syntax: &Hir) {
        match syntax.kind() {
            HirKind::Empty | HirKind::Look(_) => {}
            HirKind::Literal(literal) => self.run.extend(literal.0.iter().map(|byte| byte | FOLD)),
            HirKind::Class(class) => match folded(class) {
                Some(byte) => self.run.push(byte),
                None => self.end_run(),
            },
            HirKind::Capture(group) => self.walk(&group.sub),
            HirKind::Concat(parts) => parts.iter().for_each(|part| self.walk(part)),
            HirKind::Repetition(repetition) => {
                self.end_run();
                if repetition.min > 0 {
                    self.needs.extend(needed_by(&repetition.sub));
                }
            }
            HirKind::Alternation(branches) => {
                self.end_run();
                let shortest = |need: &Need| need.iter().map(Vec::len).min();
                let best: Option<Vec<Need>> =
                    branches.iter().map(|branch| needed_by(branch).into_iter().max_by_key(shortest)).collect();
                self.needs.extend(best.map(|best| best.concat()).filter(|need| need.len() <= MOST_CHOICES));
            }
        }
    }

    fn end_run(&mut self) {
        if !self.run.is_empty() {
            self.needs.push(vec![std::mem::take(&mut self.run)]);
        }
    }
}

/// The one byte that all members of `class` fold to, as those of `[Aa]` do.
fn folded(class: &Class) -> Option<u8> {
    let bytes = match class {
        Class::Bytes(bytes) => bytes.clone(),
        Class::Unicode(characters) => characters.to_byte_class()?,
    };
    let mut members = bytes.iter().flat_map(|range| range.start()..=range.end()).map(|byte| byte | FOLD);
    let first = members.next()?;
    members.all(|byte| byte == first).then_some(first)
}
