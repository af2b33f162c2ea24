//! One parser per service, and the choice among them. The parsers keep no state.

pub mod access;
pub mod dovecot;
pub mod exim;
pub mod postfix;
pub mod roundcube;
pub mod sogo;
pub mod sshd;

use super::header::Entry;
use super::scan::{Scan, needle};
use super::settings::Builtin;
use super::stamp::Stamp;

/// The service that wrote a line, and its own part of the line.
#[derive(Clone, Copy)]
pub struct Author<'a> {
    pub service: Builtin,
    pub pid: &'a [u8],
    pub text: &'a [u8],
    /// The line comes from the service's own file, where nothing vouches for a header.
    pub own_file: bool,
}

impl<'a> Author<'a> {
    #[inline(always)]
    pub fn of(entry: &Entry<'a>) -> Option<Self> {
        // Taken apart and put together again, which keeps the usual case in registers.
        let Some(service) = by_tag(entry.tag) else {
            return Self::of_own_file(entry).map(|Self { service, text, own_file, .. }| Self {
                service,
                pid: &[],
                text,
                own_file,
            });
        };
        let may_be_dated =
            matches!(entry.message, [b'A'..=b'S', _, _, b' ', ..] | [b'[', _, _, b'-', ..] | [b'2', _, _, _, b'-', ..]);
        let inner =
            (may_be_dated && service != Builtin::Sogo).then(|| Self::past_inner_header(service, entry)).flatten();
        let (pid, text) = inner.unwrap_or((entry.pid, entry.message));
        Some(Self { service, pid, text, own_file: false })
    }

    /// The pid and text of a forwarded file or a container's output, which has a header of its own.
    fn past_inner_header(service: Builtin, entry: &Entry<'a>) -> Option<(&'a [u8], &'a [u8])> {
        let inner = Entry::parse(entry.message);
        match inner.body {
            _ if inner.stamp == Stamp::Absent => None,
            _ if by_tag(inner.tag) == Some(service) => Some((inner.pid, inner.message)),
            body => Some((entry.pid, body?)),
        }
    }

    fn of_own_file(entry: &Entry<'a>) -> Option<Self> {
        let text = entry.body.filter(|_| entry.stamp != Stamp::Absent)?;
        let service = match entry.stamp {
            Stamp::DayFirst(_) => Builtin::Roundcube,
            _ if sogo::past_name(text).is_some() => Builtin::Sogo,
            _ if entry.host.is_empty() && dovecot::is_own_line(text) => Builtin::Dovecot,
            Stamp::Iso([_, _, _, _, b'-', _, _, _, _, _, b' ', ..]) if entry.tag.is_empty() => Builtin::Exim,
            _ => return None,
        };
        Some(Self { service, pid: &[], text, own_file: !entry.has_priority })
    }
}

#[inline(always)]
fn by_tag(tag: &[u8]) -> Option<Builtin> {
    match tag {
        [b'p', b'o', b's', b't', b'f', b'i', b'x', ..] => Some(Builtin::Postfix),
        b"dovecot" => Some(Builtin::Dovecot),
        b"sogod" => Some(Builtin::Sogo),
        [] => None,
        _ => by_unusual_tag(tag),
    }
}

fn by_unusual_tag(tag: &[u8]) -> Option<Builtin> {
    let program = tag.cut_at_last(b'/').map_or(tag, |(_, program)| program);
    Some(match program {
        b"smtpd" | b"postscreen" if program.len() < tag.len() => Builtin::Postfix,
        b"sshd" | b"sshd-session" | b"sshd-auth" => Builtin::Sshd,
        _ if tag.has(needle!("dovecot")) => Builtin::Dovecot,
        _ if tag.has(needle!("postfix")) => Builtin::Postfix,
        _ if tag.has(needle!("sogo")) => Builtin::Sogo,
        _ if tag.has(needle!("roundcube")) => Builtin::Roundcube,
        _ if program.begins("exim") => Builtin::Exim,
        _ => return None,
    })
}
