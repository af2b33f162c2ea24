//! `why`: the verdict on an address, and the facts behind it.

use std::io::Write;

use serde_json::Value;

use super::client::{Client, items, text};
use super::{Error, table};
use crate::address::Network;

#[derive(clap::Args)]
pub struct Args {
    /// An address or a CIDR range
    address: Network,
    /// Print the API's reply
    #[arg(long)]
    json: bool,
}

pub fn run(client: &Client, args: &Args, out: &mut dyn Write) -> Result<(), Error> {
    let why = client.get(&format!("/api/why?ip={}", args.address))?;
    if args.json {
        return Ok(writeln!(out, "{why}")?);
    }
    table::print(out, [vec![format!("{}: {}", args.address, text(&why["message"]))]])?;
    if why["ban"].is_object() {
        section(out, if why["ban"]["active"] == true { "Ban" } else { "Last ban" }, ban_facts(&why["ban"]))?;
    }
    section(out, "Now", current_facts(&why))
}

type Facts = Vec<(&'static str, String)>;

fn section(out: &mut dyn Write, title: &str, facts: Facts) -> Result<(), Error> {
    writeln!(out, "\n{title}")?;
    let known = facts.into_iter().filter(|(_, value)| !value.is_empty());
    Ok(table::print(out, known.map(|(label, value)| vec![format!("  {label}"), value]))?)
}

fn ban_facts(ban: &Value) -> Facts {
    let lifted = &ban["lifted"];
    let mut facts = vec![
        ("network", text(&ban["ip_address"])),
        ("pattern", text(&ban["pattern"])),
        ("reason", text(&ban["reason"])),
        (
            "count",
            if ban["threshold"] == 0 {
                String::new()
            } else {
                format!("{}, threshold {}", ban["count"], ban["threshold"])
            },
        ),
        ("by", text(&ban["created_by"])),
        ("node", text(&ban["node"])),
        ("began", text(&ban["banned_at"])),
        ("length", format!("{}, escalation step {}", text(&ban["duration"]), ban["step"])),
        ("expiry", text(&ban["expires_at"])),
        ("lifted", ["at", "by", "reason"].map(|field| text(&lifted[field])).join(" ").trim().into()),
    ];
    facts.extend(evidence(ban));
    facts
}

fn current_facts(why: &Value) -> Facts {
    let mut facts = vec![("counted as", text(&why["counted_as"]))];
    for (label, field) in [
        ("failures", "failures"),
        ("long window", "slow"),
        ("stale password", "stale_password"),
        ("requests", "requests"),
    ] {
        let gauge = &why["counts"][field];
        if gauge.is_object() {
            facts.push((
                label,
                format!("{} of {} within {}", gauge["count"], gauge["threshold"], text(&gauge["window"])),
            ));
        }
    }
    facts.extend([
        ("last good login", text(&why["last_login_at"])),
        ("next ban", text(&why["escalation"]["next_ban"])),
        ("history", text(&why["history_error"])),
        ("pattern", text(&why["recent"]["pattern"])),
    ]);
    facts.extend(evidence(&why["recent"]));
    facts
}

fn evidence(of: &Value) -> Facts {
    let accounts = items(&of["accounts"]).iter().map(text).collect::<Vec<_>>().join(", ");
    let lines =
        items(&of["lines"]).iter().enumerate().map(|(index, line)| (if index == 0 { "lines" } else { "" }, text(line)));
    [("accounts", accounts)].into_iter().chain(lines).collect()
}
