//! Tells when one of the operator's patterns has matched what a client wrote into a mail server's line.

use std::net::IpAddr;

use super::scan::Scan;
use super::services::dovecot::DOVECOT;
use super::services::{Author, POSTFIX};
use crate::address::parse_ip;

/// Whether `ip`, found `from_end` bytes before the end of the line, is the client's choice.
pub fn is_planted(author: &Author<'_>, ip: IpAddr, from_end: usize) -> bool {
    let text = author.text;
    let (front, back) = text.split_at(text.len().saturating_sub(from_end));
    match author.service {
        POSTFIX => {
            quotes_failure(text)
                || postfix_peer(text).map_or_else(|| is_quoted_by_postfix(front, back), |peer| peer != ip)
        }
        DOVECOT => {
            let is_in_name = front.has("user=<") && back.has(" rip=");
            is_in_name || front.has("msgid=") || front.has("subject=")
        }
        _ => false,
    }
}

/// The first `[address]`, if Postfix wrote it.
fn postfix_peer(text: &[u8]) -> Option<IpAddr> {
    let (front, back) = text.cut_at(b'[')?;
    parse_ip(back.cut_at(b']')?.0).filter(|_| !is_quoted_by_postfix(front, back))
}

/// Whether the place between `front` and `back` lies in an envelope, a header, a command or a reply.
fn is_quoted_by_postfix(front: &[u8], back: &[u8]) -> bool {
    if front.has(": header ") || front.has(": body ") {
        // The client stands between the quoted line and the envelope.
        let (envelope, (address, rest)) = ("; from=<", back.word());
        return !address.ends_with(b";") || !rest.begins("from=<") || front.has(envelope) || rest.has(envelope);
    }
    (front.contains(&b'<') && back.contains(&b'>')) || openers().into_iter().any(|opener| front.has(opener))
}

/// Whether the words of a failure are quoted, so that an honest server may have passed them on.
fn quotes_failure(text: &[u8]) -> bool {
    let openers = openers().into_iter().chain(["=<", ": header ", ": body "]);
    let quoted = openers.filter_map(|opener| text.cut(opener)).map(|(_, quoted)| quoted);
    quoted
        .max_by_key(|quoted| quoted.len())
        .is_some_and(|quoted| quoted.has("authentication failed") || quoted.has("Relay access denied"))
}

/// After each of these, the rest of Postfix's line is another's text.
fn openers() -> [&'static str; 4] {
    ["message-id=", " command: ", "sasl_username=", " said: "]
}
