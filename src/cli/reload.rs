//! `reload`: as SIGHUP, but it waits for the result.

use std::io::Write;

use serde_json::Value;

use super::Error;
use super::client::{Client, items, text};

#[derive(clap::Args)]
pub struct Args {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(client: &Client, args: &Args, out: &mut dyn Write) -> Result<(), Error> {
    let reply = client.call("POST", "/api/reload", &Value::Null)?;
    if args.json {
        return Ok(writeln!(out, "{reply}")?);
    }
    for warning in items(&reply["warnings"]) {
        writeln!(out, "warning: {}", text(warning))?;
    }
    Ok(writeln!(out, "{}", text(&reply["message"]))?)
}
