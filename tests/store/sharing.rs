//! Scenarios for nodes that share their bans.

use fail2ban_proxy::ban::List::{Blacklist, Whitelist};
use fail2ban_proxy::ban::Origin::{Failures, Manual};
use fail2ban_proxy::ban::SharedFailure;
use fail2ban_proxy::store::{Change, Settings};
use fail2ban_proxy::time::Timestamp;

use crate::backend::Backend;
use crate::node::*;

const NAMES: [&str; 3] = ["a", "b", "c"];

fn fleet(backend: &Backend) -> [Node; 3] {
    let mut nodes = NAMES.map(|name| Node::start(backend.sharing(name)));
    all_until(&mut nodes, |nodes| nodes.iter().all(Node::is_settled));
    nodes
}

#[track_caller]
fn until_banned(nodes: &mut [Node], expected: &[&str]) {
    all_until(nodes, |nodes| nodes.iter().all(|node| node.is_settled() && node.banned() == expected));
}

/// Changes of nodes that cannot hear each other are ordered by the clock alone.
fn next_millisecond() {
    std::thread::sleep(std::time::Duration::from_millis(2));
}

fn cut_off(backend: &Backend, node: &mut Node, name: &str) {
    node.store.reconfigure(backend.cut_off(backend.sharing(name)));
    node.until(|node| node.status().database.failure_count > 0);
}

pub fn bans_lifts_and_lists_reach_every_node(backend: &Backend) {
    let mut nodes = fleet(backend);
    let made = ban("2001:db8::/64", Failures, 600, "a");
    nodes[0].change(banning(&made));
    nodes[1].change(listing(Whitelist, "10.0.0.1"));
    until_banned(&mut nodes, &["2001:db8::/64"]);
    all_until(&mut nodes, |nodes| nodes.iter().all(|node| node.listed() == ["whitelist 10.0.0.1"]));
    let stored = nodes[2].history("2001:db8::1").remove(0);
    assert_eq!((&stored.ban, &stored.cause), (&made, &cause()));
    assert_eq!(nodes.each_ref().map(|node| node.memory.announced.len()), [1, 0, 0]);

    nodes[1].change(lifting("2001:db8::/64"));
    nodes[2].change(Change::ListRemove(Whitelist, network("10.0.0.1")));
    until_banned(&mut nodes, &[]);
    all_until(&mut nodes, |nodes| nodes.iter().all(|node| node.listed().is_empty()));
    assert_eq!(nodes[0].history("2001:db8::1")[0].lifted.as_ref().unwrap().by, "admin");
}

pub fn a_late_node_gets_everything_and_brings_its_own(backend: &Backend) {
    let mut early = Node::start(backend.sharing("early"));
    for number in 0..5000 {
        let ban = ban(&format!("10.0.{}.{}", number / 256, number % 256), Failures, 600, "early");
        early.store.record(banning(&ban));
        early.memory.bans.insert(ban.network, ban);
    }
    early.until(|node| node.memory.announced.len() == 5000);
    early.change(lifting("10.0.0.7"));
    early.until(Node::is_settled);

    let mut late = Node::start(Settings::default());
    late.change(banning(&ban("192.0.2.1", Manual, 600, "")));
    late.store.reconfigure(backend.sharing("late"));
    let mut nodes = [early, late];
    all_until(&mut nodes, |nodes| nodes[0].memory.bans.len() == 5000 && nodes[0].banned() == nodes[1].banned());
    assert_eq!(&*nodes[0].memory.bans[&network("192.0.2.1")].node, "late");
    assert!(nodes[1].memory.announced.is_empty());
    assert_eq!(nodes[1].history("10.0.0.7")[0].cause, cause());
}

pub fn a_race_is_announced_once(backend: &Backend) {
    let mut nodes = fleet(backend);
    for number in 0..20 {
        for (node, name) in nodes.iter_mut().zip(NAMES) {
            node.change(banning(&ban(&format!("192.0.2.{number}"), Failures, 600, name)));
        }
    }
    all_until(&mut nodes, |nodes| {
        nodes.iter().all(|node| node.is_settled() && node.memory.bans == nodes[0].memory.bans)
    });
    let mut announced: Vec<_> = nodes.iter().flat_map(|node| &node.memory.announced).collect();
    announced.sort_by_key(|ban| ban.network);
    assert_eq!(announced, nodes[0].memory.bans.values().collect::<Vec<_>>());
}

pub fn a_late_node_does_not_undo_a_lift(backend: &Backend) {
    let [mut a, b, mut late] = fleet(backend);
    cut_off(backend, &mut late, "c");
    for text in ["192.0.2.1", "192.0.2.2", "192.0.2.3"] {
        late.change(banning(&ban(text, Manual, 9000, "c")));
    }
    late.change(listing(Blacklist, "192.0.2.4"));
    late.until(|node| node.memory.announced.len() == 3);
    let directory = late.stop();
    next_millisecond();

    a.change(banning(&ban("192.0.2.1", Failures, 600, "a")));
    a.change(lifting("192.0.2.1"));
    a.change(lifting("192.0.2.2"));
    a.change(listing(Blacklist, "192.0.2.4"));
    a.change(Change::ListRemove(Blacklist, network("192.0.2.4")));
    a.until(Node::is_settled);

    let mut nodes = [a, b, Node::start_in(directory, backend.sharing("c"))];
    until_banned(&mut nodes, &["192.0.2.3"]);
    all_until(&mut nodes, |nodes| nodes.iter().all(|node| node.listed().is_empty()));
}

pub fn a_purge_ends_only_what_came_before(backend: &Backend) {
    let [mut a, mut b, mut late] = fleet(backend);
    cut_off(backend, &mut late, "c");
    late.change(banning(&ban("192.0.2.1", Failures, 600, "c")));
    b.change(banning(&ban("192.0.2.2", Failures, 600, "b")));
    a.until(|node| node.banned() == ["192.0.2.2"]);
    a.change(purging());
    a.change(banning(&ban("192.0.2.3", Failures, 600, "a")));
    b.until(|node| node.banned() == ["192.0.2.3"]);
    next_millisecond();
    late.change(banning(&ban("192.0.2.4", Failures, 600, "c")));
    late.store.reconfigure(backend.sharing("c"));
    let mut nodes = [a, b, late, Node::start(backend.sharing("new"))];
    until_banned(&mut nodes, &["192.0.2.3", "192.0.2.4"]);
}

pub fn failures_reach_the_others_once(backend: &Backend) {
    let mut nodes = fleet(backend);
    let failure =
        |text, count| SharedFailure { network: network(text), at: Timestamp::now(), count, pattern: "p".into() };
    let answered = failure("192.0.2.9", 4);
    nodes[1].change(banning(&ban("192.0.2.9", Failures, 600, "b")));
    nodes[1].change(lifting("192.0.2.9"));
    all_until(&mut nodes, |nodes| nodes[2].history("192.0.2.9").iter().any(|stored| stored.lifted.is_some()));

    let sent = [failure("192.0.2.1", 2), failure("2001:db8::/64", 1)];
    for failure in [&answered, &sent[0], &sent[1]] {
        nodes[0].store.record(Change::Failure(failure.clone()));
        all_until(&mut nodes, |nodes| nodes[0].is_settled());
    }
    all_until(&mut nodes, |nodes| nodes[1..].iter().all(|node| node.memory.failures.len() >= 2));
    assert_eq!(nodes.each_ref().map(|node| &node.memory.failures[..]), [&[], &sent[..], &sent[..]]);
}

pub fn a_database_that_lost_changes_gets_them_back(backend: &Backend) {
    let mut nodes = fleet(backend);
    nodes[0].change(banning(&ban("192.0.2.1", Manual, 600, "a")));
    nodes[0].change(listing(Whitelist, "10.0.0.1"));
    until_banned(&mut nodes, &["192.0.2.1"]);
    let directories = nodes.map(Node::stop);
    for statement in ["DELETE FROM shared_bans", "DELETE FROM whitelist", "UPDATE shared_head SET ban_seq = 0"] {
        backend.sql(statement);
    }
    let mut nodes = Vec::from(directories.map(|directory| Node::start_in(directory, backend.sharing("old"))));
    nodes.push(Node::start(backend.sharing("new")));
    until_banned(&mut nodes, &["192.0.2.1"]);
    all_until(&mut nodes, |nodes| nodes.iter().all(|node| node.listed() == ["whitelist 10.0.0.1"]));
}

pub fn sharing_goes_on_after_its_tables_are_dropped(backend: &Backend) {
    let mut nodes = fleet(backend);
    let mut banned = Vec::new();
    for (table, text) in [("shared_failures", "192.0.2.1"), ("shared_head", "192.0.2.2"), ("shared_bans", "192.0.2.3")]
    {
        backend.sql(&format!("DROP TABLE {table}"));
        nodes[0].change(banning(&ban(text, Manual, 600, "a")));
        banned.push(text);
        until_banned(&mut nodes, &banned);
    }
    until_banned(&mut [Node::start(backend.sharing("new"))], &banned);
}

pub fn old_rows_are_pruned(backend: &Backend) {
    let mut node = Node::start(backend.sharing("a"));
    for text in ["192.0.2.1", "192.0.2.2", "192.0.2.3"] {
        node.change(banning(&ban(text, Failures, 600, "a")));
    }
    node.until(Node::is_settled);
    backend.sql("UPDATE shared_bans SET changed_at = 1");
    backend.sql("UPDATE shared_bans SET expires_at = 2 WHERE network = '192.0.2.1'");
    backend.sql("UPDATE shared_bans SET lifted_at = 1 WHERE network = '192.0.2.2'");
    backend.sql("INSERT INTO shared_failures VALUES (-1, 'x', 1, '[]')");
    node.restart(backend.sharing("a")).until(|node| node.status().operations.prune.success > 0);
    assert_eq!(backend.sql("SELECT network FROM shared_bans ORDER BY network"), ["192.0.2.2", "192.0.2.3"]);
    assert!(backend.sql("SELECT seq FROM shared_failures").is_empty());
}

pub fn random_changes_and_outages_end_in_agreement(backend: &Backend) {
    let mut random = fastrand::Rng::with_seed(11);
    let mut nodes = fleet(backend);
    for _ in 0..600 {
        let which = random.usize(..3);
        let (node, name, text) = (&mut nodes[which], NAMES[which], &format!("192.0.2.{}", random.u8(..40)));
        match random.u8(..100) {
            0 => node.change(purging()),
            1..4 => node.store.reconfigure(backend.cut_off(backend.sharing(name))),
            4..12 => node.store.reconfigure(backend.sharing(name)),
            12..40 => node.change(banning(&ban(text, Failures, 300 * random.u64(1..3), name))),
            40..55 => node.change(banning(&ban(text, Manual, random.u64(300..900), name))),
            55..75 => node.change(lifting(text)),
            75..83 => node.change(listing(Blacklist, text)),
            83..90 => node.change(Change::ListRemove(Blacklist, network(text))),
            _ => node.take_updates(),
        }
    }
    for (node, name) in nodes.iter().zip(NAMES) {
        node.store.reconfigure(backend.sharing(name));
    }
    let agree =
        |one: &Node, other: &Node| one.memory.bans == other.memory.bans && one.memory.lists == other.memory.lists;
    let mut nodes = Vec::from(nodes);
    nodes.push(Node::start(backend.sharing("new")));
    all_until(&mut nodes, |nodes| nodes.iter().all(|node| node.is_settled() && agree(node, &nodes[0])));
    let witness = nodes.pop().unwrap();
    assert!(!witness.banned().is_empty() && !witness.listed().is_empty());
    assert!(
        nodes.into_iter().all(|node| agree(&node.restart(Settings::default()), &witness)),
        "disk and memory differ"
    );
}
