//! Decodes HPACK header blocks (RFC 7541).
//!
//! The dynamic table holds what each field means and how large it is, never its text. A reference to
//! a large entry thus costs no more than any other byte, and there is nothing to expand.

use std::collections::VecDeque;

use httlib_huffman::DecoderSpeed;
use httlib_huffman::encoder::table::ENCODE_TABLE;

use super::fields::{Field, Head, Name};
use super::frame::{Code, Fault};

/// The protocol's default, which we never raise.
pub const TABLE_SIZE: usize = 4096;
/// One block, both as sent and as decoded. Envoy's tracing headers can hold its client's text.
pub const MAX_HEADER_LIST: usize = 128 << 10;
pub const HEADERS_TOO_LARGE: Fault = Fault(Code::EnhanceYourCalm, "header block too large");

const UNDECODABLE: Fault = Fault(Code::Compression, "header block cannot be decoded");
const ENTRY_OVERHEAD: usize = 32;
/// No value that we look at is longer, so longer ones are decoded only when the table needs their size.
const LONGEST_WANTED: usize = 256;
/// A Huffman code has at most 30 bits, so a longer string cannot fit the table.
const LONGEST_INDEXABLE: usize = TABLE_SIZE * 4;

#[rustfmt::skip]
const STATIC_TABLE: [(&str, &str); 61] = [
    (":authority", ""), (":method", "GET"), (":method", "POST"), (":path", "/"), (":path", "/index.html"),
    (":scheme", "http"), (":scheme", "https"), (":status", "200"), (":status", "204"), (":status", "206"),
    (":status", "304"), (":status", "400"), (":status", "404"), (":status", "500"), ("accept-charset", ""),
    ("accept-encoding", "gzip, deflate"), ("accept-language", ""), ("accept-ranges", ""), ("accept", ""),
    ("access-control-allow-origin", ""), ("age", ""), ("allow", ""), ("authorization", ""), ("cache-control", ""),
    ("content-disposition", ""), ("content-encoding", ""), ("content-language", ""), ("content-length", ""),
    ("content-location", ""), ("content-range", ""), ("content-type", ""), ("cookie", ""), ("date", ""), ("etag", ""),
    ("expect", ""), ("expires", ""), ("from", ""), ("host", ""), ("if-match", ""), ("if-modified-since", ""),
    ("if-none-match", ""), ("if-range", ""), ("if-unmodified-since", ""), ("last-modified", ""), ("link", ""),
    ("location", ""), ("max-forwards", ""), ("proxy-authenticate", ""), ("proxy-authorization", ""), ("range", ""),
    ("referer", ""), ("refresh", ""), ("retry-after", ""), ("server", ""), ("set-cookie", ""),
    ("strict-transport-security", ""), ("transfer-encoding", ""), ("user-agent", ""), ("vary", ""), ("via", ""),
    ("www-authenticate", ""),
];

#[derive(Clone, Copy)]
struct Entry {
    name: Name,
    name_length: usize,
    field: Field,
    size: usize,
}

impl Entry {
    fn new(name: Name, name_length: usize, value: &[u8], value_length: usize) -> Self {
        Self { name, name_length, field: Field::of(name, value), size: name_length + value_length + ENTRY_OVERHEAD }
    }
}

pub struct Decoder {
    /// Newest first.
    table: VecDeque<Entry>,
    size: usize,
    capacity: usize,
    /// Envoy sends the same `:path` as a Huffman-coded literal in every request.
    path: Huffman,
    other: Huffman,
}

impl Default for Decoder {
    fn default() -> Self {
        Self {
            table: VecDeque::new(),
            size: 0,
            capacity: TABLE_SIZE,
            path: Huffman::default(),
            other: Huffman::default(),
        }
    }
}

impl Decoder {
    pub fn decode(&mut self, mut block: &[u8]) -> Result<Head, Fault> {
        while let [0x20..=0x3f, ..] = block {
            self.capacity = integer(&mut block, 5).filter(|&size| size <= TABLE_SIZE).ok_or(UNDECODABLE)?;
            self.evict();
        }
        let (mut head, mut list_size) = (Head::default(), 0);
        while !block.is_empty() {
            let entry = self.next_field(&mut block).ok_or(UNDECODABLE)?;
            list_size += entry.size;
            if list_size > MAX_HEADER_LIST {
                return Err(HEADERS_TOO_LARGE);
            }
            head.add(entry.field);
        }
        self.path.forget_if_large();
        self.other.forget_if_large();
        Ok(head)
    }

    fn next_field(&mut self, block: &mut &[u8]) -> Option<Entry> {
        match block.first()? {
            0x80.. => self.look_up(integer(block, 7)?),
            0x40.. => {
                let entry = self.literal(block, 6, LONGEST_INDEXABLE)?;
                self.table.push_front(entry);
                self.size += entry.size;
                self.evict();
                Some(entry)
            }
            // A table size update may only open a block.
            0x20.. => None,
            _ => self.literal(block, 4, LONGEST_WANTED),
        }
    }

    fn literal(&mut self, block: &mut &[u8], prefix_bits: u32, decode_up_to: usize) -> Option<Entry> {
        let (name, name_length) = match integer(block, prefix_bits)? {
            0 => self.other.string(block, decode_up_to).map(|(text, length)| (Name::of(text), length))?,
            index => self.look_up(index).map(|entry| (entry.name, entry.name_length))?,
        };
        let huffman = if name == Name::Path { &mut self.path } else { &mut self.other };
        let (value, value_length) = huffman.string(block, decode_up_to)?;
        Some(Entry::new(name, name_length, value, value_length))
    }

    fn look_up(&self, index: usize) -> Option<Entry> {
        match STATIC_TABLE.get(index.checked_sub(1)?) {
            Some((name, value)) => {
                Some(Entry::new(Name::of(name.as_bytes()), name.len(), value.as_bytes(), value.len()))
            }
            None => self.table.get(index - 1 - STATIC_TABLE.len()).copied(),
        }
    }

    fn evict(&mut self) {
        while self.size > self.capacity
            && let Some(oldest) = self.table.pop_back()
        {
            self.size -= oldest.size;
        }
    }
}

/// Decodes strings, and remembers the last one.
#[derive(Default)]
struct Huffman {
    code: Vec<u8>,
    text: Vec<u8>,
}

impl Huffman {
    /// The next string and its length. One too long to be worth decoding comes back as a placeholder.
    fn string<'a, 'b: 'a>(&'a mut self, block: &mut &'b [u8], decode_up_to: usize) -> Option<(&'a [u8], usize)> {
        let is_coded = block.first()? & 0x80 != 0;
        let length = integer(block, 7)?;
        let bytes = block.split_off(..length)?;
        if !is_coded {
            return Some((bytes, length));
        }
        if length > decode_up_to {
            return Some((b"unread", length));
        }
        if self.code != bytes {
            self.decode(bytes)?;
        }
        Some((&self.text, self.text.len()))
    }

    fn forget_if_large(&mut self) {
        if self.code.capacity() > 2 * LONGEST_WANTED {
            *self = Self::default();
        }
    }

    fn decode(&mut self, code: &[u8]) -> Option<()> {
        code.clone_into(&mut self.code);
        self.text.clear();
        httlib_huffman::decode(code, &mut self.text, DecoderSpeed::FourBits).ok()?;
        // The crate accepts zeros in the padding, which must be up to seven ones.
        let bits: usize = self.text.iter().map(|&byte| usize::from(ENCODE_TABLE[usize::from(byte)].0)).sum();
        let padding = (code.len() * 8).checked_sub(bits).filter(|&padding| padding < 8)?;
        code.last().is_none_or(|last| last.trailing_ones() as usize >= padding).then_some(())
    }
}

fn integer(block: &mut &[u8], prefix_bits: u32) -> Option<usize> {
    let full = (1 << prefix_bits) - 1;
    let mut value = usize::from(*block.split_off_first()?) & full;
    if value < full {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *block.split_off_first()?;
        value += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::hex;

    #[test]
    fn the_table_grows_as_in_the_examples_of_the_rfc() {
        let mut decoder = Decoder::default();
        for (block, size) in [
            ("8286 8441 8cf1 e3c2 e5f2 3a6b a0ab 90f4 ff", 57),
            ("8286 84be 5886 a8eb 1064 9cbf", 110),
            ("8287 85bf 4088 25a8 49e9 5ba9 7d7f 8925 a849 e95b b8e8 b4bf", 164),
        ] {
            assert!(decoder.decode(&hex(block)).unwrap().route().is_some());
            assert_eq!(decoder.size, size);
        }
        // A capacity of 110 has room for the two newest entries, so the third can no longer be named.
        decoder.decode(&hex("3f4f bf")).unwrap();
        assert_eq!((decoder.size, decoder.decode(&hex("c0"))), (107, Err(UNDECODABLE)));
    }

    #[test]
    fn an_entry_larger_than_the_table_empties_it() {
        for (length, value) in [("7f8140", vec![b'a'; 8320]), ("ff81c001", vec![0; 24_704])] {
            let mut decoder = Decoder::default();
            decoder.decode(&[hex("7a0161 7a"), hex(length), value].concat()).unwrap();
            assert_eq!((decoder.size, decoder.table.len()), (0, 0));
        }
    }

    #[test]
    fn a_long_string_is_not_kept() {
        let mut decoder = Decoder::default();
        decoder.decode(&[hex("7a ff e906"), vec![0; 1000]].concat()).unwrap();
        assert_eq!((decoder.size, decoder.other.text.capacity()), ("user-agent".len() + 1600 + ENTRY_OVERHEAD, 0));
    }

    #[test]
    fn undecodable_blocks_are_refused() {
        for block in
            ["80", "be", "3fe21f", "82 20", "ff ffffffff0f", "0405 61", "0481 18", "0482 1fff", "0484 ffffffff", "04"]
        {
            assert_eq!(Decoder::default().decode(&hex(block)), Err(UNDECODABLE), "{block}");
        }
    }

    #[test]
    fn every_huffman_string_comes_back() {
        let (mut rng, mut huffman) = (fastrand::Rng::with_seed(8), Huffman::default());
        for round in 0..5000 {
            let text: Vec<u8> =
                (0..rng.usize(..12)).map(|_| if round % 2 == 0 { rng.u8(..) } else { rng.u8(32..127) }).collect();
            let mut code = Vec::new();
            httlib_huffman::encode(&text, &mut code).unwrap();
            assert_eq!((huffman.decode(&code), &huffman.text), (Some(()), &text));
        }
    }
}
