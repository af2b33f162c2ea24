//! A path-compressed binary trie of IPv4 and IPv6 prefixes, held in two arenas.
//!
//! Branches hold no key, only the bit that they test, so a look-up follows bits and compares
//! against the entries it meets. Freed slots are reused, and an entry keeps its slot for life,
//! which lets a long job walk the trie in slices while it changes. Growing never rehashes.
//! Indexes come only from the arenas themselves, never from input.

mod roots;

use smallvec::SmallVec;

use self::roots::Roots;
use crate::address::Network;

/// Nothing, an entry's slot (with `LEAF` set) or a branch's slot.
type Link = u32;
const NONE: Link = u32::MAX;
const LEAF: Link = 1 << 31;

/// A block of addresses is dense once a search in it passes this many branches.
const DENSE: u8 = 8;

/// Everything below a branch shares its first `bit` bits. It has at least two links.
#[derive(Clone, Copy)]
struct Branch {
    /// The children for a 0 and a 1 at `bit`, then the entry whose prefix is exactly `bit` long.
    links: [Link; 3],
    bit: u8,
}

const OWN: usize = 2;

impl Branch {
    /// Both children are loaded before the bit is known, which shortens each step of a descent.
    fn child(&self, key: u128) -> Link {
        let half = if self.bit < 64 { (key >> 64) as u64 } else { key as u64 };
        let both = u64::from(self.links[1]) << 32 | u64::from(self.links[0]);
        (both >> (half << (self.bit % 64) >> 58 & 32)) as Link
    }
}

/// Where a link is kept.
#[derive(Clone, Copy)]
enum Place {
    Root(usize),
    Below(Link, usize),
}

/// Where the search for a key that is not there has ended. It holds until the trie changes.
pub(super) struct Gap {
    place: Place,
    /// The bits that come before any branch that was not passed.
    passed: u8,
    branches: u8,
}

pub struct Trie<V> {
    roots: Roots,
    branches: Vec<Branch>,
    entries: Vec<Option<(Network, V)>>,
    free_branches: Vec<Link>,
    free_entries: Vec<Link>,
}

impl<V> Default for Trie<V> {
    fn default() -> Self {
        Self {
            roots: Roots::default(),
            branches: Vec::new(),
            entries: Vec::new(),
            free_branches: Vec::new(),
            free_entries: Vec::new(),
        }
    }
}

/// Which link of a branch at `bit` leads towards `key`, whose prefix is no shorter than `bit`.
fn side(key: &Network, bit: u8) -> usize {
    std::hint::select_unpredictable(key.prefix() == bit, OWN, key.bit(bit).into())
}

impl<V> Trie<V> {
    pub fn len(&self) -> usize {
        self.entries.len() - self.free_entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn nodes(&self) -> usize {
        self.len() + self.branches.len() - self.free_branches.len()
    }

    /// One more than the highest slot ever used.
    pub fn slots(&self) -> usize {
        self.entries.len()
    }

    pub fn slot(&self, slot: usize) -> Option<(Network, &V)> {
        self.entries.get(slot)?.as_ref().map(|(network, value)| (*network, value))
    }

    pub fn slot_mut(&mut self, slot: usize) -> Option<(Network, &mut V)> {
        self.entries.get_mut(slot)?.as_mut().map(|(network, value)| (*network, value))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Network, &V)> {
        self.entries.iter().flatten().map(|(network, value)| (*network, value))
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.entries.iter_mut().flatten().map(|(_, value)| value)
    }

    pub fn get(&self, key: &Network) -> Option<&V> {
        self.slot(self.slot_of(key)?).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: &Network) -> Option<&mut V> {
        self.slot_mut(self.slot_of(key)?).map(|(_, value)| value)
    }

    /// Whether any entry covers `key`.
    pub fn covers(&self, key: &Network) -> bool {
        self.widest(key).is_some()
    }

    /// The widest entry that covers `key`. Most lists are empty, and then this costs one test.
    #[inline]
    pub fn widest(&self, key: &Network) -> Option<(Network, &V)> {
        if self.entries.is_empty() { None } else { self.first_covering(key) }
    }

    #[inline(never)]
    fn first_covering(&self, key: &Network) -> Option<(Network, &V)> {
        self.covering(key).next()
    }

    /// The entries that cover `key`, widest first.
    #[inline(always)]
    pub fn covering(&self, key: &Network) -> impl Iterator<Item = (Network, &V)> {
        let (key, bits) = (*key, key.bits());
        let [mut link, mut next, mut last] = self.roots.above(&key);
        std::iter::from_fn(
            #[inline(always)]
            move || {
                while link & next & last != NONE {
                    while link == NONE {
                        (link, next, last) = (next, last, NONE);
                    }
                    let candidate = match self.branch(link) {
                        Some(branch) if branch.bit < key.prefix() => {
                            link = branch.child(bits);
                            branch.links[OWN]
                        }
                        Some(branch) => {
                            link = NONE;
                            branch.links[OWN]
                        }
                        None => std::mem::replace(&mut link, NONE),
                    };
                    if let Some(found) = self.leaf(candidate).filter(|(network, _)| network.covers(&key)) {
                        return Some(found);
                    }
                }
                None
            },
        )
    }

    /// The entries that `range` covers.
    pub fn within<'t>(&'t self, range: &Network) -> impl Iterator<Item = (Network, &'t V)> + use<'t, V> {
        let range = *range;
        let mut subtrees = self.roots.within(&range).filter_map(move |root| self.subtree(root, &range));
        let mut pending = SmallVec::<[Link; 16]>::new();
        std::iter::from_fn(move || {
            loop {
                let link = pending.pop().or_else(|| subtrees.next())?;
                match self.branch(link) {
                    Some(Branch { links: [zero, one, own], .. }) => pending.extend([*one, *zero, *own]),
                    None if link == NONE => {}
                    None => return self.leaf(link),
                }
            }
        })
    }

    /// The part of a root's trie that `range` covers.
    fn subtree(&self, root: usize, range: &Network) -> Option<Link> {
        let link = self.link(self.descend(root, range, range.prefix()));
        // A subtree shares the range's number of leading bits, so all of it is inside or none.
        self.any_entry(link).filter(|network| range.covers(network)).map(|_| link)
    }

    /// Returns the value that `key` had.
    pub fn insert(&mut self, key: Network, value: V) -> Option<V> {
        self.put(key, value).1
    }

    /// Returns the slot of `key`, and the value that it had.
    pub fn put(&mut self, key: Network, value: V) -> (usize, Option<V>) {
        match self.locate(&key) {
            Ok(slot) => (slot, self.slot_mut(slot).map(|(_, held)| std::mem::replace(held, value))),
            Err(gap) => (self.fill(gap, key, value), None),
        }
    }

    /// As [`Self::slot_of`], for a key that is to be added if it is not there.
    #[inline]
    pub(super) fn locate(&self, key: &Network) -> Result<usize, Gap> {
        let (mut link, bits, mut parent, mut branches) = (self.roots.get(self.roots.of(key)), key.bits(), None, 0);
        while let Some(branch) =
            self.branch(link).filter(|branch| branch.bit < key.prefix() && branch.child(bits) != NONE)
        {
            (parent, link, branches) = (Some((link, branch.bit)), branch.child(bits), branches + 1);
        }
        let own = self.branch(link).map_or(link, |branch| branch.links[OWN]);
        match parent {
            _ if self.leaf(own).is_some_and(|(network, _)| network == *key) => Ok((own & !LEAF) as usize),
            Some((parent, bit)) => Err(Gap { place: Place::Below(parent, side(key, bit)), passed: bit + 1, branches }),
            None => Err(Gap { place: Place::Root(self.roots.of(key)), passed: 0, branches }),
        }
    }

    /// Adds the key that `gap` was found for, and returns its slot.
    pub(super) fn fill(&mut self, gap: Gap, key: Network, value: V) -> usize {
        let (leaf, is_dense) = (self.new_leaf(key, value), gap.branches >= DENSE);
        self.attach(gap, key, leaf);
        if is_dense && let Some(former) = self.roots.divide(&key) {
            self.attach_anew(former);
        }
        (leaf & !LEAF) as usize
    }

    /// Takes apart a subtree that has lost its root. Its entries keep their slots.
    #[cold]
    fn attach_anew(&mut self, link: Link) {
        if let Some(&Branch { links, .. }) = self.branch(link) {
            self.free_branches.push(link);
            links.into_iter().for_each(|link| self.attach_anew(link));
        } else if let Some((key, _)) = self.leaf(link)
            && let Err(gap) = self.locate(&key)
        {
            self.attach(gap, key, link);
        }
    }

    fn attach(&mut self, gap: Gap, key: Network, leaf: Link) {
        // No entry shares more leading bits with the key.
        let Some(nearest) = self.any_entry(self.link(gap.place)) else { return self.set_link(gap.place, leaf) };
        let shared = ((key.bits() ^ nearest.bits()).leading_zeros() as u8).min(key.prefix()).min(nearest.prefix());
        let place = if shared >= gap.passed { gap.place } else { self.descend(self.roots.of(&key), &key, shared) };
        let below = self.link(place);
        if self.branch(below).is_some_and(|branch| branch.bit == shared) {
            self.set_link(Place::Below(below, side(&key, shared)), leaf);
        } else {
            let mut links = [NONE; 3];
            links[side(&nearest, shared)] = below;
            links[side(&key, shared)] = leaf;
            let branch = allocate(&mut self.branches, &mut self.free_branches, Branch { links, bit: shared });
            self.set_link(place, branch);
        }
    }

    pub fn remove(&mut self, key: &Network) -> Option<V> {
        let (mut parent, mut place) = (None, Place::Root(self.roots.of(key)));
        let mut link = self.link(place);
        while let Some(branch) = self.branch(link).filter(|branch| branch.bit <= key.prefix()) {
            let next = if branch.bit < key.prefix() { branch.child(key.bits()) } else { branch.links[OWN] };
            (parent, place, link) = (Some(place), Place::Below(link, side(key, branch.bit)), next);
        }
        self.leaf(link).filter(|(network, _)| network == key)?;
        self.set_link(place, NONE);
        if let Some(parent) = parent {
            let branch = self.link(parent);
            let mut left = self.branches[branch as usize].links.into_iter().filter(|link| *link != NONE);
            if let (Some(only), None) = (left.next(), left.next()) {
                self.set_link(parent, only);
                self.free_branches.push(branch);
            }
        }
        self.free_entries.push(link & !LEAF);
        self.entries[(link & !LEAF) as usize].take().map(|(_, value)| value)
    }

    pub fn slot_of(&self, key: &Network) -> Option<usize> {
        let (mut link, bits) = (self.roots.get(self.roots.of(key)), key.bits());
        while let Some(branch) = self.branch(link) {
            link = if branch.bit < key.prefix() { branch.child(bits) } else { branch.links[OWN] };
        }
        self.leaf(link).filter(|(network, _)| network == key).map(|_| (link & !LEAF) as usize)
    }

    fn any_entry(&self, mut link: Link) -> Option<Network> {
        while let Some(branch) = self.branch(link) {
            link = branch.links.into_iter().rfind(|link| *link != NONE)?;
        }
        self.leaf(link).map(|(network, _)| network)
    }

    /// Follows `key` past every branch that tests one of its first `bits` bits.
    fn descend(&self, root: usize, key: &Network, bits: u8) -> Place {
        let mut place = Place::Root(root);
        let mut link = self.link(place);
        while let Some(branch) = self.branch(link).filter(|branch| branch.bit < bits) {
            let side = side(key, branch.bit);
            (place, link) = (Place::Below(link, side), branch.links[side]);
        }
        place
    }

    fn branch(&self, link: Link) -> Option<&Branch> {
        // Leaves and `NONE` lie beyond any arena.
        self.branches.get(link as usize)
    }

    fn leaf(&self, link: Link) -> Option<(Network, &V)> {
        self.slot((link ^ LEAF) as usize)
    }

    fn link(&self, place: Place) -> Link {
        match place {
            Place::Root(root) => self.roots.get(root),
            Place::Below(branch, side) => self.branches[branch as usize].links[side],
        }
    }

    fn set_link(&mut self, place: Place, link: Link) {
        match place {
            Place::Root(root) => self.roots.set(root, link),
            Place::Below(branch, side) => self.branches[branch as usize].links[side] = link,
        }
    }

    fn new_leaf(&mut self, key: Network, value: V) -> Link {
        allocate(&mut self.entries, &mut self.free_entries, Some((key, value))) | LEAF
    }
}

fn allocate<T>(arena: &mut Vec<T>, free: &mut Vec<Link>, item: T) -> Link {
    if let Some(slot) = free.pop() {
        arena[slot as usize] = item;
        return slot;
    }
    arena.push(item);
    (arena.len() - 1) as Link
}

impl FromIterator<Network> for Trie<()> {
    fn from_iter<I: IntoIterator<Item = Network>>(networks: I) -> Self {
        let mut trie = Self::default();
        for network in networks {
            trie.insert(network, ());
        }
        trie
    }
}

impl<V> std::fmt::Debug for Trie<V> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Trie({} entries)", self.len())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

    use super::*;

    /// Few distinct bits, so that ranges nest and collide often.
    fn random_network(random: &mut fastrand::Rng) -> Network {
        let v4 = Ipv4Addr::from_bits(random.u32(..) & 0x8101_0193);
        let ip = match random.u8(..3) {
            0 => IpAddr::V4(v4),
            1 => IpAddr::V6(v4.to_ipv6_mapped()),
            _ => IpAddr::V6(Ipv6Addr::from_bits(random.u128(..) & (0x81 << 120 | 3 << 99 | 3 << 63 | 3))),
        };
        Network::new(ip, random.choice([0, 1, 7, 8, 15, 16, 23, 24, 27, 28, 31, 32, 64, 65, 127, 128, 128]).unwrap())
    }

    #[test]
    fn agrees_with_a_linear_scan() {
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut trie, mut plain) = (Trie::default(), BTreeMap::new());
            for value in 0..600 {
                // Half-way through, every other run makes a block of each family dense.
                for bit in (0..16).filter(|_| value == 300 && seed % 2 == 0).rev() {
                    for ip in
                        [IpAddr::V4(Ipv4Addr::from_bits(1 << bit)), IpAddr::V6(Ipv6Addr::from_bits(1 << (90 + bit)))]
                    {
                        assert_eq!(trie.insert(Network::host(ip), value), plain.insert(Network::host(ip), value));
                    }
                }
                let key = random_network(&mut random);
                if random.u64(..40) > seed {
                    assert_eq!(trie.insert(key, value), plain.insert(key, value));
                } else {
                    assert_eq!(trie.remove(&key), plain.remove(&key));
                }
                let probe = random_network(&mut random);
                let all = || plain.iter().map(|(network, value)| (*network, value));
                assert_eq!(trie.get(&probe), plain.get(&probe));
                assert!(trie.covering(&probe).eq(all().filter(|(network, _)| network.covers(&probe))));
                let mut within: Vec<_> = trie.within(&probe).collect();
                within.sort();
                assert!(within.into_iter().eq(all().filter(|(network, _)| probe.covers(network))));
                assert_eq!(trie.len(), plain.len());
            }
            for key in plain.keys() {
                assert!(trie.remove(key).is_some());
            }
            assert_eq!(trie.nodes(), 0);
        }
    }

    #[test]
    fn dense_blocks_are_divided_up_to_a_limit_and_stay_in_order() {
        let hosts =
            (0..40 << 9).map(|n: u32| Network::host(Ipv4Addr::from_bits((n >> 9) << 16 | (n % 512 * 3)).into()));
        let trie: Trie<()> = hosts.clone().collect();
        assert!(trie.within(&Network::default()).map(|(network, _)| network).eq(hosts.clone()));
        assert!(hosts.clone().all(|host| trie.get(&host).is_some() && trie.covers(&host)));
        let roots: std::collections::BTreeSet<_> = hosts.map(|host| trie.roots.of(&host)).collect();
        assert_eq!(roots.len(), 32 * 96 + 8);
    }

    #[test]
    fn freed_nodes_are_reused() {
        let mut trie = Trie::default();
        let host = |n: u32| Network::host(Ipv4Addr::from_bits(n.wrapping_mul(2_654_435_761)).into());
        for n in 0..10_000u32 {
            trie.insert(host(n), ());
            trie.remove(&host(n.wrapping_sub(100)));
        }
        assert_eq!(trie.len(), 100);
        assert!(trie.entries.len() <= 101 && trie.branches.len() <= 101);
    }
}
