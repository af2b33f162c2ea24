//! The `database` section.

use std::time::Duration;

use super::section::Section;
use crate::store::{DatabaseSettings, Driver, check_dsn};
use crate::text::{Quoted, Secret};

const DEFAULT_DSN: &str = "./fail2ban.db";
const NODE_NAME_LIMIT: usize = 64;
const DRIVERS: [(&str, Driver); 6] = [
    ("sqlite3", Driver::Sqlite),
    ("sqlite", Driver::Sqlite),
    ("postgres", Driver::Postgres),
    ("postgresql", Driver::Postgres),
    ("mysql", Driver::Mysql),
    ("mariadb", Driver::Mysql),
];

pub fn read(section: &Section) -> Option<DatabaseSettings> {
    let enabled = section.enabled(false);
    let driver = section.choice("driver", &DRIVERS).or((!section.has("driver")).then_some(Driver::Sqlite));
    let dsn = section.secret("dsn", "dsn_file");
    if driver == Some(Driver::Sqlite) {
        section.declassify();
    }
    if let Some(driver) = driver.filter(|_| enabled) {
        check(section, driver, dsn.as_ref());
    }
    let share_bans = section.flag("share_bans", false);
    if share_bans && !section.has("enabled") {
        section.warn("share_bans", "is true, but the database is off; set database.enabled to true");
    }
    let node_name = section.parse("node_name", node_name).or_else(host_name);
    if share_bans && node_name.is_none() {
        section.require("node_name", "the host name cannot be read, so give this node a name of its own");
    }
    enabled.then_some(DatabaseSettings {
        driver: driver.unwrap_or(Driver::Sqlite),
        dsn: dsn.unwrap_or_else(|| Secret::new(DEFAULT_DSN)),
        refresh_interval: section.duration("refresh_interval", Duration::from_secs(300)),
        max_retries: section.number("max_retries", 3, 0..=1000),
        retry_delay: section.duration("retry_delay", Duration::from_secs(5)),
        share_bans,
        node_name: node_name.unwrap_or_else(|| "localhost".to_owned()),
    })
}

fn check(section: &Section, driver: Driver, dsn: Option<&Secret>) {
    if let Some(feature) = driver.missing_feature() {
        let fix = format!("install the package, or build with --features {feature}");
        section.problem(
            "driver",
            format!("{} needs the `{feature}` feature, which this build lacks; {fix}", driver.name()),
        );
    } else if let Some(dsn) = dsn {
        section.checked(if section.has("dsn") { "dsn" } else { "dsn_file" }, check_dsn(driver, dsn.expose()));
    } else if driver != Driver::Sqlite && !section.has("dsn_file") {
        section.require("dsn", "say where the server is, or name a file that does with dsn_file");
    }
}

fn node_name(text: &str) -> Result<String, String> {
    if !(1..=NODE_NAME_LIMIT).contains(&text.len()) || text.contains(char::is_control) {
        return Err(format!("{} is not a node name; use one line of at most {NODE_NAME_LIMIT} bytes", Quoted(text)));
    }
    Ok(text.to_owned())
}

/// A sandbox may hide `/proc/sys`.
fn host_name() -> Option<String> {
    let name_in = |path| node_name(std::fs::read_to_string(path).ok()?.trim()).ok();
    ["/proc/sys/kernel/hostname", "/etc/hostname"].into_iter().find_map(name_in)
}
