//! The addresses that `ban`, `unban` and `allow` act on, and sending them in batches.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::{Value, json};

use super::Error;
use super::client::{Client, items, text};
use crate::address::Network;
use crate::config::read_addresses;

/// Keeps a request well under the API's limit on bodies.
const BATCH: usize = 10_000;

#[derive(clap::Args)]
pub struct Targets {
    /// Addresses or CIDR ranges; - reads them from standard input
    #[arg(value_name = "ADDRESS")]
    addresses: Vec<String>,
    /// Read addresses from a file, one a line; # starts a comment
    #[arg(short, long)]
    file: Vec<PathBuf>,
    /// Why, for the audit log and for `why`
    #[arg(short, long, value_name = "TEXT")]
    reason: Option<String>,
    /// Print the results as JSON
    #[arg(long)]
    pub json: bool,
}

impl Targets {
    /// All are read before any is sent, so a bad one changes nothing.
    fn read(&self) -> Result<Vec<Network>, Error> {
        if self.addresses.is_empty() && self.file.is_empty() {
            return Err(Error::Usage("give an address, --file FILE, or - for standard input".into()));
        }
        let standard_input = || read_addresses(io::stdin().lock(), "standard input");
        let mut networks = Vec::new();
        for address in &self.addresses {
            networks.extend(if address == "-" { standard_input()? } else { vec![address.parse::<Network>()?] });
        }
        for path in &self.file {
            let name = path.display().to_string();
            let open = || File::open(path).map_err(|error| format!("{name}: {error}"));
            networks.extend(if name == "-" { standard_input()? } else { read_addresses(open()?, &name)? });
        }
        Ok(networks)
    }

    /// Sends `body` with the addresses and the reason added, and prints a result for each address.
    pub fn send(
        &self,
        client: &Client,
        method: &str,
        route: &str,
        mut body: Value,
        out: &mut dyn Write,
    ) -> Result<(), Error> {
        body["reason"] = json!(self.reason);
        let networks = self.read()?;
        let (mut results, mut printed) = (Vec::new(), Ok(()));
        for batch in networks.chunks(BATCH) {
            body["ip_addresses"] = json!(batch);
            let reply = client.call(method, route, &body)?;
            let batch = if batch.len() == 1 { std::slice::from_ref(&reply) } else { items(&reply["results"]) };
            if self.json {
                results.extend_from_slice(batch);
            } else {
                // A reader that has gone must not stop the remaining batches.
                printed = printed
                    .and_then(|()| batch.iter().try_for_each(|result| writeln!(out, "{}", text(&result["message"]))));
            }
        }
        match results.as_slice() {
            _ if networks.is_empty() && !self.json => writeln!(out, "The input holds no address; nothing changed.")?,
            _ if !self.json => {}
            [only] => writeln!(out, "{only}")?,
            all => writeln!(out, "{}", json!({"success": true, "count": all.len(), "results": all}))?,
        }
        Ok(printed?)
    }
}
