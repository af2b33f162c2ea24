//! SPOP's varints, names and typed values.

use std::net::IpAddr;

const NULL: u8 = 0;
const BOOL: u8 = 1;
pub const INT32: u8 = 2;
const UINT32: u8 = 3;
const UINT64: u8 = 5;
const IPV4: u8 = 6;
const IPV6: u8 = 7;
const STRING: u8 = 8;
const BINARY: u8 = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Null,
    Bool(bool),
    Integer(u64),
    Address(IpAddr),
    /// A string or binary data.
    Bytes(&'a [u8]),
}

/// Reads from one frame. `None` means that the frame is malformed.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn varint(&mut self) -> Option<u64> {
        let mut value = u128::from(self.byte()?);
        if value < 240 {
            return Some(value as u64);
        }
        for shift in (4..64).step_by(7) {
            let byte = self.byte()?;
            value += u128::from(byte) << shift;
            if byte < 128 {
                return value.try_into().ok();
            }
        }
        None
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.varint()?).ok()?;
        self.0.split_off(..length)
    }

    pub fn pair(&mut self) -> Option<(&'a [u8], Value<'a>)> {
        let name = self.bytes()?;
        let tag = self.byte()?;
        let value = match tag & 0x0f {
            NULL => Value::Null,
            BOOL => Value::Bool(tag & 0x10 != 0),
            INT32..=UINT64 => Value::Integer(self.varint()?),
            IPV4 => Value::Address(self.array::<4>()?.into()),
            IPV6 => Value::Address(IpAddr::from(self.array::<16>()?).to_canonical()),
            STRING | BINARY => Value::Bytes(self.bytes()?),
            _ => return None,
        };
        Some((name, value))
    }
}

pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    if value >= 240 {
        out.push(value as u8 | 240);
        value = (value - 240) >> 4;
        while value >= 128 {
            out.push(value as u8 | 128);
            value = (value - 128) >> 7;
        }
    }
    out.push(value as u8);
}

pub fn put_name(out: &mut Vec<u8>, name: &str) {
    put_varint(out, name.len() as u64);
    out.extend_from_slice(name.as_bytes());
}

pub fn put_string_pair(out: &mut Vec<u8>, name: &str, value: &str) {
    put_name(out, name);
    out.push(STRING);
    put_name(out, value);
}

pub fn put_number_pair(out: &mut Vec<u8>, name: &str, value: u32) {
    put_name(out, name);
    out.push(UINT32);
    put_varint(out, value.into());
}
