//! Exim's main log. A client appears as `name (helo) [address]:port`, before its other text.

use std::net::IpAddr;

use super::{Reader, Service};
use crate::address::parse_ip;
use crate::detect::finding::{Attempt, Fault, Finding, Guess, Rule, Witness};
use crate::detect::scan::Scan;
use crate::detect::stamp::Stamp;

pub const SERVICE: Service = Service {
    owns_tag: |_, program| program.begins("exim"),
    owns_file: |entry, _| {
        entry.tag.is_empty() && matches!(entry.stamp, Stamp::Iso([_, _, _, _, b'-', _, _, _, _, _, b' ', ..]))
    },
    reader: Reader::Lines(|author, _, _| parse(author.text)),
    patterns: &["exim_auth_failure", "exim_relay_denied"],
    ..Service::named("exim")
};

static AUTH_FAILURE: Rule = Rule::new("exim_auth_failure", 4, "exim");
static RELAY_DENIED: Rule = Rule::new("exim_relay_denied", 3, "exim");

fn parse(text: &[u8]) -> Finding<'_> {
    let with_pid = text.after("[").map(|rest| rest.span(|byte| byte.is_ascii_digit()));
    let (pid, text) = with_pid.and_then(|(pid, rest)| Some((pid, rest.after("] ")?))).unwrap_or((&[], text));
    let (authenticator, rest) = text.word();
    let finding = if let Some(rest) = rest.after("authenticator failed for ") {
        // Administrators name an authenticator after its mechanism: `plain`, `dovecot_login`, `plain_server`.
        let name = authenticator.before("_server").unwrap_or(authenticator);
        let mechanism = name.cut_at_last(b'_').map_or(name, |(_, mechanism)| mechanism);
        Some(failure(rest.skip("H="), mechanism).unwrap_or(Finding::Unclear))
    } else if let Some(rest) = rest.after("<= ") {
        arrival(rest)
    } else {
        text.after("H=").and_then(|rest| relay(rest, pid))
    };
    finding.unwrap_or(Finding::Ordinary)
}

/// The client, and the text after its port. A HELO name is often an address in brackets.
fn client(text: &[u8]) -> Option<(IpAddr, &[u8])> {
    let rest = if text.begins_any(&["(", "["]) { text } else { text.word().1 };
    let rest = if rest.begins("(") { rest.cut(") [")?.1 } else { rest.after("[")? };
    let (address, rest) = rest.cut_at(b']')?;
    let rest = rest.after(":").and_then(Scan::number).map_or(rest, |(_, rest)| rest);
    // `helo_accept_junk_hosts` lets a HELO name imitate all of this, and then a second one follows.
    let is_imitated = rest.cut(": ").map_or(rest, |(fields, _)| fields).has(") [");
    Some((parse_ip(address).filter(|_| !is_imitated)?, rest))
}

fn failure<'a>(text: &'a [u8], mechanism: &[u8]) -> Option<Finding<'a>> {
    let (ip, rest) = client(text)?;
    let (code, rest) = rest.cut(": ")?.1.number()?;
    let name = rest.cut("(set_id=").map(|(_, name)| name.cut_at_last(b')').map_or(name, |(name, _)| name));
    let attempt = Attempt::new(ip, name.unwrap_or_default());
    Some(match code {
        535 => Finding::SmtpFailure(Guess::one(&AUTH_FAILURE, attempt, Witness::Server).by_mechanism(mechanism)),
        400..500 => Finding::Outage(Fault::Logged(attempt)),
        _ => Finding::Ordinary,
    })
}

fn relay<'a>(text: &[u8], pid: &'a [u8]) -> Option<Finding<'a>> {
    let (ip, rest) = client(text)?;
    let is_relay = rest.trim_ascii_end().ends_with(b": relay not permitted") && rest.has(" rejected RCPT ");
    is_relay.then_some(Finding::ProtocolError(&RELAY_DENIED, Attempt { session: pid, ..Attempt::new(ip, &[]) }))
}

/// `sender H=client P=esmtpsa X=cipher A=authenticator:account S=size`.
fn arrival(text: &[u8]) -> Option<Finding<'_>> {
    let (sender, rest) = text.word();
    // Only a quoted sender can hold spaces, and so fields.
    let (ip, rest) = client(rest.after("H=").filter(|_| !sender.contains(&b'"') && !sender.contains(&b'\\'))?)?;
    let mut fields = rest.split(|&byte| byte == b' ').take_while(|field| !field.begins_any(&["S=", "U=", "SNI="]));
    let (_, account) = fields.find_map(|field| field.after("A="))?.cut_at(b':')?;
    Some(Finding::Login(Attempt::new(ip, account.until(b":").0)))
}
