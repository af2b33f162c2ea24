//! What the fuzz targets share: a stand-in for the daemon's loop.

use fail2ban_proxy::wire::{Closing, Progress};

/// No codec may leave more input than this unused.
const MAX_BUFFERED: usize = 200 << 10;

/// Runs `input` through two new sessions, whole and in pieces, and requires the same output of both.
///
/// `new_session` returns a function like the codecs' `feed`. The input's first byte is the size of the pieces.
pub fn same_however_split<Feed>(input: &[u8], new_session: impl Fn() -> Feed)
where
    Feed: FnMut(&[u8], &mut Vec<u8>) -> Progress,
{
    let Some((&size, input)) = input.split_first() else { return };
    let whole = run(input, usize::MAX, new_session());
    let split = run(input, usize::from(size) + 1, new_session());
    match (&whole, &split) {
        // An orderly end is noticed between reads, so the whole input may get further.
        ((longer, _), (shorter, Some(Closing::Normal))) => assert!(longer.starts_with(shorter)),
        _ => assert_eq!(whole, split),
    }
}

fn run(input: &[u8], size: usize, mut feed: impl FnMut(&[u8], &mut Vec<u8>) -> Progress) -> (Vec<u8>, Option<Closing>) {
    let (mut buffer, mut out) = (Vec::new(), Vec::new());
    for piece in input.chunks(size) {
        buffer.extend_from_slice(piece);
        let Progress { used, close } = feed(&buffer, &mut out);
        buffer.drain(..used);
        if close.is_some() {
            return (out, close);
        }
        assert!(buffer.len() <= MAX_BUFFERED);
    }
    (out, None)
}
