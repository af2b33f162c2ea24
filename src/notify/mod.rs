//! Tells people about bans and unbans, off the loop.
