//! `list`: prints the temporary bans or one of the permanent lists, as the daemon sends them.

use std::io::{self, BufRead, Write};

use serde_json::Value;

use super::client::{Client, broken, text};
use super::{Error, table};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Which {
    /// Temporary bans
    Bans,
    /// Permanent bans
    Blacklist,
    /// Addresses that are never refused
    Whitelist,
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(default_value = "bans")]
    which: Which,
    /// Only entries that overlap this address or range, or that hold this text
    #[arg(short, long, value_name = "TEXT")]
    search: Option<String>,
    /// Print at most this many
    #[arg(short = 'n', long, value_name = "COUNT")]
    limit: Option<usize>,
    /// Print the API's reply
    #[arg(long)]
    json: bool,
}

const BAN_COLUMNS: [(&str, &str); 6] = [
    ("ADDRESS", "ip_address"),
    ("REMAINING", "duration_remaining"),
    ("EXPIRES", "expires_at"),
    ("STEP", "step"),
    ("PATTERN", "pattern"),
    ("NODE", "node"),
];
const ENTRY_COLUMNS: [(&str, &str); 4] =
    [("ADDRESS", "ip_address"), ("ADDED", "created_at"), ("BY", "created_by"), ("REASON", "reason")];

pub fn run(client: &Client, args: &Args, out: &mut dyn Write) -> Result<(), Error> {
    let (route, columns, nothing) = match args.which {
        Which::Bans => ("temp-bans", &BAN_COLUMNS[..], "No temporary bans."),
        Which::Blacklist => ("blacklist", &ENTRY_COLUMNS[..], "Nothing on the blacklist."),
        Which::Whitelist => ("whitelist", &ENTRY_COLUMNS[..], "Nothing on the whitelist."),
    };
    let search: String =
        args.search.iter().flat_map(|search| search.bytes()).map(|byte| format!("%{byte:02X}")).collect();
    let target = format!("/api/{route}?search={search}&limit={}", args.limit.unwrap_or(usize::MAX));
    // The API writes one item a line, between a line that opens the list and one that closes it.
    let mut last = String::new();
    let lines = client.open("GET", &target, &Value::Null)?.lines().map_while(Result::ok);
    let mut lines = lines.inspect(|line| last.clone_from(line));
    if args.json {
        lines.try_for_each(|line| writeln!(out, "{line}"))?;
    } else {
        print_items(
            out,
            lines.filter_map(|line| serde_json::from_str(line.trim_end_matches(',')).ok()),
            columns,
            nothing,
        )?;
    }
    if last.starts_with(']') && last.ends_with('}') { Ok(()) } else { Err(broken("the list is incomplete")) }
}

fn print_items(
    out: &mut dyn Write,
    items: impl Iterator<Item = Value>,
    columns: &[(&str, &str)],
    nothing: &str,
) -> io::Result<()> {
    let mut items = items.peekable();
    if items.peek().is_none() {
        return writeln!(out, "{nothing}");
    }
    let header = columns.iter().map(|(title, _)| title.to_string()).collect();
    let row = |item: Value| {
        let dry_run = (item["enforced"] == false).then(|| "(dry run)".to_owned());
        columns.iter().map(|(_, field)| text(&item[field])).chain(dry_run).collect()
    };
    table::print(out, [header].into_iter().chain(items.map(row)))
}
