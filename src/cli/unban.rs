//! `unban`: lifts the bans of some addresses, or all temporary ones.

use std::io::Write;

use serde_json::{Value, json};

use super::Error;
use super::client::{Client, text};
use super::targets::Targets;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    targets: Targets,
    /// Lift every temporary ban; the blacklist stays
    #[arg(long, conflicts_with_all = ["addresses", "file", "reason"])]
    all: bool,
}

pub fn run(client: &Client, args: &Args, out: &mut dyn Write) -> Result<(), Error> {
    if !args.all {
        return args.targets.send(client, "POST", "/api/unban", json!({}), out);
    }
    let reply = client.call("POST", "/api/purge-bans", &Value::Null)?;
    Ok(writeln!(out, "{}", text(if args.targets.json { &reply } else { &reply["message"] }))?)
}
