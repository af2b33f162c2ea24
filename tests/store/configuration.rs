//! Scenarios for the configuration database: its tables, polling, fallback and lists.

use fail2ban_proxy::ban::List::{Blacklist, Whitelist};
use fail2ban_proxy::ban::Terms;
use fail2ban_proxy::detect::PatternSpec;
use fail2ban_proxy::store::Source::{Database, DatabaseCached, File};
use fail2ban_proxy::store::{Change, Settings, Source};
use fail2ban_proxy::time::Timestamp;

use crate::backend::Backend;
use crate::node::*;

fn connected(settings: Settings) -> Node {
    let mut node = Node::start(settings);
    node.until(Node::is_settled);
    node
}

fn max_attempts(node: &Node) -> Option<u32> {
    Some(node.memory.overrides.as_ref()?.terms?.max_attempts)
}

fn patterns(node: &Node) -> Vec<String> {
    let set = node.memory.overrides.as_ref().and_then(|overrides| overrides.patterns.as_ref());
    set.iter().flat_map(|set| set.specs()).map(|spec| format!("{} {}", spec.name, spec.regex)).collect()
}

fn sources(node: &Node) -> [Source; 2] {
    let source = node.status().source;
    [source.patterns_source, source.ban_config_source]
}

fn with_patterns(settings: Settings, names: &[&str]) -> Settings {
    let spec = |name: &&str| PatternSpec {
        name: name.to_string(),
        regex: "file <IP>".into(),
        ip_group: None,
        severity: 1,
        description: String::new(),
        weight: 1,
        ignore_regex: Vec::new(),
        examples: Vec::new(),
    };
    Settings { file_patterns: names.iter().map(spec).collect(), ..settings }
}

fn enabled(backend: &Backend, table: &str) -> Vec<String> {
    backend.sql(&format!("SELECT ip_address FROM {table} WHERE enabled ORDER BY ip_address"))
}

pub fn a_new_database_is_filled_from_the_file(backend: &Backend) {
    let file_terms = Terms { max_attempts: 7, escalation_factor: 1.1, ..Terms::default() };
    let mut node = connected(Settings { file_terms, ..backend.settings() });
    assert_eq!(node.memory.overrides.as_ref().unwrap().terms, Some(file_terms));
    assert_eq!(backend.sql("SELECT name, initial_ban_time_seconds, max_attempts FROM ban_config"), ["default|300|7"]);
    assert_eq!(sources(&node), [Database, Database]);

    backend.sql("UPDATE ban_config SET max_attempts=3, initial_ban_time_seconds=600 WHERE name='default'");
    node.until(|node| max_attempts(node) == Some(3));
    backend.sql("DELETE FROM ban_config");
    node.until(|node| max_attempts(node).is_none());
    let mut node = node.restart(backend.settings());
    node.until(|node| sources(node) == [Database, File]);
    node.store.reconfigure(Settings::default());
    node.until(|node| node.memory.overrides.is_none() && sources(node) == [File, File]);
    assert!(!node.status().database.enabled);
}

pub fn nodes_that_start_at_once_all_succeed(backend: &Backend) {
    let nodes: Vec<_> = std::thread::scope(|scope| {
        let starts: Vec<_> = (0..6).map(|_| scope.spawn(|| connected(backend.sharing("mx")))).collect();
        starts.into_iter().map(|start| start.join().unwrap()).collect()
    });
    assert_eq!(nodes.iter().map(|node| node.status().operations.connect.failure).sum::<u64>(), 0);
    assert_eq!(backend.sql("SELECT name FROM ban_config"), ["default"]);
}

pub fn patterns_merge_by_name(backend: &Backend) {
    let mut node = connected(with_patterns(backend.settings(), &["kept", "replaced", "masked"]));
    backend.sql(
        "INSERT INTO patterns (name, regex, enabled) VALUES
         ('added', '(a|b) <IP>', TRUE), ('replaced', 'row ([0-9.]+)', TRUE), ('masked', '(', FALSE)",
    );
    node.until(|node| patterns(node) == ["kept file <IP>", "replaced row ([0-9.]+)", "added (a|b) <IP>"]);
    node.store.reconfigure(with_patterns(backend.cut_off(backend.settings()), &["other"]));
    node.until(|node| patterns(node) == ["other file <IP>", "added (a|b) <IP>", "replaced row ([0-9.]+)"]);
}

pub fn a_bad_row_rejects_the_whole_update(backend: &Backend) {
    let mut node = connected(backend.settings());
    backend.sql("INSERT INTO patterns (name, regex) VALUES ('good', 'x <IP>'), ('broken', '([0-9')");
    backend.sql("UPDATE ban_config SET max_attempts = 2");
    backend.sql("INSERT INTO whitelist (ip_address) VALUES ('10.0.0.1')");
    node.reloaded();
    assert_eq!((max_attempts(&node), patterns(&node).len()), (Some(5), 0));
    assert!(node.listed().is_empty());
    let status = node.status().database;
    assert!(status.connected && status.failure_count > 0 && status.last_error.contains("\"broken\""), "{status:?}");
    assert_eq!(sources(&node), [DatabaseCached, DatabaseCached]);

    backend.sql("UPDATE ban_config SET time_window_seconds = 0");
    backend.sql("DELETE FROM patterns WHERE name = 'broken'");
    node.reloaded();
    assert!(node.status().database.last_error.starts_with("ban_config row \"default\": time_window_seconds"));
    assert_eq!(patterns(&node).len(), 0);

    backend.sql("UPDATE ban_config SET time_window_seconds = 60");
    node.until(|node| sources(node) == [Database, Database]);
    node.until(|node| node.listed() == ["whitelist 10.0.0.1"]);
    assert_eq!((max_attempts(&node), patterns(&node).len()), (Some(2), 1));
    assert_eq!((node.status().database.failure_count, node.status().database.last_error), (0, String::new()));
}

pub fn a_mistyped_list_row_changes_nothing(backend: &Backend) {
    let polling = |name| {
        let mut settings = backend.sharing(name);
        settings.database.as_mut().unwrap().refresh_interval = backend.settings().database.unwrap().refresh_interval;
        connected(settings)
    };
    let mut nodes = ["a", "b"].map(polling);
    nodes[0].change(listing(Whitelist, "10.0.0.1"));
    nodes[0].change(listing(Blacklist, "192.0.2.1"));
    all_until(&mut nodes, |nodes| nodes[1].listed() == ["blacklist 192.0.2.1", "whitelist 10.0.0.1"]);
    backend.sql("UPDATE whitelist SET ip_address = '10.0.0.1x'");
    backend.sql("INSERT INTO blacklist (ip_address) VALUES ('192.0.2.2')");
    backend.sql("UPDATE ban_config SET max_attempts = 2");
    nodes[0].change(Change::ListRemove(Blacklist, network("192.0.2.1")));
    nodes[0].change(listing(Blacklist, "192.0.2.3"));
    for node in &mut nodes {
        node.reloaded();
        node.until(|node| node.listed() == ["blacklist 192.0.2.3", "whitelist 10.0.0.1"]);
        assert_eq!((max_attempts(node), sources(node)), (Some(5), [DatabaseCached, DatabaseCached]));
        assert!(node.status().database.last_error.starts_with("whitelist row 1: ip_address: \"10.0.0.1x\""));
    }
    let mut late = polling("c");
    late.until(|node| node.listed() == ["blacklist 192.0.2.2", "blacklist 192.0.2.3"]);

    backend.sql("DELETE FROM whitelist");
    nodes[1].until(|node| node.listed() == late.listed() && max_attempts(node) == Some(2));
}

pub fn a_decimal_escalation_factor_is_read(backend: &Backend) {
    backend.sql(
        "CREATE TABLE ban_config (id INTEGER, name TEXT, enabled BOOLEAN, escalation_factor DECIMAL(4, 2),
         initial_ban_time_seconds INTEGER, max_ban_time_seconds INTEGER, max_attempts INTEGER,
         time_window_seconds INTEGER, cleanup_interval_seconds INTEGER, max_memory_ttl_seconds INTEGER)",
    );
    backend.sql("INSERT INTO ban_config VALUES (1, 'mine', TRUE, 1.25, 300, 900, 3, 600, 60, 3600)");
    let node = connected(backend.settings());
    assert_eq!(node.memory.overrides.as_ref().unwrap().terms.unwrap().escalation_factor, 1.25);
}

pub fn the_cache_outlasts_an_outage_and_a_restart(backend: &Backend) {
    let dead = || backend.cut_off(backend.settings());
    let mut node = Node::start(dead());
    assert_eq!((sources(&node), node.status().database.has_cached_config), ([File, File], false));
    node.store.reconfigure(backend.settings());
    node.until(Node::is_settled);
    backend.sql("INSERT INTO patterns (name, regex) VALUES ('cached', 'x <IP>')");
    backend.sql("INSERT INTO blacklist (ip_address) VALUES ('192.0.2.0/24')");
    node.reloaded();

    let mut node = node.restart(dead());
    assert_eq!((patterns(&node), node.listed()), (vec!["cached x <IP>".into()], vec!["blacklist 192.0.2.0/24"]));
    node.until(|node| node.status().database.failure_count >= 3);
    let status = node.status().database;
    assert!(!status.connected && status.has_cached_config && status.last_successful_load.is_some(), "{status:?}");
    assert!(!status.last_error.is_empty() && !status.last_error.contains("hunter2"), "{status:?}");
    assert_eq!(sources(&node), [DatabaseCached, DatabaseCached]);
}

pub fn lists_go_both_ways(backend: &Backend) {
    let mut node = connected(backend.settings());
    backend.sql("INSERT INTO blacklist (ip_address, reason) VALUES ('192.168.1.100', 'Brute force attack')");
    node.until(|node| node.listed() == ["blacklist 192.168.1.100"]);
    let entry = &node.memory.lists["blacklist 192.168.1.100"];
    assert_eq!((&*entry.reason, &*entry.created_by), ("Brute force attack", "system"));
    assert!((entry.created_at.seconds() - Timestamp::now().seconds()).abs() < 60, "{entry:?}");
    backend.sql("UPDATE blacklist SET enabled = FALSE WHERE ip_address = '192.168.1.100'");
    node.until(|node| node.listed().is_empty());

    node.change(listing(Blacklist, "192.168.1.100"));
    node.change(listing(Whitelist, "2001:db8::/48"));
    assert_eq!([enabled(backend, "blacklist"), enabled(backend, "whitelist")], [["192.168.1.100"], ["2001:db8::/48"]]);
    assert_eq!(connected(backend.settings()).memory.lists, node.memory.lists);
    node.change(Change::ListRemove(Whitelist, network("2001:db8::/48")));
    assert!(enabled(backend, "whitelist").is_empty());
}

pub fn rows_written_by_hand_can_be_removed(backend: &Backend) {
    let mut node = connected(backend.settings());
    backend.sql("INSERT INTO whitelist (ip_address) VALUES ('10.0.0.1/32'), ('10.0.0.1'), ('10.1.2.3/16')");
    node.until(|node| node.listed() == ["whitelist 10.0.0.1", "whitelist 10.1.0.0/16"]);
    node.change(Change::ListRemove(Whitelist, network("10.0.0.1")));
    node.change(Change::ListRemove(Whitelist, network("10.1.0.0/16")));
    node.reloaded();
    assert!(node.listed().is_empty());
    assert!(enabled(backend, "whitelist").is_empty());
}

pub fn list_changes_wait_out_an_outage(backend: &Backend) {
    let mut node = connected(backend.settings());
    node.change(listing(Blacklist, "192.0.2.1"));
    let mut node = node.restart(backend.cut_off(backend.settings()));
    node.change(Change::ListRemove(Blacklist, network("192.0.2.1")));
    node.change(listing(Blacklist, "192.0.2.2"));
    assert_eq!(node.status().database.pending_changes, 2);
    let mut node = node.restart(Settings::default());
    node.change(listing(Blacklist, "192.0.2.3"));

    let mut node = node.restart(backend.settings());
    node.reloaded();
    assert_eq!(node.listed(), ["blacklist 192.0.2.2", "blacklist 192.0.2.3"]);
    assert_eq!(enabled(backend, "blacklist"), ["192.0.2.2", "192.0.2.3"]);
}

pub fn lists_survive_a_new_or_emptied_database(backend: &Backend) {
    drop(connected(backend.settings()));
    backend.sql("INSERT INTO whitelist (ip_address, enabled) VALUES ('10.0.0.2', FALSE), ('10.0.0.3', TRUE)");
    backend.sql("INSERT INTO patterns (name, regex) VALUES ('mine', 'x <IP>')");
    let mut node = Node::start(Settings::default());
    node.change(listing(Whitelist, "10.0.0.1"));
    node.change(listing(Whitelist, "10.0.0.2"));
    node.store.reconfigure(backend.settings());
    node.until(|node| node.listed() == ["whitelist 10.0.0.1", "whitelist 10.0.0.3"] && node.is_settled());
    assert_eq!(enabled(backend, "whitelist"), ["10.0.0.1", "10.0.0.3"]);

    backend.sql("DROP TABLE whitelist");
    backend.sql("DROP TABLE patterns");
    node.reloaded();
    node.reloaded();
    assert_eq!(node.listed(), ["whitelist 10.0.0.1", "whitelist 10.0.0.3"]);
    assert_eq!(enabled(backend, "whitelist"), ["10.0.0.1", "10.0.0.3"]);
    assert_eq!(patterns(&node), ["mine x <IP>"]);
}

pub fn a_newer_database_is_left_alone(backend: &Backend) {
    let mut node = connected(backend.settings());
    backend.sql("UPDATE fail2ban_schema SET version = 2");
    node.until(|node| node.status().database.last_error.contains("version 2"));
    node.change(listing(Whitelist, "10.0.0.1"));
    node.reloaded();
    assert!(enabled(backend, "whitelist").is_empty());
}
