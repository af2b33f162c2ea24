//! Cuts a syslog stream into messages: by newline or by octet count (RFC 6587), decided per message.

use super::plain::parse_decimal;

/// The longest message that is passed on, not counting its line end.
pub const MAX_MESSAGE: usize = 64 << 10;
/// The same with room for CR and LF.
const MAX_FRAME: usize = MAX_MESSAGE + 2;
const MAX_COUNT_DIGITS: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// Never empty, and without its count or line end.
    Message(&'a [u8]),
    /// A message over [`MAX_MESSAGE`] was dropped.
    Oversize,
}

#[derive(Default)]
pub struct Framer {
    state: State,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    BetweenMessages,
    InLine {
        scanned: usize,
    },
    SkippingLine,
    SkippingCounted {
        left: usize,
    },
}

impl Framer {
    /// Passes on every complete message and returns the number of bytes used.
    pub fn feed(&mut self, input: &[u8], mut each: impl FnMut(Frame<'_>)) -> usize {
        let mut used = 0;
        while used < input.len() {
            let Some(length) = self.step(&input[used..], &mut each) else { break };
            used += length;
        }
        used
    }

    /// Passes on a last line that lacks its newline. `rest` is what `feed` left unused.
    ///
    /// A counted message that was cut short is dropped: its true end, where servers print the
    /// address, is missing, and what stands before it may be the client's own text.
    pub fn finish(&mut self, rest: &[u8], mut each: impl FnMut(Frame<'_>)) {
        let rest = &rest[self.feed(rest, &mut each)..];
        if !matches!(opening(rest), Opening::Counted { .. }) {
            deliver(rest, &mut each);
        }
        self.state = State::BetweenMessages;
    }

    /// Uses some of `input`, or returns `None` to wait for more.
    fn step(&mut self, input: &[u8], each: &mut impl FnMut(Frame<'_>)) -> Option<usize> {
        match self.state {
            State::BetweenMessages => match opening(input) {
                Opening::Undecided => None,
                Opening::Line => self.line(input, 0, each),
                Opening::Counted { prefix, length } if length > MAX_FRAME => {
                    each(Frame::Oversize);
                    self.state = State::SkippingCounted { left: length };
                    Some(prefix)
                }
                Opening::Counted { prefix, length } => {
                    deliver(input.get(prefix..prefix + length)?, each);
                    Some(prefix + length)
                }
            },
            State::InLine { scanned } => self.line(input, scanned, each),
            State::SkippingLine => {
                let Some(at) = memchr::memchr(b'\n', input) else { return Some(input.len()) };
                self.state = State::BetweenMessages;
                Some(at + 1)
            }
            State::SkippingCounted { left } => {
                let skipped = left.min(input.len());
                let left = left - skipped;
                self.state = if left == 0 { State::BetweenMessages } else { State::SkippingCounted { left } };
                Some(skipped)
            }
        }
    }

    fn line(&mut self, input: &[u8], scanned: usize, each: &mut impl FnMut(Frame<'_>)) -> Option<usize> {
        let window = &input[..input.len().min(MAX_FRAME)];
        if let Some(at) = memchr::memchr(b'\n', window.get(scanned..)?) {
            self.state = State::BetweenMessages;
            deliver(&window[..scanned + at], each);
            Some(scanned + at + 1)
        } else if window.len() == MAX_FRAME {
            self.state = State::SkippingLine;
            each(Frame::Oversize);
            Some(MAX_FRAME)
        } else {
            self.state = State::InLine { scanned: window.len() };
            None
        }
    }
}

/// The message in one datagram. Some senders put an octet count or a line end there too.
pub fn datagram(bytes: &[u8]) -> &[u8] {
    match opening(bytes) {
        Opening::Counted { prefix, .. } => without_ending(&bytes[prefix..]),
        Opening::Line | Opening::Undecided => without_ending(bytes),
    }
}

enum Opening {
    Line,
    Counted { prefix: usize, length: usize },
    Undecided,
}

/// A count is digits, a space and then a priority such as `<22>`. Without that last test a line that
/// starts with a number would swallow the lines after it.
fn opening(input: &[u8]) -> Opening {
    let leading_digits = |bytes: &[u8], most| bytes.iter().take(most).take_while(|byte| byte.is_ascii_digit()).count();
    if !matches!(input.first(), Some(b'1'..=b'9')) {
        return Opening::Line;
    }
    let (count, rest) = input.split_at(leading_digits(input, MAX_COUNT_DIGITS));
    let priority = match rest {
        [] | [b' '] => return Opening::Undecided,
        [b' ', b'<', priority @ ..] => priority,
        _ => return Opening::Line,
    };
    let digits = leading_digits(priority, 3);
    match (priority.get(digits), parse_decimal(count)) {
        (None, _) => Opening::Undecided,
        (Some(b'>'), Some(length)) if digits > 0 => {
            Opening::Counted { prefix: count.len() + 1, length: length as usize }
        }
        _ => Opening::Line,
    }
}

fn deliver(frame: &[u8], each: &mut impl FnMut(Frame<'_>)) {
    match without_ending(frame) {
        [] => {}
        message if message.len() > MAX_MESSAGE => each(Frame::Oversize),
        message => each(Frame::Message(message)),
    }
}

fn without_ending(mut message: &[u8]) -> &[u8] {
    while let [rest @ .., b'\n' | b'\r' | 0] = message {
        message = rest;
    }
    message
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::testing::mutate;

    const OVERSIZE: &str = "(oversize)";

    fn frames(input: &[u8], step: usize) -> Vec<String> {
        let mut seen = Vec::new();
        let mut each = |frame: Frame<'_>| match frame {
            Frame::Message(bytes) => seen.push(String::from_utf8_lossy(bytes).into_owned()),
            Frame::Oversize => seen.push(OVERSIZE.into()),
        };
        let (mut framer, mut buffer) = (Framer::default(), Vec::new());
        for piece in input.chunks(step) {
            buffer.extend_from_slice(piece);
            buffer.drain(..framer.feed(&buffer, &mut each));
            assert!(buffer.len() <= MAX_FRAME + MAX_COUNT_DIGITS);
        }
        framer.finish(&buffer, &mut each);
        seen
    }

    fn assert_frames(input: &str, expected: &[&str]) {
        for step in [1, 2, 7, 4096, usize::MAX] {
            assert_eq!(frames(input.as_bytes(), step), expected, "in pieces of {step}");
        }
    }

    #[test]
    fn framing_is_decided_per_message() {
        assert_frames("<1>a\r\n5 <22>b6 <22>c\n\n<1>d\0\n<1>e", &["<1>a", "<22>b", "<22>c", "<1>d", "<1>e"]);
    }

    #[test]
    fn a_counted_message_keeps_its_inner_newlines() {
        assert_frames("11 <22>a\n<22>b<1>c\n", &["<22>a\n<22>b", "<1>c"]);
    }

    #[test]
    fn a_line_may_start_with_digits() {
        let lines = ["2026-12-20 a", "404 not found", "12 <b>", "7 <>", "7 <1234>", "05 <1>a", "1234567890 <1>a", "42"];
        assert_frames(&lines.join("\n"), &lines);
    }

    #[test]
    fn a_counted_message_cut_short_is_dropped() {
        assert_frames("<1>a\n90 <22>user=<x>, rip=192.0.2.1", &["<1>a"]);
    }

    #[test]
    fn the_stream_goes_on_after_an_oversize_message() {
        let message = |length: usize| format!("<1>{}", "x".repeat(length - 3));
        let longest = message(MAX_MESSAGE);
        assert_frames(&format!("{longest}\r\n{} {longest}\n", MAX_MESSAGE + 1), &[&longest, &longest]);
        for length in [MAX_MESSAGE + 1, MAX_FRAME, MAX_FRAME + 1, 3 * MAX_MESSAGE] {
            let long = message(length);
            assert_frames(
                &format!("{long}\n<1>a\n{length} {long}<1>b\n{long}"),
                &[OVERSIZE, "<1>a", OVERSIZE, "<1>b", OVERSIZE],
            );
        }
    }

    #[test]
    fn a_datagram_loses_its_count_and_ending() {
        for bytes in ["<22>a", "<22>a\n", "<22>a\0", "5 <22>a", "6 <22>a\n"] {
            assert_eq!(datagram(bytes.as_bytes()), b"<22>a");
        }
        assert_eq!(datagram(b"5 apples"), b"5 apples");
        assert_eq!(datagram(b""), b"");
    }

    #[test]
    fn every_captured_form_yields_its_messages() {
        let priority = regex::Regex::new(r"<\d+>").unwrap();
        for line in include_str!("../../tests/fixtures/logs/wire.jsonl").lines() {
            let record: serde_json::Value = serde_json::from_str(line).unwrap();
            let sent = record["bytes_escaped"].as_str().unwrap().replace("\\n", "\n");
            let messages = match record["transport"].as_str() {
                Some("udp") => vec![String::from_utf8_lossy(datagram(sent.as_bytes())).into_owned()],
                _ => frames(sent.as_bytes(), 5),
            };
            assert_eq!(messages.len(), priority.find_iter(&sent).count(), "{}", record["name"]);
            assert!(messages.iter().all(|text| text.starts_with('<') && !text.contains('\n')), "{}", record["name"]);
        }
    }

    #[test]
    fn where_the_stream_is_split_makes_no_difference() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..3000 {
            let input = mutate(&mut rng, b"<1>a\r\n5 <22>b12 <22>c\n<1>d\r\n12 monkeys\n7 <133>e\n");
            assert_eq!(frames(&input, rng.usize(1..9)), frames(&input, usize::MAX));
        }
    }
}
