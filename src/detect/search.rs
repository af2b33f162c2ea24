//! Searches that compare sixteen bytes at once.
//!
//! The fields of a line are so short that calling a library costs more than searching, so these are inlined.

use wide::u8x16;

pub const WIDTH: usize = 16;

/// Each test gives one bit for each byte, the first byte's lowest.
#[derive(Clone, Copy)]
pub struct Block(u8x16);

impl Block {
    #[inline(always)]
    pub fn new(bytes: &[u8; WIDTH]) -> Self {
        Self(u8x16::new(*bytes))
    }

    #[inline(always)]
    pub fn equals(self, other: Self) -> u32 {
        self.0.simd_eq(other.0).to_bitmask()
    }

    #[inline(always)]
    pub fn is(self, byte: u8) -> u32 {
        self.equals(Self(u8x16::splat(byte)))
    }

    #[inline(always)]
    pub fn is_within(self, least: u8, most: u8) -> u32 {
        Self((self.0 - u8x16::splat(least)).saturating_sub(u8x16::splat(most - least))).is(0)
    }
}

/// The first byte that passes `test`.
#[inline(always)]
pub fn first(text: &[u8], test: impl Fn(Block) -> u32) -> Option<usize> {
    first_match(text.len(), |at| marks(text, at, &test), |_| true)
}

#[inline(always)]
pub fn last(text: &[u8], test: impl Fn(Block) -> u32) -> Option<usize> {
    last_match(text.len(), |at| marks(text, at, &test), |_| true)
}

/// Where `needle`, which is not empty, first begins.
#[inline(always)]
pub fn find(text: &[u8], needle: &[u8]) -> Option<usize> {
    let starts = (text.len() + 1).saturating_sub(needle.len());
    first_match(starts, |at| candidates(text, at, needle), |at| begins_at(text, at, needle))
}

#[inline(always)]
pub fn find_last(text: &[u8], needle: &[u8]) -> Option<usize> {
    let starts = (text.len() + 1).saturating_sub(needle.len());
    last_match(starts, |at| candidates(text, at, needle), |at| begins_at(text, at, needle))
}

/// Replaces `places` by those of `byte`, for a long text that has it about once in a hundred bytes.
pub fn all(text: &[u8], byte: u8, places: &mut Vec<u32>) {
    const STEP: usize = 4 * WIDTH;
    let ((steps, rest), mut count) = (text.as_chunks::<STEP>(), 0);
    for (index, step) in steps.iter().enumerate() {
        let blocks = step.as_chunks().0.iter();
        let mut left = blocks.rfold(0, |marks, block| marks << WIDTH | u64::from(Block::new(block).is(byte)));
        // The first place is written whether or not there is one, as a branch on that could not be predicted.
        loop {
            let at = (index * STEP) as u32 + (left | 1 << 63).trailing_zeros();
            match places.get_mut(count) {
                Some(place) => *place = at,
                None => places.push(at),
            }
            count += usize::from(left != 0);
            left &= left.wrapping_sub(1);
            if left == 0 {
                break;
            }
        }
    }
    places.truncate(count);
    places.extend(((steps.len() * STEP) as u32..).zip(rest).filter(|(_, found)| **found == byte).map(|(at, _)| at));
}

/// Tests the bytes from `at`, which lies inside `text`.
#[inline(always)]
fn marks(text: &[u8], at: usize, test: impl Fn(Block) -> u32) -> u32 {
    if let Some(bytes) = text.get(at..at + WIDTH).and_then(<[u8]>::first_chunk) {
        return test(Block::new(bytes)) & 0xffff;
    }
    (test(text.last_chunk().map_or_else(|| padded(text), Block::new)) & 0xffff) >> (at + WIDTH - text.len())
}

/// A text of less than a block, after zeros.
#[inline(never)]
fn padded(short: &[u8]) -> Block {
    let bits = match (short.first_chunk(), short.last_chunk()) {
        (Some(first), Some(last)) => {
            u128::from(u64::from_le_bytes(*last)) << 64
                | u128::from(u64::from_le_bytes(*first)) << ((WIDTH - short.len()) * 8)
        }
        _ => u128::from(short.iter().fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56)) << 64,
    };
    Block::new(&bits.to_le_bytes())
}

/// The places that have two of the needle's bytes right. Many needles begin with a space, so that one is not used.
#[inline(always)]
fn candidates(text: &[u8], at: usize, needle: &[u8]) -> u32 {
    let has = |offset: usize| needle.get(offset).map_or(0, |&byte| marks(text, at + offset, |block| block.is(byte)));
    has(usize::from(needle.len() > 2)) & has(needle.len().saturating_sub(1))
}

#[inline(always)]
fn begins_at(text: &[u8], at: usize, needle: &[u8]) -> bool {
    text.get(at..).is_some_and(|rest| rest.starts_with(needle))
}

#[inline(always)]
fn first_match(end: usize, marks: impl Fn(usize) -> u32, is_match: impl Fn(usize) -> bool) -> Option<usize> {
    let mut start = 0;
    while start < end {
        let mut left = marks(start);
        while left != 0 {
            let at = start + left.trailing_zeros() as usize;
            if is_match(at) {
                return Some(at);
            }
            left &= left - 1;
        }
        start += WIDTH;
    }
    None
}

#[inline(always)]
fn last_match(end: usize, marks: impl Fn(usize) -> u32, is_match: impl Fn(usize) -> bool) -> Option<usize> {
    let mut start = end;
    while start > 0 {
        start = start.saturating_sub(WIDTH);
        let mut left = marks(start);
        while let Some(offset) = left.checked_ilog2() {
            if is_match(start + offset as usize) {
                return Some(start + offset as usize);
            }
            left ^= 1 << offset;
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_trying_every_place() {
        let mut random = fastrand::Rng::with_seed(6);
        for _ in 0..20_000 {
            let alphabet = &b"a\0 09:/\xff\xb0bcdefgh"[..random.usize(2..16)];
            let mut bytes = |lengths: std::ops::Range<usize>| -> Vec<u8> {
                (0..random.usize(lengths)).map(|_| *random.choice(alphabet).unwrap()).collect()
            };
            let (text, short) = (bytes(0..70), bytes(1..4));
            let start = random.usize(..=text.len());
            let long = text[start..].iter().take(random.usize(..24)).chain(&short[..1]).copied().collect();
            let is_other = |byte: &u8| !byte.is_ascii_digit() && *byte != b'a';
            let are_others = |block: Block| !(block.is_within(b'0', b'9') | block.is(b'a'));
            assert_eq!(first(&text, are_others), text.iter().position(is_other), "{text:?}");
            assert_eq!(last(&text, are_others), text.iter().rposition(is_other), "{text:?}");
            let (mut places, lines) = (vec![7; random.usize(..200)], text.repeat(5));
            all(&lines, b'a', &mut places);
            assert!(places.into_iter().eq((0..).zip(&lines).filter(|(_, byte)| **byte == b'a').map(|(at, _)| at)));
            for needle in [short, long] {
                let windows = || text.windows(needle.len());
                assert_eq!(find(&text, &needle), windows().position(|part| part == needle), "{text:?} {needle:?}");
                assert_eq!(
                    find_last(&text, &needle),
                    windows().rposition(|part| part == needle),
                    "{text:?} {needle:?}"
                );
            }
        }
    }
}
