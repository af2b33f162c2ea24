//! Numbers, addresses and one-line texts as the protocols write them, without allocating.

use std::io::{Cursor, Write};
use std::net::IpAddr;

/// Appends text that came from elsewhere to a line, so that it cannot end the line.
pub(super) fn push_within_line(out: &mut Vec<u8>, text: &[u8]) {
    out.extend(text.iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }));
}

/// Whether HTTP allows this byte in a method or a header name.
pub(super) fn is_token_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-' || b"!#$%&'*+.^_`|~".contains(&byte)
}

/// A number written in decimal digits and nothing else.
pub(super) fn parse_decimal(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |number, &digit| {
        number.checked_mul(10)?.checked_add(u64::from(char::from(digit).to_digit(10)?))
    })
}

/// A short text built on the stack, several times faster than through `std::fmt`.
#[derive(Clone, Copy)]
pub struct ShortText {
    bytes: [u8; 48],
    length: usize,
}

impl ShortText {
    const EMPTY: Self = Self { bytes: [0; 48], length: 0 };

    pub fn of_ip(ip: IpAddr) -> Self {
        let mut text = Self::EMPTY;
        match ip {
            IpAddr::V4(v4) => {
                for octet in v4.octets() {
                    text.push_number(octet.into());
                    text.push(b'.');
                }
                text.length -= 1;
            }
            IpAddr::V6(v6) => {
                let mut cursor = Cursor::new(text.bytes.as_mut_slice());
                // The longest IPv6 address has 45 characters, so this cannot fail.
                let _ = write!(cursor, "{v6}");
                text.length = cursor.position() as usize;
            }
        }
        text
    }

    pub fn of_number(number: u64) -> Self {
        let mut text = Self::EMPTY;
        text.push_number(number);
        text
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    fn push_number(&mut self, number: u64) {
        if number >= 10 {
            self.push_number(number / 10);
        }
        self.push(b'0' + (number % 10) as u8);
    }

    fn push(&mut self, byte: u8) {
        self.bytes[self.length] = byte;
        self.length += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_texts_agree_with_display() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            for ip in [IpAddr::from(rng.u32(..).to_be_bytes()), IpAddr::from(rng.u128(..).to_be_bytes())] {
                assert_eq!(ShortText::of_ip(ip).as_bytes(), ip.to_string().as_bytes());
            }
            let number = rng.u64(..) >> rng.u32(0..64);
            assert_eq!(ShortText::of_number(number).as_bytes(), number.to_string().as_bytes());
            assert_eq!(parse_decimal(number.to_string().as_bytes()), Some(number));
        }
    }

    #[test]
    fn a_decimal_is_only_digits() {
        for text in ["", "+1", "-1", " 1", "1 ", "0x1", "18446744073709551616"] {
            assert_eq!(parse_decimal(text.as_bytes()), None, "{text}");
        }
    }
}
