//! Turns the journal's export format into syslog lines. No I/O.
//!
//! A field is `NAME=value\n`, or `NAME\n`, a 64-bit little-endian length, the value and `\n`.
//! An empty line ends the entry. Names that start with `_` are set by journald, not by the sender.

use std::mem::take;

use super::batch::{Batch, LINE_LIMIT};
use crate::time::Timestamp;

/// What to ask journalctl for; it adds the cursor and the time itself.
pub const FIELDS: &str = "MESSAGE,SYSLOG_IDENTIFIER,SYSLOG_PID,_COMM,_PID,_UID,_HOSTNAME";
/// Anyone with a login can write to the journal under any tag.
const FIRST_ORDINARY_USER: u64 = 1000;
const OWN_TAGS: [&[u8]; 2] = [b"fail2ban-proxy", b"fail2ban-haproxy"];
const NAME_LIMIT: usize = 64;
const WORD_LIMIT: usize = 255;

#[derive(Clone, Copy, Default)]
enum Expecting {
    #[default]
    Name,
    Text,
    Length,
    Binary(u64),
    /// The newline after a binary value.
    End,
}

#[derive(Default)]
struct Entry {
    cursor: Vec<u8>,
    microseconds: Vec<u8>,
    host: Vec<u8>,
    tag: Vec<u8>,
    command: Vec<u8>,
    claimed_pid: Vec<u8>,
    pid: Vec<u8>,
    uid: Vec<u8>,
    message: Vec<u8>,
}

#[derive(Default)]
pub struct Decoder {
    own_uid: u64,
    own_pid: u64,
    expecting: Expecting,
    name: Vec<u8>,
    /// Kept to one byte beyond the limit, which marks it as too long.
    value: Vec<u8>,
    entry: Entry,
    /// The cursor of the last whole entry.
    pub cursor: Option<String>,
    /// The user and tag of the last entry that was not believed.
    pub doubted: Option<(u64, String)>,
}

impl Decoder {
    pub fn new(own_uid: u32, own_pid: u32) -> Self {
        Self { own_uid: own_uid.into(), own_pid: own_pid.into(), ..Self::default() }
    }

    pub fn decode(&mut self, mut bytes: &[u8], batch: &mut Batch) {
        while !bytes.is_empty() {
            let used = self.step(bytes, batch);
            bytes = bytes.get(used..).unwrap_or_default();
        }
    }

    /// Returns how many bytes it used.
    fn step(&mut self, bytes: &[u8], batch: &mut Batch) -> usize {
        let keep = |kept: &mut Vec<u8>, count: usize, limit: usize| {
            kept.extend_from_slice(bytes.get(..count.min(limit + 1 - kept.len())).unwrap_or(bytes));
        };
        match self.expecting {
            Expecting::Name => {
                let end = memchr::memchr2(b'=', b'\n', bytes).unwrap_or(bytes.len());
                keep(&mut self.name, end, NAME_LIMIT);
                match bytes.get(end) {
                    Some(b'=') => self.expecting = Expecting::Text,
                    Some(_) if self.name.is_empty() => self.end_entry(batch),
                    Some(_) => self.expecting = Expecting::Length,
                    None => {}
                }
                end + 1
            }
            Expecting::Text => {
                let end = memchr::memchr(b'\n', bytes).unwrap_or(bytes.len());
                keep(&mut self.value, end, LINE_LIMIT);
                if end < bytes.len() {
                    self.end_field();
                }
                end + 1
            }
            Expecting::Length => {
                keep(&mut self.value, 1, LINE_LIMIT);
                if let Some(length) = self.value.first_chunk() {
                    self.expecting = Expecting::Binary(u64::from_le_bytes(*length));
                    self.value.clear();
                }
                1
            }
            Expecting::Binary(left) => {
                let count = left.min(bytes.len() as u64);
                keep(&mut self.value, count as usize, LINE_LIMIT);
                self.expecting = if count == left { Expecting::End } else { Expecting::Binary(left - count) };
                count as usize
            }
            Expecting::End => {
                self.end_field();
                1
            }
        }
    }

    fn end_field(&mut self) {
        let entry = &mut self.entry;
        let field = match self.name.as_slice() {
            b"__CURSOR" => &mut entry.cursor,
            b"__REALTIME_TIMESTAMP" => &mut entry.microseconds,
            b"_HOSTNAME" => &mut entry.host,
            b"SYSLOG_IDENTIFIER" => &mut entry.tag,
            b"_COMM" => &mut entry.command,
            b"SYSLOG_PID" => &mut entry.claimed_pid,
            b"_PID" => &mut entry.pid,
            b"_UID" => &mut entry.uid,
            b"MESSAGE" => &mut entry.message,
            _ => &mut Vec::new(),
        };
        *field = take(&mut self.value);
        self.name.clear();
        self.expecting = Expecting::Name;
    }

    fn end_entry(&mut self, batch: &mut Batch) {
        let entry = take(&mut self.entry);
        if !entry.cursor.is_empty() && entry.cursor.iter().all(u8::is_ascii_graphic) {
            self.cursor = String::from_utf8(entry.cursor).ok();
        }
        let tag = word(if entry.tag.is_empty() { &entry.command } else { &entry.tag });
        // Our own log quotes addresses and log lines, which a user's pattern could match again.
        if entry.message.is_empty() || number(&entry.pid) == Some(self.own_pid) || OWN_TAGS.contains(&tag.as_bytes()) {
            return;
        }
        if let Some(uid) = number(&entry.uid).filter(|uid| *uid >= FIRST_ORDINARY_USER && *uid != self.own_uid) {
            self.doubted = Some((uid, tag));
        } else if entry.message.len() > LINE_LIMIT {
            batch.oversize += 1;
        } else if let Some(microseconds) = number(&entry.microseconds) {
            let time = Timestamp((microseconds / 1000) as i64);
            let pid = number(&entry.claimed_pid).or(number(&entry.pid)).map(|pid| format!("[{pid}]"));
            let header = format!("{time} {} {tag}{}: ", word(&entry.host), pid.unwrap_or_default());
            batch.push(&[header.as_bytes(), entry.message.strip_suffix(b"\n").unwrap_or(&entry.message)]);
        }
    }
}

fn number(digits: &[u8]) -> Option<u64> {
    std::str::from_utf8(digits).ok()?.parse().ok()
}

/// A host or tag that cannot pass for more of the header than it is.
fn word(bytes: &[u8]) -> String {
    let plain = |&byte: &u8| if byte.is_ascii_graphic() && !b":[]".contains(&byte) { char::from(byte) } else { '_' };
    if bytes.is_empty() { "unknown".to_owned() } else { bytes.iter().take(WORD_LIMIT).map(plain).collect() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::follow::tests::texts;

    fn entry(fields: &str, message: &str) -> Vec<u8> {
        let head =
            format!("__CURSOR=s=1;i=2\n__REALTIME_TIMESTAMP=1700000000123456\n_HOSTNAME=mx\n{fields}\nMESSAGE\n");
        [head.as_bytes(), &(message.len() as u64).to_le_bytes(), message.as_bytes(), b"\n\n"].concat()
    }

    fn decode(bytes: &[u8], size: usize) -> (Batch, Decoder) {
        let (mut batch, mut decoder) = (Batch::new(&"journal".into()), Decoder::new(1500, 77));
        bytes.chunks(size).for_each(|chunk| decoder.decode(chunk, &mut batch));
        (batch, decoder)
    }

    #[test]
    fn an_entry_is_one_line_wherever_reads_end() {
        let bytes = [
            entry("SYSLOG_IDENTIFIER=postfix/smtpd\nSYSLOG_PID=5\n_PID=6\n_UID=101", "one\n\nMESSAGE=two\n"),
            entry("_COMM=a: b[1]\nOTHER=x", "three"),
        ]
        .concat();
        let expected =
            ["2023-11-14T22:13:20Z mx postfix/smtpd[5]: one\n\nMESSAGE=two", "2023-11-14T22:13:20Z mx a__b_1_: three"];
        for size in 1..=bytes.len() {
            let (batch, decoder) = decode(&bytes, size);
            assert_eq!(texts(&batch), expected);
            assert_eq!(decoder.cursor.as_deref(), Some("s=1;i=2"));
        }
    }

    #[test]
    fn ordinary_users_and_our_own_log_are_left_out() {
        let believed = |fields| decode(&entry(fields, "text"), 100).0.lines().count() == 1;
        assert_eq!(["_UID=0", "_UID=999", "_UID=1500"].map(believed), [true; 3]);
        assert_eq!(
            ["_UID=1000", "_UID=65534", "_PID=77", "SYSLOG_IDENTIFIER=fail2ban-proxy"].map(believed),
            [false; 4]
        );
    }

    #[test]
    fn an_oversize_message_is_counted_and_decoding_goes_on() {
        let bytes = [entry("_UID=0", &"x".repeat(LINE_LIMIT + 1)), entry("_UID=0", "next")].concat();
        let (batch, _) = decode(&bytes, 5000);
        assert_eq!((batch.oversize, batch.lines().count()), (1, 1));
    }

    #[test]
    fn damaged_input_decodes_alike_wherever_reads_end() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let mut bytes = entry("_UID=0", "text").repeat(3);
            for _ in 0..4 {
                let at = random.usize(..bytes.len());
                bytes[at] = [b'\n', b'=', 0, random.u8(..)][random.usize(..4)];
            }
            assert_eq!(texts(&decode(&bytes, random.usize(1..9)).0), texts(&decode(&bytes, bytes.len()).0));
        }
    }
}
