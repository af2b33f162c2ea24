//! One codec per protocol: bytes in, messages and bytes out. No I/O, and nothing about bans.
