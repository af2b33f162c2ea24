//! Mirrors bans and lists into an nftables table, off the loop.
