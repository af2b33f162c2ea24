//! An account's name as it is remembered, stored and shared: hashed, and without regard to case.

use super::fields::fields;
use crate::address::Network;
use crate::detect::scan::Scan;

static LOWER_CASE: [u8; 256] = {
    let (mut table, mut byte) = ([0; 256], 0);
    while byte < table.len() {
        table[byte] = (byte as u8).to_ascii_lowercase();
        byte += 1;
    }
    table
};

/// FNV-1a of the lower-cased text. Stored and shared, so it must never change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Name {
    pub full: u64,
    /// Of the part before the `@`. The same as `full` if there is no domain.
    pub local: u64,
}

fields!(Name: full, local);

impl Name {
    /// `None` if `text` is empty.
    pub fn of(text: &[u8]) -> Option<Self> {
        let step =
            |hash: u64, byte: &u8| (hash ^ u64::from(LOWER_CASE[usize::from(*byte)])).wrapping_mul(0x100_0000_01b3);
        let (local, domain) = text.until(b"@");
        let local = local.iter().fold(0xcbf2_9ce4_8422_2325, step);
        (!text.is_empty()).then(|| Self { full: domain.iter().fold(local, step), local })
    }

    /// A name without a domain, or one of which only the whole hash was stored.
    pub fn from_hash(hash: u64) -> Self {
        Self { full: hash, local: hash }
    }

    pub fn has_domain(self) -> bool {
        self.full != self.local
    }

    /// `alice` may be `alice@example.org`, but `alice@example.net` is somebody else.
    pub fn may_be(self, other: Name) -> bool {
        self.full == other.full || (self.local == other.local && !(self.has_domain() && other.has_domain()))
    }

    /// The 128 bits as a key of the trie, in which names with one local part share a /64.
    pub(super) fn key(self) -> Network {
        Network::ipv6_host(u128::from(self.local) << 64 | u128::from(self.full))
    }

    /// Covers the key of every name with the same local part.
    pub(super) fn namesakes(self) -> Network {
        self.key().widened(64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_hash_is_fixed_and_ignores_case() {
        let name = |text: &str| Name::of(text.as_bytes()).unwrap();
        assert_eq!(name("A"), Name::from_hash(0xaf63_dc4c_8601_ec8c));
        assert!(name("Alice").may_be(name("alice@example.org")) && name("alice@example.org").may_be(name("alice")));
        assert!(!name("alice@example.net").may_be(name("alice@example.org")));
    }
}
