//! Picks the few patterns worth trying on a line, at a cost that does not grow with their number.
//!
//! Each pattern is filed under a rare window of text that it needs. Any window of seven bytes holds
//! a four-byte gram at a position divisible by four, so only those grams of a line are looked up.
//! The sieve may pass too much, but never drops a pattern that matches.

use std::collections::{HashMap, HashSet};

use super::literals::{FOLD, Need};

const GRAM: usize = 4;
const WIDE: usize = 7;
const TABLE_BITS: u32 = 15;

/// Words of everyday mail logs. A window among them would send most lines to its regex.
const EVERYDAY: &str = "mail postfix/submission/smtpd[1]: disconnect from unknown[192.0.2.1] ehlo=1 starttls=1 auth=1 \
    mail=1 rcpt=1 data=1 quit=1 commands=5 postfix/smtpd[1]: connect from localhost lost connection after CONNECT \
    postfix/qmgr[1]: from=<a@example.org>, size=1, nrcpt=1 (queue active) removed postfix/cleanup[1]: message-id=< \
    to=<a@example.com>, relay=none, delay=0, delays=0, dsn=2.0.0, status=sent client=unknown, sasl_method=PLAIN, \
    sasl_username= warning: NOQUEUE: reject: RCPT from dovecot: imap-login: Login: user=<a@example.net>, \
    method=PLAIN, rip=1, lip=1, mpid=1, TLS, session=<a> pop3-login: Disconnected: Connection closed (no auth \
    attempts in 0 secs) Disconnected: Logged out in=1 out=1 deleted=0 expunged=0 trashed=0 hdr_count=0 body_bytes=0 \
    sogod: sogod [1]: SOGoRootPage successful login from for user \"POST /SOGo/connect HTTP/1.1\" 200";

#[derive(Default)]
pub struct Sieve {
    wide: Windows<WIDE>,
    /// For patterns without a good wide window. It looks at every position, so it costs more.
    narrow: Windows<GRAM>,
    always: Vec<usize>,
}

impl Sieve {
    /// `patterns` has the needs of each pattern.
    pub fn new(patterns: &[Vec<Need>]) -> Self {
        let rarity = Rarity::new(patterns);
        let mut sieve = Self::default();
        for (index, needs) in patterns.iter().enumerate() {
            match (rarity.best(needs, WIDE), rarity.best(needs, GRAM)) {
                (Some(wide), Some(narrow)) if wide.cost.everyday <= narrow.cost.everyday => {
                    sieve.wide.add(&wide.windows, index);
                }
                (_, Some(narrow)) => sieve.narrow.add(&narrow.windows, index),
                (_, None) => sieve.always.push(index),
            }
        }
        sieve.wide.patterns.sort_unstable();
        sieve.narrow.patterns.sort_unstable();
        sieve
    }

    /// Fills `found` with the patterns that may match `line`, in their order.
    pub fn candidates(&self, line: &[u8], found: &mut Vec<usize>) {
        found.clone_from(&self.always);
        self.wide.scan(line, found);
        self.narrow.scan(line, found);
    }
}

#[derive(Default)]
struct Windows<const WIDTH: usize> {
    /// For each gram's hash, one bit per offset at which it stands in some window.
    offsets: Option<Box<[u8; 1 << TABLE_BITS]>>,
    /// Each window with its pattern, sorted.
    patterns: Vec<(u64, usize)>,
}

impl<const WIDTH: usize> Windows<WIDTH> {
    const STRIDE: usize = WIDTH - GRAM + 1;
    /// Marks the hash of a whole window in `offsets`, which spares most searches of `patterns`.
    const WHOLE: u8 = 0x80;

    fn add(&mut self, windows: &[&[u8]], pattern: usize) {
        let offsets = self.offsets.get_or_insert_with(|| Box::new([0; 1 << TABLE_BITS]));
        for window in windows {
            for (offset, gram) in window.windows(GRAM).enumerate() {
                offsets[slot(pack::<GRAM>(gram))] |= 1 << offset;
            }
            offsets[slot(pack::<WIDTH>(window))] |= Self::WHOLE;
            self.patterns.push((pack::<WIDTH>(window), pattern));
        }
    }

    fn scan(&self, line: &[u8], found: &mut Vec<usize>) {
        let Some(offsets) = &self.offsets else { return };
        let mut at = 0;
        while let Some(gram) = line.get(at..at + GRAM) {
            let mut hits = offsets[slot(pack::<GRAM>(gram))] & !Self::WHOLE;
            while hits != 0 {
                let start = at.checked_sub(hits.trailing_zeros() as usize);
                let window = start.and_then(|start| line.get(start..start + WIDTH)).map(pack::<WIDTH>);
                if let Some(window) = window.filter(|&window| offsets[slot(window)] & Self::WHOLE != 0) {
                    self.collect(window, found);
                }
                hits &= hits - 1;
            }
            at += Self::STRIDE;
        }
    }

    #[cold]
    fn collect(&self, window: u64, found: &mut Vec<usize>) {
        let first = self.patterns.partition_point(|&(known, _)| known < window);
        let filed = self.patterns[first..].iter().take_while(|&&(known, _)| known == window);
        for (_, pattern) in filed {
            if let Err(place) = found.binary_search(pattern) {
                found.insert(place, *pattern);
            }
        }
    }
}

/// The first `WIDTH` bytes of `text`, folded, as a number.
fn pack<const WIDTH: usize>(text: &[u8]) -> u64 {
    let mut bytes = [0; 8];
    bytes[..WIDTH].copy_from_slice(&text[..WIDTH]);
    u64::from_le_bytes(bytes) | u64::from_le_bytes([FOLD; 8])
}

fn slot(packed: u64) -> usize {
    (packed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - TABLE_BITS)) as usize
}

/// How often a choice of windows is likely to let a line through in vain. The first field weighs most.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Cost {
    everyday: bool,
    sharers: usize,
    everyday_grams: usize,
}

struct Choice<'a> {
    cost: Cost,
    windows: Vec<&'a [u8]>,
}

struct Rarity<'a> {
    everyday: HashSet<Vec<u8>>,
    /// How often each window occurs among the needs of all patterns.
    sharers: HashMap<&'a [u8], usize>,
}

impl<'a> Rarity<'a> {
    fn new(patterns: &'a [Vec<Need>]) -> Self {
        let windows = |text: &'a [u8]| text.windows(GRAM).chain(text.windows(WIDE));
        let mut sharers = HashMap::new();
        for window in patterns.iter().flatten().flatten().flat_map(|text| windows(text)) {
            *sharers.entry(window).or_default() += 1;
        }
        let fold = |window: &[u8]| window.iter().map(|byte| byte | FOLD).collect();
        Self { everyday: windows(EVERYDAY.as_bytes()).map(fold).collect(), sharers }
    }

    fn cost(&self, window: &[u8]) -> Cost {
        Cost {
            everyday: self.everyday.contains(window),
            sharers: self.sharers.get(window).copied().unwrap_or(0),
            everyday_grams: window.windows(GRAM).filter(|gram| self.everyday.contains(*gram)).count(),
        }
    }

    /// The need whose worst string has the best window, if any need's strings are all long enough.
    fn best(&self, needs: &'a [Need], width: usize) -> Option<Choice<'a>> {
        let choose = |need: &'a Need| {
            let rarest = |text: &'a Vec<u8>| text.windows(width).min_by_key(|window| self.cost(window));
            let windows: Vec<_> = need.iter().map(rarest).collect::<Option<_>>()?;
            Some(Choice { cost: windows.iter().map(|window| self.cost(window)).max()?, windows })
        };
        needs.iter().filter_map(choose).min_by_key(|choice| choice.cost)
    }
}
