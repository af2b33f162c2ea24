//! `GET /api/why`: joins what the engine knows now with the causes that the store has kept.

use serde_json::{Value, json};

use super::command::Command;
use super::listing::TempBan;
use super::reply::{Problem, Reply};
use super::request::Request;
use super::routes::Context;
use crate::address::Network;
use crate::ban::{Ban, Cause, Explanation, ListEntry, Standing, Verdict};
use crate::store::StoredBan;
use crate::time::{Span, Timestamp};

pub fn why(request: &Request, context: &Context) -> Result<Reply, Problem> {
    let given =
        request.parameter("ip").ok_or_else(|| Problem::new(400, "ip is missing; ask like /api/why?ip=192.0.2.7"))?;
    let network: Network = given.parse().map_err(|error| Problem::new(400, format!("ip: {error}")))?;
    let (explanation, now) = context.control.ask(|reply| Command::Explain { network, reply })?;
    let (history, history_error) = match context.history.history(network) {
        Ok(history) => (history, None),
        Err(error) => (Vec::new(), Some(error)),
    };
    let past = relevant_ban(&explanation, history);
    let (standing, covered_by) = explanation.standing.label();
    let entry = match &explanation.standing {
        Standing::Whitelist(entry) | Standing::Blacklist(entry) => Some(entry),
        _ => None,
    };
    Reply::success(json!({
        "ip_address": network,
        "verdict": if explanation.verdict == Verdict::Allow { "allowed" } else { "denied" },
        "banned": explanation.verdict != Verdict::Allow,
        "standing": standing,
        "covered_by": covered_by,
        "message": message(&explanation, past.as_ref(), now),
        "list_entry": entry,
        "ban": past.map(|past| describe(past, &explanation, now)),
        "counted_as": explanation.network,
        "counts": {
            "failures": explanation.failures,
            "slow": explanation.slow,
            "stale_password": explanation.stale_password,
            "requests": explanation.requests,
        },
        "recent": explanation.recent,
        "last_login_at": explanation.last_login,
        "escalation": {"step": explanation.step, "next_ban": explanation.next_ban},
        "history_error": history_error,
    }))
}

/// The ban in force, else the latest that ever covered the address.
fn relevant_ban(explanation: &Explanation, history: Vec<StoredBan>) -> Option<StoredBan> {
    let (Standing::Banned(ban) | Standing::Spared(ban)) = &explanation.standing else {
        return history.into_iter().max_by_key(|stored| stored.ban.started_at());
    };
    let stored = history.into_iter().find(|stored| stored.ban.network == ban.network && stored.lifted.is_none());
    let cause = explanation.cause.clone().or(stored.map(|stored| stored.cause)).unwrap_or_default();
    Some(StoredBan { ban: ban.clone(), cause, lifted: None })
}

fn describe(StoredBan { ban, cause, lifted }: StoredBan, explanation: &Explanation, now: Timestamp) -> Value {
    let active = lifted.is_none() && now < ban.expires_at;
    let enforced = matches!(explanation.standing, Standing::Banned(_)) && explanation.verdict != Verdict::Allow;
    let lifted = lifted.map(|lifted| json!({"at": lifted.at, "by": lifted.by, "reason": lifted.reason}));
    let rest = json!({"active": active, "duration": Span(ban.duration), "lifted": lifted});
    let parts = [json!(TempBan::new(ban, enforced, now)), json!(cause), rest];
    Value::Object(parts.iter().filter_map(Value::as_object).flat_map(Clone::clone).collect())
}

fn message(explanation: &Explanation, past: Option<&StoredBan>, now: Timestamp) -> String {
    let cause = past.map(|past| past.cause.clone()).unwrap_or_default();
    match &explanation.standing {
        Standing::Allowlist(network) => format!("Allowed: {network} is on the allowlist of the configuration."),
        Standing::Denylist(network) => format!("Refused: {network} is on the denylist of the configuration."),
        Standing::Whitelist(entry) => format!("Allowed: {}.", listed(entry, "whitelist")),
        Standing::Blacklist(entry) => format!("Refused: {}.", listed(entry, "blacklist")),
        Standing::Banned(ban) if explanation.verdict == Verdict::Allow => {
            format!("Allowed only because ban.dry_run is on: {}.", banned(ban, &cause))
        }
        Standing::Banned(ban) => {
            format!("Refused for another {}: {}.", Span(ban.expires_at.since(now)), banned(ban, &cause))
        }
        Standing::Spared(ban) => format!("Allowed: it recently logged in, so the ban of {} spares it.", ban.network),
        Standing::Exempt => "Allowed: it is this host or a trusted proxy, and is never banned automatically.".into(),
        Standing::Clear => not_banned(explanation, past),
    }
}

fn not_banned(explanation: &Explanation, past: Option<&StoredBan>) -> String {
    let failures = explanation.failures;
    let mut message =
        format!("Allowed: {} of {} failures within {}.", failures.count, failures.threshold, failures.window);
    if let Some(stale) = explanation.stale_password.filter(|stale| stale.count > 0) {
        message += &format!(" A stale password has used {} of its own {} failures.", stale.count, stale.threshold);
    }
    match past {
        Some(StoredBan { lifted: Some(lifted), .. }) => {
            message + &format!(" Its last ban was lifted by {} at {}.", lifted.by, lifted.at)
        }
        Some(StoredBan { ban, .. }) => message + &format!(" Its last ban ended at {}.", ban.expires_at),
        None => message,
    }
}

fn listed(entry: &ListEntry, list: &str) -> String {
    format!("{} was put on the {list} by {}{}", entry.network, entry.created_by, labelled(" for ", &entry.reason))
}

fn banned(ban: &Ban, cause: &Cause) -> String {
    let (by, node, reason) =
        (labelled(" by ", &cause.created_by), labelled(" on ", &ban.node), labelled(" for ", &cause.reason));
    format!("{} was banned{by}{node}{reason} ({})", ban.network, ban.pattern)
}

fn labelled(label: &str, text: &str) -> String {
    if text.is_empty() { String::new() } else { format!("{label}{text}") }
}
