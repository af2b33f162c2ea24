//! Addresses and CIDR ranges in one canonical form.
//!
//! IPv4-mapped IPv6 becomes IPv4 before anything else, and a range never has host bits set.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::detect::scan::Scan;
use crate::text::Quoted;

/// An IPv4 or IPv6 range; a single address is a range of full length.
///
/// Ordered by family, then first address, then widest first, so a range sorts before its members.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(C, packed)]
pub struct Network {
    ipv6: bool,
    /// Left-aligned in both families. Packing keeps the whole value at 18 bytes.
    bits: u128,
    prefix: u8,
}

impl Network {
    /// The range of `prefix` bits around `ip`. A longer prefix than the family has means the address.
    pub fn new(ip: IpAddr, prefix: u8) -> Self {
        let (ipv6, bits, prefix) = match ip.to_canonical() {
            IpAddr::V4(v4) => (false, u128::from(v4.to_bits()) << 96, prefix.min(32)),
            IpAddr::V6(v6) => (true, v6.to_bits(), prefix.min(128)),
        };
        Self { ipv6, bits: bits & mask(prefix), prefix }
    }

    pub fn host(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            IpAddr::V4(v4) => Self { ipv6: false, bits: u128::from(v4.to_bits()) << 96, prefix: 32 },
            IpAddr::V6(v6) => Self::ipv6_host(v6.to_bits()),
        }
    }

    /// For a key that is no address, and so must not be taken for a mapped one.
    pub(crate) fn ipv6_host(bits: u128) -> Self {
        Self { ipv6: true, bits, prefix: 128 }
    }

    /// The range of `prefix` bits around this one's first address.
    pub(crate) fn widened(&self, prefix: u8) -> Self {
        Self { bits: self.bits & mask(prefix), prefix, ..*self }
    }

    /// The first address of the range.
    pub fn ip(&self) -> IpAddr {
        if self.ipv6 {
            IpAddr::V6(Ipv6Addr::from_bits(self.bits))
        } else {
            IpAddr::V4(Ipv4Addr::from_bits((self.bits() >> 96) as u32))
        }
    }

    pub fn prefix(&self) -> u8 {
        self.prefix
    }

    pub fn is_ipv6(&self) -> bool {
        self.ipv6
    }

    pub fn is_host(&self) -> bool {
        self.prefix == if self.ipv6 { 128 } else { 32 }
    }

    /// The first address, with its leading bit as bit 127 in both families.
    pub fn bits(&self) -> u128 {
        self.bits
    }

    /// Bit number `index` of the first address, counted from the left.
    pub fn bit(&self, index: u8) -> bool {
        let half = if index % 128 < 64 { (self.bits >> 64) as u64 } else { self.bits as u64 };
        half << (index % 64) >> 63 == 1
    }

    /// Whether every address of `other` lies in this range.
    pub fn covers(&self, other: &Network) -> bool {
        self.ipv6 == other.ipv6
            && self.prefix <= other.prefix
            && (self.bits() ^ other.bits()).leading_zeros() >= self.prefix.into()
    }

    /// Always with a prefix, where `Display` leaves it off a single address.
    pub fn cidr(&self) -> String {
        format!("{}/{}", self.ip(), self.prefix)
    }
}

pub(crate) fn mask(prefix: u8) -> u128 {
    !u128::MAX.checked_shr(u32::from(prefix)).unwrap_or(0)
}

/// Whether any range of a short list holds `ip`.
pub fn any_contains(networks: &[Network], ip: IpAddr) -> bool {
    let host = Network::host(ip);
    networks.iter().any(|network| network.covers(&host))
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_host() { self.ip().fmt(f) } else { write!(f, "{}/{}", self.ip(), self.prefix) }
    }
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Network {
    type Err = String;

    /// Reads an address or a CIDR range. Host bits are cleared.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (address, prefix) = match text.split_once('/') {
            Some((address, prefix)) => (address, Some(prefix)),
            None => (text, None),
        };
        let ip: IpAddr = address.parse().map_err(|_| {
            format!(
                "{} is not an address or a CIDR range; write it like 192.0.2.7, 192.0.2.0/24 or 2001:db8::/48",
                Quoted(text)
            )
        })?;
        let Some(prefix) = prefix else { return Ok(Self::host(ip)) };
        let (least, most) = match (ip, ip.to_canonical()) {
            (IpAddr::V4(_), _) => (0, 32),
            (_, IpAddr::V4(_)) => (96, 128),
            _ => (0, 128),
        };
        match prefix.parse::<u8>() {
            Ok(prefix) if (least..=most).contains(&prefix) => Ok(Self::new(ip, prefix - least)),
            _ => Err(format!("{} has a bad prefix length; use {least} to {most} after the slash", Quoted(text))),
        }
    }
}

impl Serialize for Network {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// Reads exactly one address, as a server prints it: an IPv6 zone (`%eth0`) is dropped.
#[inline]
pub fn parse_ip(text: &[u8]) -> Option<IpAddr> {
    parse_dotted_quad(text).map(IpAddr::V4).or_else(|| parse_ipv6(text))
}

#[inline(never)]
fn parse_ipv6(text: &[u8]) -> Option<IpAddr> {
    if let Some(v6) = parse_hex_groups(text) {
        return Some(v6.to_canonical());
    }
    let text = std::str::from_utf8(text).ok()?;
    let (address, zone) = text.split_once('%').unwrap_or((text, ""));
    let plain_zone = zone.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    address.parse::<Ipv6Addr>().ok().filter(|_| plain_zone).map(|v6| v6.to_canonical())
}

/// An IPv6 address without a dotted end or a zone, which the standard library is slow to read.
fn parse_hex_groups(text: &[u8]) -> Option<Ipv6Addr> {
    let text = Some(text).filter(|text| text.len() < 8 * 5)?;
    let groups = |text: &[u8]| {
        let (mut bits, mut width) = (0u128, 0u32);
        for group in text.split(|&byte| byte == b':').take_while(|_| !text.is_empty()) {
            let value = group.iter().try_fold(0, |value, &digit| Some(value << 4 | char::from(digit).to_digit(16)?));
            (bits, width) = (bits << 16 | u128::from(value.filter(|_| (1..=4).contains(&group.len()))?), width + 16);
        }
        Some((bits, width))
    };
    let Some((front, back)) = text.cut("::") else {
        return groups(text).filter(|(_, width)| *width == 128).map(|(bits, _)| bits.into());
    };
    let ((front, front_width), (back, back_width)) = (groups(front)?, groups(back)?);
    (front_width + back_width < 128).then(|| (front.unbounded_shl(128 - front_width) | back).into())
}

/// The standard library's rules, without its UTF-8 check and backtracking.
fn parse_dotted_quad(text: &[u8]) -> Option<Ipv4Addr> {
    let (mut bits, mut rest) = (0, text);
    for index in 0..4 {
        if index > 0 {
            rest = rest.strip_prefix(b".")?;
        }
        let digit = |byte: &u8| u32::from(byte - b'0');
        let (value, tail) = match rest {
            [a @ b'1'..=b'2', b @ b'0'..=b'9', c @ b'0'..=b'9', tail @ ..] => {
                (digit(a) * 100 + digit(b) * 10 + digit(c), tail)
            }
            [a @ b'1'..=b'9', b @ b'0'..=b'9', tail @ ..] => (digit(a) * 10 + digit(b), tail),
            [a @ b'0'..=b'9', tail @ ..] => (digit(a), tail),
            _ => return None,
        };
        (bits, rest) = (bits << 8 | u32::from(u8::try_from(value).ok()?), tail);
    }
    rest.is_empty().then(|| Ipv4Addr::from_bits(bits))
}

/// Reads one entry of a forwarding header: an address, perhaps in brackets or with a port.
pub fn parse_hop(text: &[u8]) -> Option<IpAddr> {
    let text = text.trim_ascii();
    let bare = text.strip_prefix(b"[").and_then(|rest| rest.strip_suffix(b"]")).unwrap_or(text);
    parse_ip(bare).or_else(|| {
        let with_port: SocketAddr = std::str::from_utf8(text).ok()?.parse().ok()?;
        Some(with_port.ip().to_canonical())
    })
}

/// The client in a comma-separated forwarding chain: the last hop that is not a trusted proxy,
/// or the first hop when all are. `None` when that hop is unreadable, as all before it is hearsay.
pub fn client_of_chain(chain: &[u8], trusted_proxies: &[Network]) -> Option<IpAddr> {
    if let Some(v4) = parse_dotted_quad(chain) {
        return Some(v4.into());
    }
    let mut client = None;
    for hop in chain.rsplit(|&byte| byte == b',').filter(|hop| !hop.trim_ascii().is_empty()) {
        let ip = parse_hop(hop)?;
        client = Some(ip);
        if !any_contains(trusted_proxies, ip) {
            break;
        }
    }
    client
}

#[cfg(test)]
mod tests {
    use super::*;

    fn network(text: &str) -> Network {
        text.parse().unwrap()
    }

    #[test]
    fn ranges_are_canonical() {
        for (given, canonical) in [
            (" 192.0.2.7/24 ", "192.0.2.0/24"),
            ("192.0.2.7/32", "192.0.2.7"),
            ("::ffff:192.0.2.7", "192.0.2.7"),
            ("::ffff:192.0.2.7/120", "192.0.2.0/24"),
            ("2001:DB8::1/64", "2001:db8::/64"),
            ("9.9.9.9/0", "0.0.0.0/0"),
        ] {
            assert_eq!(network(given).to_string(), canonical);
        }
        for bad in ["", "192.0.2", "192.0.2.1/33", "192.0.2.1/", "::ffff:1.2.3.4/24", "010.0.0.1", "host"] {
            assert!(bad.parse::<Network>().is_err(), "{bad}");
        }
    }

    #[test]
    fn families_never_cover_each_other() {
        assert!(network("0.0.0.0/0").covers(&network("192.0.2.1")));
        assert!(!network("::/0").covers(&network("192.0.2.1")));
        assert!(!network("192.0.2.0/25").covers(&network("192.0.2.0/24")));
    }

    #[test]
    fn dotted_quads_agree_with_the_standard_library() {
        let mut random = fastrand::Rng::with_seed(1);
        let pieces = [
            "0", "00", "01", "9", "25", "26", "255", "256", "259", "1000", "", "x", "1.1", "1x1", ":", "/", "é", "99",
            "100",
        ];
        for _ in 0..50_000 {
            let parts: Vec<_> = (0..random.usize(3..6)).map(|_| random.choice(pieces).unwrap()).collect();
            let text = parts.join(".");
            assert_eq!(parse_dotted_quad(text.as_bytes()), text.parse().ok(), "{text}");
        }
    }

    #[test]
    fn ipv6_addresses_agree_with_the_standard_library() {
        let mut random = fastrand::Rng::with_seed(2);
        let (groups, faults) =
            (["0", "a", "Ff", "0db8", "ffff"], ["", "", "", ":", "00001", "g", "1.2.3.4", "+1", "é"]);
        let mut fast = 0;
        for _ in 0..50_000 {
            let parts = (0..random.usize(1..11)).map(|_| {
                let pieces = if random.u8(..5) == 0 { &faults[..] } else { &groups };
                *random.choice(pieces).unwrap()
            });
            let text = parts.collect::<Vec<_>>().join(":");
            fast += usize::from(parse_hex_groups(text.as_bytes()).is_some());
            assert_eq!(parse_ipv6(text.as_bytes()), text.parse().ok().map(|v6: Ipv6Addr| v6.to_canonical()), "{text}");
        }
        assert!(fast > 3000, "{fast}");
    }

    #[test]
    fn a_chain_is_read_from_the_right() {
        let trusted = [network("10.0.0.0/8")];
        let client = |chain: &str| client_of_chain(chain.as_bytes(), &trusted).map(|ip| ip.to_string());
        assert_eq!(client("198.51.100.9, 192.0.2.1:4711, 10.0.0.1").as_deref(), Some("192.0.2.1"));
        assert_eq!(client("junk, [2001:db8::1]:443").as_deref(), Some("2001:db8::1"));
        assert_eq!(client("192.0.2.1, ,10.0.0.1,").as_deref(), Some("192.0.2.1"));
        assert_eq!(client("10.0.0.2, 10.0.0.1").as_deref(), Some("10.0.0.2"));
        assert_eq!(client("198.51.100.9, unknown, 10.0.0.1"), None);
    }
}
