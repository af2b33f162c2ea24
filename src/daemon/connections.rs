//! All TCP connections, and the limits on them together: their number, their memory, their
//! descriptors and their share of a turn.
//!
//! Most proxies admit a client whose check fails. So `max_clients` closes only idle connections,
//! and one that is in use is cut only for want of resources, with an error in the log.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::time::Duration;

use mio::net::TcpStream;
use mio::{Interest, Registry};
use socket2::Socket;

use super::connection::{Connection, Next};
use super::core::Core;
use super::intake::WARNING_INTERVAL;
use super::listeners::Role;
use super::relay::Relay;
use super::token::Owner;
use crate::api;
use crate::config::Config;
use crate::logging::Throttle;
use crate::metrics::Transport;
use crate::wire::Goodbye;
use crate::{event, sys};

const READ_BUFFER: usize = 64 << 10;
const ACCEPTS_PER_TURN: usize = 32;
/// For connections that have more than one read's worth; fresh requests are served before them.
const BACKLOG_SHARE: Duration = Duration::from_micros(200);
const MAX_BUFFERED: usize = 32 << 20;
const MAX_RELAYS: usize = 8;
/// How many connections that are in use a listener may have beyond its `max_clients`.
const MAX_SURPLUS: usize = 10_000;
const MAX_SCRAPERS: usize = 64;
/// Kept for listeners, the store, relays and child processes.
const RESERVED_DESCRIPTORS: usize = 96;
/// Deadlines are met in batches this far apart.
const SWEEP_INTERVAL: Duration = Duration::from_millis(50);
const SURPLUS_CHECK: Duration = Duration::from_millis(250);
/// A sender that was just heard from may have more lines in its own socket, which take a moment to follow.
const SENDER_BACKLOG_WAIT: Duration = Duration::from_millis(500);

struct Slot {
    connection: Connection,
    in_backlog: bool,
    /// Until this uptime, a shutdown waits for more log lines although the socket is empty.
    expects_lines_until: Duration,
    /// What this slot adds to `Connections::buffered`.
    buffered: usize,
}

impl Slot {
    fn is_in_use(&self, uptime: Duration) -> bool {
        self.in_backlog || uptime < self.connection.idle_from()
    }

    /// The least is closed first, so a flood of silent connections pushes out only its own kind.
    fn worth(&self, uptime: Duration) -> impl Ord + use<> {
        let connection = &self.connection;
        let has_work = self.in_backlog || connection.is_queued() || connection.is_relaying();
        (self.is_in_use(uptime), connection.has_spoken, has_work, connection.last_active)
    }
}

pub struct Connections {
    registry: Registry,
    pub api: api::Server,
    slots: Vec<Option<Slot>>,
    free: Vec<usize>,
    by_role: [usize; Role::ALL.len()],
    descriptors: usize,
    buffered: usize,
    buffer: Vec<u8>,
    backlog: VecDeque<usize>,
    /// Slots with an API request, queued or relaying, oldest first.
    api_requests: Vec<usize>,
    /// No deadline is earlier.
    next_sweep: Option<Duration>,
    pub draining: bool,
    cut_warning: Throttle,
}

fn descriptor_budget() -> usize {
    let limit = sys::raise_open_file_limit().unwrap_or(1024);
    limit.saturating_sub(RESERVED_DESCRIPTORS).max(limit / 4)
}

fn max_clients(role: Role, config: &Config) -> usize {
    match role {
        Role::SyslogUdp | Role::SyslogTcp | Role::SyslogSocket => config.syslog.max_clients,
        Role::Spoa => config.spoa.max_clients,
        Role::Envoy => config.envoy.max_clients,
        Role::Nginx => config.nginx.max_clients,
        Role::Postfix => config.postfix.max_clients,
        Role::Prometheus => MAX_SCRAPERS,
    }
}

impl Connections {
    pub fn new(registry: Registry, api: api::Server) -> Self {
        Self {
            registry,
            api,
            slots: Vec::new(),
            free: Vec::new(),
            by_role: [0; Role::ALL.len()],
            descriptors: descriptor_budget(),
            buffered: 0,
            buffer: vec![0; READ_BUFFER],
            backlog: VecDeque::new(),
            api_requests: Vec::new(),
            next_sweep: None,
            draining: false,
            cut_warning: Throttle::default(),
        }
    }

    pub fn count(&self, role: Role) -> usize {
        self.by_role[role as usize]
    }

    pub fn total(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// Accepts one turn's share. True if more may wait; an error means "try again later".
    pub fn accept(&mut self, role: Role, listener: &Socket, core: &mut Core) -> io::Result<bool> {
        for _ in 0..ACCEPTS_PER_TURN {
            match listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC) {
                Ok((socket, address)) => {
                    if let Some(peer) = address.as_socket() {
                        self.admit(role, TcpStream::from_std(socket.into()), peer.ip().to_canonical(), core)?;
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.descriptors = descriptor_budget();
                    if !self.evict_from_busiest("out of file descriptors; raise LimitNOFILE", core) {
                        return Err(error);
                    }
                }
            }
        }
        Ok(true)
    }

    fn admit(&mut self, role: Role, mut stream: TcpStream, peer: IpAddr, core: &mut Core) -> io::Result<()> {
        if role == Role::SyslogTcp && !core.admits_sender(Transport::Tcp, peer) {
            return Ok(());
        }
        let surplus = if role == Role::Prometheus { 0 } else { MAX_SURPLUS };
        while self.count(role) >= max_clients(role, &core.config) + surplus
            && self.evict_idlest(role, "max_clients is far exceeded; raise it", core)
        {}
        if self.count(role) >= max_clients(role, &core.config) {
            self.sweep_by(core.clock.uptime + SWEEP_INTERVAL);
        }
        while self.total() >= self.descriptors
            && self.evict_from_busiest("few file descriptors are left; raise LimitNOFILE", core)
        {}
        let slot = self.free.last().copied().unwrap_or(self.slots.len());
        self.registry.register(
            &mut stream,
            Owner::Connection(slot).token(),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        if self.free.pop().is_none() {
            self.slots.push(None);
        }
        self.slots[slot] = Some(Slot {
            connection: Connection::new(stream, role, peer, core.clock.uptime),
            in_backlog: false,
            expects_lines_until: Duration::ZERO,
            buffered: 0,
        });
        self.by_role[role as usize] += 1;
        // The request has usually arrived.
        self.on_event(slot, false, core);
        Ok(())
    }

    pub fn on_event(&mut self, slot: usize, peer_closed: bool, core: &mut Core) {
        let Some(Some(held)) = self.slots.get_mut(slot) else { return };
        held.connection.peer_closed |= peer_closed;
        if held.in_backlog || held.connection.role == Role::SyslogTcp {
            self.postpone(slot);
        } else {
            self.serve(slot, core);
        }
    }

    /// Serves the backlog and the deadlines. Returns the uptime at which there is more to do.
    pub fn take_turn(&mut self, core: &mut Core) -> Option<Duration> {
        if !self.backlog.is_empty() {
            let until = sys::uptime() + BACKLOG_SHARE;
            while let Some(slot) = self.backlog.pop_front() {
                if self.slots[slot].as_mut().is_some_and(|held| std::mem::take(&mut held.in_backlog)) {
                    self.serve(slot, core);
                }
                if sys::uptime() >= until {
                    break;
                }
            }
        }
        if self.next_sweep.is_some_and(|at| at <= core.clock.uptime) {
            self.sweep(core);
        }
        if !self.api_requests.is_empty() {
            self.start_relays();
        }
        if self.backlog.is_empty() { self.next_sweep } else { Some(core.clock.uptime) }
    }

    /// Closes what the new configuration has no place for, and applies its timeouts.
    pub fn reconfigure(&mut self, core: &mut Core) {
        for slot in 0..self.slots.len() {
            let Some(Slot { connection: Connection { role, peer, .. }, .. }) = self.slots[slot] else { continue };
            let is_relay = self.api_requests.contains(&slot);
            if (role.endpoint(&core.config).is_none() && !is_relay)
                || (role == Role::SyslogTcp && !core.admits_sender(Transport::Tcp, peer))
            {
                self.dismiss(slot, Goodbye::Shutdown);
            }
        }
        self.sweep(core);
    }

    /// From now on, each connection is closed as soon as it has nothing unread or unanswered.
    pub fn drain(&mut self) {
        self.draining = true;
        (0..self.slots.len()).for_each(|slot| self.postpone(slot));
    }

    fn serve(&mut self, slot: usize, core: &mut Core) {
        let Some(held) = &mut self.slots[slot] else { return };
        let connection = &mut held.connection;
        let next = connection.serve(&mut self.buffer, core);
        core.metrics.answered(|| sys::uptime().saturating_sub(core.clock.uptime));
        self.next_sweep = self.next_sweep.into_iter().chain(connection.deadline(&core.config)).min();
        if connection.is_queued() && !self.api_requests.contains(&slot) {
            self.api_requests.push(slot);
        }
        self.buffered = self.buffered - held.buffered + connection.buffered();
        held.buffered = connection.buffered();
        // Once a shutdown has begun, only a full socket prolongs it, as a busy server's lines never pause.
        if connection.role == Role::SyslogTcp
            && (next == Next::Again || !self.draining || held.expects_lines_until.is_zero())
        {
            held.expects_lines_until = connection.last_active + SENDER_BACKLOG_WAIT;
        }
        let expects_lines_until = held.expects_lines_until;
        match next {
            Next::Wait if self.draining && core.clock.uptime < expects_lines_until => {
                self.sweep_by(expects_lines_until)
            }
            Next::Wait if self.draining && connection.is_at_rest() => self.dismiss(slot, Goodbye::Shutdown),
            Next::Wait => {}
            Next::Again => self.postpone(slot),
            Next::Close => self.remove(slot),
        }
        while self.buffered > MAX_BUFFERED {
            let largest = self.iter().max_by_key(|(_, held)| held.buffered).map(|(slot, _)| slot);
            self.evict(largest, "unfinished requests and unread replies fill their memory", core);
        }
    }

    fn postpone(&mut self, slot: usize) {
        if self.slots[slot].as_mut().is_some_and(|held| !std::mem::replace(&mut held.in_backlog, true)) {
            self.backlog.push_back(slot);
        }
    }

    fn start_relays(&mut self) {
        let slots = &mut self.slots;
        let is_request = |connection: &Connection| connection.is_queued() || connection.is_relaying();
        self.api_requests.retain(|slot| slots[*slot].as_ref().is_some_and(|held| is_request(&held.connection)));
        // Each relay takes three descriptors, two of them inside tiny_http.
        for index in 0..self.api_requests.len().min(MAX_RELAYS.min(self.descriptors.div_ceil(8))) {
            let slot = self.api_requests[index];
            if let Some(held) = self.slots[slot].as_mut().filter(|held| held.connection.is_queued()) {
                self.api.mend();
                let (address, token) = (self.api.socket().address(), Owner::Connection(slot).token());
                held.connection.start_relay(|request| Relay::open(&address, request, &self.registry, token));
                self.postpone(slot);
            }
        }
    }

    fn sweep_by(&mut self, uptime: Duration) {
        self.next_sweep = self.next_sweep.into_iter().chain([uptime]).min();
    }

    fn sweep(&mut self, core: &mut Core) {
        let uptime = core.clock.uptime;
        self.next_sweep = None;
        for slot in 0..self.slots.len() {
            match self.slots[slot].as_ref().and_then(|held| held.connection.deadline(&core.config)) {
                Some(deadline) if deadline <= uptime => self.dismiss(slot, Goodbye::Timeout),
                deadline => self.next_sweep = self.next_sweep.into_iter().chain(deadline).min(),
            }
        }
        for role in Role::ALL {
            self.close_idle_surplus(role, core);
        }
        if self.draining {
            self.drain();
        }
        self.next_sweep = self.next_sweep.map(|at| at.max(uptime + SWEEP_INTERVAL));
    }

    fn close_idle_surplus(&mut self, role: Role, core: &mut Core) {
        let surplus = self.count(role).saturating_sub(max_clients(role, &core.config));
        if surplus == 0 {
            return;
        }
        let uptime = core.clock.uptime;
        let mut ranked: BinaryHeap<_> =
            self.of_role(role).map(|(slot, held)| Reverse((held.worth(uptime), slot))).collect();
        for Reverse((_, slot)) in std::iter::from_fn(|| ranked.pop()).take(surplus) {
            let Some(held) = &self.slots[slot] else { continue };
            if held.is_in_use(uptime) || held.connection.has_unread_input() {
                return self.sweep_by(uptime + SURPLUS_CHECK);
            }
            self.evict(Some(slot), "max_clients is reached", core);
        }
    }

    fn of_role(&self, role: Role) -> impl Iterator<Item = (usize, &Slot)> {
        self.iter().filter(move |(_, held)| held.connection.role == role)
    }

    fn iter(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.slots.iter().enumerate().filter_map(|(slot, held)| Some((slot, held.as_ref()?)))
    }

    /// So that a flood of one port costs the others nothing.
    fn evict_from_busiest(&mut self, reason: &str, core: &mut Core) -> bool {
        Role::ALL
            .into_iter()
            .max_by_key(|role| self.count(*role))
            .is_some_and(|role| self.evict_idlest(role, reason, core))
    }

    fn evict_idlest(&mut self, role: Role, reason: &str, core: &mut Core) -> bool {
        let idlest = self.of_role(role).min_by_key(|(_, held)| held.worth(core.clock.uptime));
        self.evict(idlest.map(|(slot, _)| slot), reason, core)
    }

    fn evict(&mut self, slot: Option<usize>, reason: &str, core: &mut Core) -> bool {
        let Some((slot, held)) = slot.and_then(|slot| Some((slot, self.slots[slot].as_ref()?))) else { return false };
        core.metrics.evicted_connections += 1;
        let (role, peer, now) = (held.connection.role, held.connection.peer, core.clock.now);
        let is_cut = held.is_in_use(core.clock.uptime) && !matches!(role, Role::Prometheus | Role::SyslogTcp);
        core.metrics.cut_connections += u64::from(is_cut);
        if is_cut && self.cut_warning.allows(now, WARNING_INTERVAL) {
            let effect = "if a proxy was asking on it, a banned client may have been let in";
            event!(Error, "connection_cut", listener = role.name(), peer = peer, reason = reason, effect = effect);
        }
        if core.throttles.crowded.allows(now, WARNING_INTERVAL) {
            event!(Warn, "connection_evicted", listener = role.name(), peer = peer, reason = reason);
        }
        self.dismiss(slot, Goodbye::Shutdown);
        true
    }

    fn dismiss(&mut self, slot: usize, why: Goodbye) {
        if let Some(held) = &mut self.slots[slot] {
            held.connection.dismiss(why);
        }
        self.remove(slot);
    }

    fn remove(&mut self, slot: usize) {
        if let Some(held) = self.slots[slot].take() {
            self.by_role[held.connection.role as usize] -= 1;
            self.buffered -= held.buffered;
            self.api_requests.retain(|request| *request != slot);
            self.free.push(slot);
        }
    }
}
