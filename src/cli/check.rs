//! `check`: loads the configuration as the daemon would, and says what is wrong with it.

use std::io::Write;
use std::path::Path;

use serde_json::json;

use super::Error;
use crate::config::{self, Config};

#[derive(clap::Args)]
pub struct Args {
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(path: Option<&Path>, args: &Args, out: &mut dyn Write) -> Result<(), Error> {
    let name = config::locate(path).map_or("the built-in configuration".into(), |path| path.display().to_string());
    let config = match Config::load(path) {
        Ok(config) => config,
        Err(errors) if args.json => {
            writeln!(out, "{}", json!({"success": false, "errors": errors}))?;
            return Err(Error::Reported);
        }
        Err(errors) => return Err(format!("{name} has errors:\n{errors}").into()),
    };
    let patterns = config.detect.patterns.specs();
    let examples: usize = patterns.iter().map(|pattern| pattern.examples.len()).sum();
    let (patterns, allowlist, denylist) =
        (patterns.len(), config.allowlist.networks.len(), config.denylist.networks.len());
    if args.json {
        let report = json!({
            "success": true, "path": config.path, "warnings": config.warnings,
            "patterns": patterns, "examples": examples, "allowlist": allowlist, "denylist": denylist,
        });
        return Ok(writeln!(out, "{report}")?);
    }
    for warning in &config.warnings {
        writeln!(out, "warning: {warning}")?;
    }
    Ok(writeln!(
        out,
        "{name} is valid (patterns: {patterns}, examples matched: {examples}, allowlist: {allowlist}, denylist: {denylist})"
    )?)
}
