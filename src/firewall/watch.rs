//! Hears from the kernel when somebody else changes our table, as `nft flush ruleset` does.

use std::io::{self, Read};
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

/// A netlink header, then netfilter's family, version and resource id.
const HEADER: usize = 16 + 4;
const NFPROTO_INET: u8 = 1;
/// `NFT_MSG_NEWGEN` in the nftables subsystem: ends each transaction and names no table.
const NEW_GENERATION: u16 = 10 << 8 | 15;
/// In every other message, the attribute with the table's name.
const TABLE_ATTRIBUTE: u16 = 1;

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Heard {
    Nothing,
    /// Reports were lost, as happens with any big transaction.
    TooMuch,
    Tampering,
}

pub struct Watch {
    socket: socket2::Socket,
    buffer: Vec<u8>,
}

impl Watch {
    pub fn open(registry: &Registry, token: Token) -> io::Result<Self> {
        let socket = crate::sys::nftables_changes()?;
        registry.register(&mut SourceFd(&socket.as_raw_fd()), token, Interest::READABLE)?;
        Ok(Self { socket, buffer: vec![0; 16 << 10] })
    }

    /// Reads all reports so far. If we have just `written`, one author among them is our `nft`.
    ///
    /// Its process id would not tell, as `firewall.command` may be a wrapper.
    pub fn drain(&mut self, table: &str, written: bool) -> Heard {
        let (mut heard, mut ours) = (Heard::Nothing, None);
        loop {
            match self.socket.read(&mut self.buffer) {
                Ok(0) => return heard,
                Ok(length) => {
                    let datagram = self.buffer.get(..length).unwrap_or_default();
                    let mut authors = messages(datagram).filter_map(|message| author(message, table));
                    if authors.any(|port| !written || *ours.get_or_insert(port) != port) {
                        heard = Heard::Tampering;
                    }
                }
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => heard = heard.max(Heard::TooMuch),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(_) => return heard,
            }
        }
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// Splits netlink records, each of which begins with its own length and is padded to four bytes.
fn records(mut bytes: &[u8], length: fn(&[u8]) -> Option<usize>) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let record = bytes.get(..length(bytes).filter(|length| *length >= 4)?)?;
        bytes = bytes.get(record.len().next_multiple_of(4)..).unwrap_or_default();
        Some(record)
    })
}

fn messages(datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    records(datagram, |bytes| Some(u32::from_ne_bytes(field(bytes, 0)?) as usize))
}

/// The netlink port of whoever made this change, if it is one to `table`.
fn author(message: &[u8], table: &str) -> Option<u32> {
    if u16::from_ne_bytes(field(message, 4)?) == NEW_GENERATION || field(message, 16)? != [NFPROTO_INET] {
        return None;
    }
    let mut attributes = records(message.get(HEADER..)?, |bytes| Some(u16::from_ne_bytes(field(bytes, 0)?).into()));
    let name = attributes.find(|attribute| field(attribute, 2) == Some(TABLE_ATTRIBUTE.to_ne_bytes()))?;
    let ours = name.get(4..)?.strip_suffix(b"\0")? == table.as_bytes();
    field(message, 12).filter(|_| ours).map(u32::from_ne_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `NFT_MSG_DELTABLE`, written from the kernel's headers.
    fn table_deleted(family: u8, name: &str, port: u32) -> Vec<u8> {
        let mut attribute = [&(name.len() as u16 + 5).to_ne_bytes(), &1u16.to_ne_bytes(), name.as_bytes()].concat();
        attribute.resize((attribute.len() + 1).next_multiple_of(4), 0);
        let length = (HEADER + attribute.len()) as u32;
        let kind = (10u16 << 8 | 2).to_ne_bytes();
        [&length.to_ne_bytes()[..], &kind, &[0; 6], &port.to_ne_bytes(), &[family, 0, 0, 0], &attribute].concat()
    }

    fn authors(datagram: &[u8]) -> Vec<u32> {
        messages(datagram).filter_map(|message| author(message, "ours")).collect()
    }

    #[test]
    fn only_changes_to_our_table_count_and_no_bytes_panic() {
        let datagram =
            [table_deleted(1, "ours2", 7), table_deleted(2, "ours", 8), table_deleted(1, "ours", 9)].concat();
        assert_eq!(authors(&datagram), [9]);
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            let mut damaged = datagram.clone();
            damaged[random.usize(..datagram.len())] = random.u8(..);
            assert!(authors(&damaged[..random.usize(..=datagram.len())]).len() <= 3);
        }
    }
}
