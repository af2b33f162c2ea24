//! What the codecs' tests share: a stand-in for the loop, and ways to spoil input.

use super::{Closing, Progress};

/// Feeds `input` in pieces of `step` bytes, as the loop would, until it ends or the session closes.
pub fn trickle(input: &[u8], step: usize, mut feed: impl FnMut(&[u8]) -> Progress) -> Option<Closing> {
    let mut buffer = Vec::new();
    for piece in input.chunks(step) {
        buffer.extend_from_slice(piece);
        let progress = feed(&buffer);
        buffer.drain(..progress.used);
        assert!(progress.close.is_some() || buffer.len() <= 200 << 10, "the codec hoards input");
        if progress.close.is_some() {
            return progress.close;
        }
    }
    None
}

/// `sample` with a few bytes changed, dropped or repeated.
pub fn mutate(rng: &mut fastrand::Rng, sample: &[u8]) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for _ in 0..rng.usize(1..5) {
        let at = rng.usize(..bytes.len());
        match rng.u8(..4) {
            0 => bytes[at] = rng.u8(..),
            1 => bytes[at] ^= 1 << rng.u8(..8),
            2 => drop(bytes.remove(at)),
            _ => bytes.insert(at, sample[rng.usize(..sample.len())]),
        }
    }
    bytes
}

pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter_map(|c| c.to_digit(16)).map(|digit| digit as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}
