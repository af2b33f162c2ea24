//! Exim's main log. A client appears as `name (helo) [address]:port`, before its other text.

use std::net::IpAddr;

use crate::address::parse_ip;
use crate::detect::finding::{Attempt, Excuse, Finding, Guess, Rule, Witness};
use crate::detect::scan::{Scan, needle};
use crate::detect::settings::Builtin;

static AUTH_FAILURE: Rule = Rule::new("exim_auth_failure", 4, Builtin::Exim);
static RELAY_DENIED: Rule = Rule::new("exim_relay_denied", 3, Builtin::Exim);

pub fn parse(text: &[u8]) -> Finding<'_> {
    let text = text.after("[").and_then(|rest| rest.number()?.1.after("] ")).unwrap_or(text);
    let (_, rest) = text.word();
    let finding = if let Some(rest) = rest.after("authenticator failed for ") {
        Some(failure(rest.skip("H=")).unwrap_or(Finding::Unclear))
    } else if let Some(rest) = rest.after("<= ") {
        arrival(rest)
    } else {
        text.after("H=").and_then(relay)
    };
    finding.unwrap_or(Finding::Ordinary)
}

/// The client, and the text after its port. A HELO name is often an address in brackets.
fn client(text: &[u8]) -> Option<(IpAddr, &[u8])> {
    let rest = if text.begins_any(&["(", "["]) { text } else { text.word().1 };
    let rest = if rest.begins("(") { rest.cut(needle!(") ["))?.1 } else { rest.after("[")? };
    let (address, rest) = rest.cut_at(b']')?;
    let rest = rest.after(":").and_then(Scan::number).map_or(rest, |(_, rest)| rest);
    // `helo_accept_junk_hosts` lets a HELO name imitate all of this, and then a second one follows.
    let is_imitated = rest.cut(needle!(": ")).map_or(rest, |(fields, _)| fields).has(needle!(") ["));
    Some((parse_ip(address).filter(|_| !is_imitated)?, rest))
}

fn failure(text: &[u8]) -> Option<Finding<'_>> {
    let (ip, rest) = client(text)?;
    let (code, rest) = rest.cut(needle!(": "))?.1.number()?;
    let name = rest.cut(needle!("(set_id=")).map(|(_, name)| name.cut_at_last(b')').map_or(name, |(name, _)| name));
    let attempt = Attempt { ip, account: name.unwrap_or_default(), session: &[] };
    Some(match code {
        535 => Finding::Guess(Guess::one(&AUTH_FAILURE, attempt, Witness::Server)),
        400..500 => Finding::Outage(Excuse::Logged(attempt)),
        _ => Finding::Ordinary,
    })
}

fn relay(text: &[u8]) -> Option<Finding<'_>> {
    let (ip, rest) = client(text)?;
    let is_relay = rest.ends_with(b": relay not permitted") && rest.has(needle!(" rejected RCPT "));
    is_relay.then_some(Finding::Offence(&RELAY_DENIED, ip))
}

/// `sender H=client P=esmtpsa X=cipher A=authenticator:account S=size`.
fn arrival(text: &[u8]) -> Option<Finding<'_>> {
    let (sender, rest) = text.word();
    // Only a quoted sender can hold spaces, and so fields.
    let (ip, rest) = client(rest.after("H=").filter(|_| !sender.contains(&b'"') && !sender.contains(&b'\\'))?)?;
    let mut fields = rest.split(|&byte| byte == b' ').take_while(|field| !field.begins_any(&["S=", "U=", "SNI="]));
    let (_, account) = fields.find_map(|field| field.after("A="))?.cut_at(b':')?;
    Some(Finding::Login(Attempt { ip, account: account.span(|byte| byte != b':').0, session: &[] }))
}
