//! Where a look-up starts: at the root of the key's /16, or of its /28 where IPv4 addresses are dense.
//!
//! Among a million bans that halves a look-up's cache misses. The roots lie in the order of their addresses.

use std::ops::Range;

use super::{Link, NONE};
use crate::address::Network;

const BLOCK: u8 = 16;
const PART: u8 = 28;
/// The roots of the ranges that are wider than a block, in IPv4 and in IPv6, come before the blocks'.
const FIRST_BLOCK: usize = 2;
const UNDIVIDED: usize = FIRST_BLOCK + (2 << BLOCK);
/// A divided block has one root for the ranges that are wider than a part, and then one for each part.
const PER_DIVISION: usize = 1 + (1 << (PART - BLOCK));
/// Each takes 16 KiB for good. Further dense blocks are only slower.
const MOST_DIVISIONS: usize = 32;
/// Marks the root of a block that is divided. The other bits say where its roots begin.
const DIVIDED: Link = 1 << 30;

/// Inverted, so that an empty root is zero and its page is never touched. Made on first use.
#[derive(Default)]
pub struct Roots(Vec<Link>);

impl Roots {
    pub fn get(&self, root: usize) -> Link {
        self.0.get(root).map_or(NONE, |inverted| !inverted)
    }

    pub fn set(&mut self, root: usize, link: Link) {
        if self.0.is_empty() {
            self.0 = vec![!NONE; UNDIVIDED];
        }
        self.0[root] = !link;
    }

    /// The root under which `key` belongs.
    #[inline(always)]
    pub fn of(&self, key: &Network) -> usize {
        match self.division_of(block_of(key)) {
            _ if key.prefix() < BLOCK => wide_root_of(key),
            None => block_of(key),
            Some(division) if key.prefix() < PART => division,
            Some(division) => part_of(key, division),
        }
    }

    /// What hangs from the roots that may have an entry which covers `key`, widest first.
    #[inline(always)]
    pub fn above(&self, key: &Network) -> [Link; 3] {
        let wide = self.get(wide_root_of(key));
        match self.division_of(block_of(key)) {
            None => [wide, self.get(block_of(key)), NONE],
            Some(division) => [wide, self.get(division), self.get(part_of(key, division))],
        }
    }

    /// The roots that may have an entry which `range` covers.
    pub fn within<'r>(&'r self, range: &Network) -> impl Iterator<Item = usize> + use<'r> {
        let range = *range;
        let run = |first: usize, bits: u8| -> Range<usize> { first..first + (1 << bits) };
        let blocks =
            run(block_of(&range), BLOCK.saturating_sub(range.prefix())).filter(|block| self.get(*block) != NONE);
        let roots = blocks.flat_map(move |block| match self.division_of(block) {
            None => std::iter::once(block).chain(0..0),
            Some(division) => std::iter::once(division)
                .chain(run(part_of(&range, division), PART - range.prefix().clamp(BLOCK, PART))),
        });
        (range.prefix() < BLOCK).then(|| wide_root_of(&range)).into_iter().chain(roots)
    }

    /// Gives the parts of the key's block roots of their own, if it can. Returns what hung from the block's.
    pub fn divide(&mut self, key: &Network) -> Option<Link> {
        let (block, division) = (block_of(key), self.0.len());
        // An IPv6 block may hold so many entries that moving them would stall verdicts.
        if key.is_ipv6() || self.of(key) != block || division >= UNDIVIDED + MOST_DIVISIONS * PER_DIVISION {
            return None;
        }
        let former = self.get(block);
        self.0.reserve_exact(PER_DIVISION);
        self.0.resize(division + PER_DIVISION, !NONE);
        self.set(block, DIVIDED | division as Link);
        Some(former)
    }

    #[inline(always)]
    fn division_of(&self, block: usize) -> Option<usize> {
        let division = self.get(block) ^ DIVIDED;
        (division < DIVIDED).then_some(division as usize)
    }
}

fn wide_root_of(key: &Network) -> usize {
    key.is_ipv6().into()
}

fn block_of(key: &Network) -> usize {
    FIRST_BLOCK + (usize::from(key.is_ipv6()) << BLOCK) + (key.bits() >> (128 - BLOCK)) as usize
}

fn part_of(key: &Network, division: usize) -> usize {
    division + 1 + (key.bits() >> (128 - PART)) as usize % (PER_DIVISION - 1)
}
