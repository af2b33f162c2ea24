//! Small tools for taking lines apart. None of them can panic, whatever the bytes.

use super::search;

type Halves<'a> = (&'a [u8], &'a [u8]);

pub trait Scan {
    /// What follows `prefix`, if the text starts with it.
    fn after(&self, prefix: &str) -> Option<&[u8]>;
    /// What precedes `suffix`, if the text ends with it.
    fn before(&self, suffix: &str) -> Option<&[u8]>;
    /// The text without `prefix`, whether or not it starts with it.
    fn skip(&self, prefix: &str) -> &[u8];
    fn begins(&self, prefix: &str) -> bool;
    fn begins_any(&self, prefixes: &[&str]) -> bool;
    fn has(&self, needle: &str) -> bool;
    /// Every place at which `needle` begins, even where two overlap.
    fn places_of(&self, needle: &str) -> impl Iterator<Item = usize>;
    /// The text on both sides of the first `needle`.
    fn cut(&self, needle: &str) -> Option<Halves<'_>>;
    fn cut_last(&self, needle: &str) -> Option<Halves<'_>>;
    fn cut_at(&self, byte: u8) -> Option<Halves<'_>>;
    fn cut_at_last(&self, byte: u8) -> Option<Halves<'_>>;
    /// The leading bytes that pass `test`, and the rest.
    fn span(&self, test: impl Fn(u8) -> bool) -> Halves<'_>;
    /// The text before the first of `stops`, or all of it, and the rest.
    fn until<const N: usize>(&self, stops: &[u8; N]) -> Halves<'_>;
    /// The text up to the first space or the end, and what follows that space.
    fn word(&self) -> Halves<'_>;
    /// A leading decimal number, which saturates, and the rest.
    fn number(&self) -> Option<(u32, &[u8])>;
}

impl Scan for [u8] {
    #[inline(always)]
    fn after(&self, prefix: &str) -> Option<&[u8]> {
        self.strip_prefix(prefix.as_bytes())
    }

    #[inline(always)]
    fn before(&self, suffix: &str) -> Option<&[u8]> {
        self.strip_suffix(suffix.as_bytes())
    }

    #[inline(always)]
    fn skip(&self, prefix: &str) -> &[u8] {
        self.after(prefix).unwrap_or(self)
    }

    #[inline(always)]
    fn begins(&self, prefix: &str) -> bool {
        self.starts_with(prefix.as_bytes())
    }

    #[inline(always)]
    fn begins_any(&self, prefixes: &[&str]) -> bool {
        prefixes.iter().any(|prefix| self.first() == prefix.as_bytes().first() && self.begins(prefix))
    }

    #[inline(always)]
    fn has(&self, needle: &str) -> bool {
        search::find(self, needle.as_bytes()).is_some()
    }

    #[inline(always)]
    fn places_of(&self, needle: &str) -> impl Iterator<Item = usize> {
        let mut from = 0;
        std::iter::from_fn(move || {
            from += search::find(self.get(from..)?, needle.as_bytes())? + 1;
            Some(from - 1)
        })
    }

    #[inline(always)]
    fn cut(&self, needle: &str) -> Option<Halves<'_>> {
        around(self, search::find(self, needle.as_bytes())?, needle.len())
    }

    #[inline(always)]
    fn cut_last(&self, needle: &str) -> Option<Halves<'_>> {
        around(self, search::find_last(self, needle.as_bytes())?, needle.len())
    }

    #[inline(always)]
    fn cut_at(&self, byte: u8) -> Option<Halves<'_>> {
        around(self, search::first(self, |block| block.is(byte))?, 1)
    }

    #[inline(always)]
    fn cut_at_last(&self, byte: u8) -> Option<Halves<'_>> {
        around(self, search::last(self, |block| block.is(byte))?, 1)
    }

    #[inline(always)]
    fn span(&self, test: impl Fn(u8) -> bool) -> Halves<'_> {
        self.split_at(self.iter().position(|&byte| !test(byte)).unwrap_or(self.len()))
    }

    #[inline(always)]
    fn until<const N: usize>(&self, stops: &[u8; N]) -> Halves<'_> {
        split(self, search::first(self, |block| stops.iter().fold(0, |marks, &stop| marks | block.is(stop))))
    }

    #[inline]
    fn word(&self) -> Halves<'_> {
        self.cut_at(b' ').unwrap_or((self, &[]))
    }

    #[inline]
    fn number(&self) -> Option<(u32, &[u8])> {
        let (mut value, mut rest) = (0u64, self);
        while let [digit @ b'0'..=b'9', more @ ..] = rest {
            (value, rest) = (value.wrapping_mul(10).wrapping_add(u64::from(digit - b'0')), more);
        }
        match self.len() - rest.len() {
            0 => None,
            1..20 => Some((value.min(u32::MAX.into()) as u32, rest)),
            _ => Some((u32::MAX, rest)),
        }
    }
}

#[inline(always)]
fn split(text: &[u8], at: Option<usize>) -> Halves<'_> {
    at.and_then(|at| text.split_at_checked(at)).unwrap_or((text, &[]))
}

#[inline(always)]
fn around(text: &[u8], at: usize, length: usize) -> Option<Halves<'_>> {
    Some((text.get(..at)?, text.get(at + length..)?))
}

/// A set of bytes that is tested with one load.
pub struct ByteSet([bool; 256]);

impl ByteSet {
    /// ASCII letters and digits, and the bytes of `others`.
    pub const fn alphanumeric_and(others: &[u8]) -> Self {
        let mut members = [false; 256];
        let mut index = 0;
        while index < 256 {
            members[index] = (index as u8).is_ascii_alphanumeric();
            index += 1;
        }
        index = 0;
        while index < others.len() {
            members[others[index] as usize] = true;
            index += 1;
        }
        Self(members)
    }

    #[inline(always)]
    pub fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }
}
