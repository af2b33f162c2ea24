//! One walk over a value's fields serves to save it, to load it and to move its times.
//!
//! The saved form is the fields in order, each number in groups of seven bits. It is stored, so a
//! type that changes its fields needs a new `Tally::KIND`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use smallvec::SmallVec;

use crate::address::Network;
use crate::time::Timestamp;

pub(super) trait Fields {
    fn walk(&mut self, pass: &mut Pass<'_>);
}

pub(super) enum Pass<'a> {
    Save(Vec<u8>),
    /// What is left to read; `None` once it has proved too short.
    Load(Option<&'a [u8]>),
    /// By so many milliseconds.
    Shift(i64),
}

/// Implements [`Fields`] for a struct by naming the fields that are saved.
macro_rules! fields {
    ($type:ty: $($field:tt),+) => {
        impl $crate::ban::fields::Fields for $type {
            fn walk(&mut self, pass: &mut $crate::ban::fields::Pass<'_>) {
                $($crate::ban::fields::Fields::walk(&mut self.$field, pass);)+
            }
        }
    };
}
pub(super) use fields;

pub(super) fn save(value: &mut dyn Fields) -> Vec<u8> {
    let mut pass = Pass::Save(Vec::new());
    value.walk(&mut pass);
    if let Pass::Save(bytes) = pass { bytes } else { Vec::new() }
}

pub(super) fn load<V: Fields + Default>(bytes: &[u8]) -> Option<V> {
    let (mut value, mut pass) = (V::default(), Pass::Load(Some(bytes)));
    value.walk(&mut pass);
    matches!(pass, Pass::Load(Some([]))).then_some(value)
}

impl Fields for u64 {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        match pass {
            Pass::Save(bytes) => {
                let mut rest = *self;
                while rest >= 0x80 {
                    bytes.push(rest as u8 | 0x80);
                    rest >>= 7;
                }
                bytes.push(rest as u8);
            }
            Pass::Load(left) => {
                let parts = left.and_then(|bytes| bytes.split_at_checked(bytes.iter().position(|b| *b < 0x80)? + 1));
                let groups = parts.map_or(&[][..], |(groups, _)| groups);
                *self = groups.iter().rev().fold(0, |number, group| number << 7 | u64::from(group & 0x7f));
                *left = parts.map(|(_, rest)| rest);
            }
            Pass::Shift(_) => {}
        }
    }
}

/// `number` as it is after the pass.
fn walked(mut number: u64, pass: &mut Pass<'_>) -> u64 {
    number.walk(pass);
    number
}

impl Fields for u32 {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        *self = walked((*self).into(), pass) as u32;
    }
}

impl Fields for u8 {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        *self = walked((*self).into(), pass) as u8;
    }
}

impl Fields for bool {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        *self = walked((*self).into(), pass) != 0;
    }
}

/// Zero stands for never, and stays.
impl Fields for Timestamp {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        *self = match pass {
            Pass::Shift(millis) if self.0 != 0 => self.shifted(*millis),
            _ => Self(walked(self.0 as u64, pass) as i64),
        };
    }
}

impl Fields for Network {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        let (ipv6, prefix) = (walked(self.is_ipv6().into(), pass) != 0, walked(self.prefix().into(), pass));
        let (high, low) = (walked((self.bits() >> 64) as u64, pass), walked(self.bits() as u64, pass));
        let ip: IpAddr = match ipv6 {
            true => Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low)).into(),
            false => Ipv4Addr::from_bits((high >> 32) as u32).into(),
        };
        *self = Self::new(ip, prefix as u8);
    }
}

impl Fields for String {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        let mut bytes = std::mem::take(self).into_bytes();
        bytes.walk(pass);
        *self = String::from_utf8_lossy(&bytes).into();
    }
}

/// The length that a list has after the pass.
fn walked_length(length: usize, pass: &mut Pass<'_>) -> usize {
    let length = walked(length as u64, pass);
    let Pass::Load(left) = pass else { return length as usize };
    // Each item takes a byte at least, which bounds what a damaged length can allocate.
    *left = left.filter(|bytes| length <= bytes.len() as u64);
    left.map_or(0, |_| length as usize)
}

impl<V: Fields + Default> Fields for Vec<V> {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        self.resize_with(walked_length(self.len(), pass), V::default);
        self.iter_mut().for_each(|item| item.walk(pass));
    }
}

impl<V: Fields + Default> Fields for SmallVec<[V; 1]> {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        let length = walked_length(self.len(), pass);
        self.reserve_exact(length.saturating_sub(self.len()));
        self.resize_with(length, V::default);
        self.iter_mut().for_each(|item| item.walk(pass));
    }
}

impl<V: Fields + Default> Fields for Option<V> {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        if walked(self.is_some().into(), pass) != 0 {
            self.get_or_insert_default().walk(pass);
        }
    }
}

impl<A: Fields, B: Fields> Fields for (A, B) {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        self.0.walk(pass);
        self.1.walk(pass);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Sample = (Vec<(Network, Timestamp)>, (Option<String>, u64));

    #[test]
    fn the_saved_form_is_fixed_and_loads_again() {
        assert_eq!(save(&mut (vec![300u32], Some(Timestamp(1)))), [1, 0xac, 2, 1, 1]);
        let places = ["192.0.2.0/24", "2001:db8::7"].map(|text| (text.parse().unwrap(), Timestamp(-5)));
        let mut sample: Sample = (places.into(), (Some("é".into()), u64::MAX));
        let bytes = save(&mut sample);
        assert_eq!(load(&bytes), Some(sample));
        assert!((0..bytes.len()).all(|cut| load::<Sample>(&bytes[..cut]).is_none()));
    }

    #[test]
    fn any_bytes_load_or_are_refused() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..5000 {
            let bytes: Vec<_> = (0..random.usize(..40)).map(|_| random.u8(..) >> random.u8(..8)).collect();
            assert!(load::<Sample>(&bytes).is_none_or(|sample| sample.0.len() < bytes.len()));
        }
    }
}
