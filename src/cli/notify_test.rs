//! `notify-test`: sends a sample through every enabled channel and prints how each fared.

use std::io::Write;

use serde_json::json;

use super::Error;
use crate::config::Config;
use crate::notify::send_sample;
use crate::time::Timestamp;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print the results as JSON
    #[arg(long)]
    pub json: bool,
}

pub fn run(config: &Config, args: &Args, out: &mut dyn Write) -> Result<(), Error> {
    let channels = &config.notifications.channels;
    if channels.is_empty() {
        let fix = "set enabled: true under notifications.telegram, discord, email or webhook";
        return Err(Error::Failed(format!("no notification channel is enabled; {fix}")));
    }
    // Side by side, so that the wait is one timeout and not one for each dead channel.
    let results: Vec<_> = std::thread::scope(|scope| {
        let sending: Vec<_> = channels
            .iter()
            .map(|channel| (channel.name(), scope.spawn(|| send_sample(channel, Timestamp::now()))))
            .collect();
        sending
            .into_iter()
            .map(|(name, thread)| (name, thread.join().unwrap_or_else(|_| Err("crashed".into()))))
            .collect()
    });
    let success = results.iter().all(|(_, result)| result.is_ok());
    if args.json {
        let channels: Vec<_> = results
            .iter()
            .map(|(name, result)| json!({"channel": name, "success": result.is_ok(), "error": result.as_ref().err()}))
            .collect();
        writeln!(out, "{}", json!({"success": success, "channels": channels}))?;
    } else {
        for (name, result) in &results {
            match result {
                Ok(()) => writeln!(out, "{name}: ok")?,
                Err(error) => writeln!(out, "{name}: failed: {error}")?,
            }
        }
    }
    if success { Ok(()) } else { Err(Error::Reported) }
}
