//! Everything the loop owns apart from its sockets. The files beside this one give it behaviour:
//! `intake` (log lines), `verdicts`, `events` (what follows a change), `edits` and `resync`.

use std::net::IpAddr;
use std::sync::Arc;

use super::clock::Clock;
use super::intake::Throttles;
use super::resync::Resync;
use crate::api::Guard;
use crate::ban::{self, Engine};
use crate::config::Config;
use crate::detect::{self, Detector};
use crate::firewall::Firewall;
use crate::metrics::Metrics;
use crate::notify::Notifier;
use crate::store::{self, Overrides, Store, Update};
use crate::{event, logging};

pub type Wake = Arc<dyn Fn() + Send + Sync>;

pub struct Core {
    pub config: Config,
    /// What the configuration database says instead of the file.
    pub overrides: Option<Overrides>,
    pub own_addresses: Vec<IpAddr>,
    pub clock: Clock,
    pub engine: Engine,
    /// Out of its place while it reads a line, so that its observations can act on the rest.
    pub detector: Option<Box<Detector>>,
    pub guard: Guard,
    pub metrics: Metrics,
    pub throttles: Throttles,
    pub store: Store,
    pub notifier: Notifier,
    pub firewall: Option<Firewall>,
    pub resync: Resync,
    pub wake: Wake,
}

impl Core {
    /// Loads the stored state, so that it is whole before the first verdict.
    pub fn start(config: Config, own_addresses: Vec<IpAddr>, wake: Wake) -> Result<Self, String> {
        let clock = Clock::read();
        let mut engine = Engine::new(engine_settings(&config, None, &own_addresses));
        let (mut overrides, mut needs_resave) = (None, false);
        let mut restore = |update| match update {
            Update::Configuration(latest) => overrides = latest,
            update => needs_resave |= super::events::absorb(&mut engine, update, clock.now),
        };
        let store = Store::open(&config.state_dir, store_settings(&config), clock.now, wake.clone(), &mut restore)?;
        let mut core = Self {
            overrides,
            own_addresses,
            clock: Clock::read(),
            engine,
            detector: Some(Box::new(Detector::new(config.detect.clone()))),
            guard: Guard::default(),
            metrics: Metrics::default(),
            throttles: Throttles::default(),
            store,
            notifier: Notifier::start(&config.notifications),
            firewall: config.firewall.as_ref().map(|settings| Firewall::start(settings, wake.clone())),
            resync: Resync::default(),
            config,
            wake,
        };
        core.apply_settings();
        if needs_resave {
            core.resave();
        }
        Ok(core)
    }

    /// Takes on a new configuration, keeping bans and counts. Returns the old one.
    pub fn reconfigure(&mut self, config: Config) -> Config {
        let old = std::mem::replace(&mut self.config, config);
        logging::configure(self.config.log.level, self.config.log.format);
        self.store.reconfigure(store_settings(&self.config));
        self.notifier.reconfigure(&self.config.notifications);
        if old.firewall != self.config.firewall {
            self.replace_firewall(&old);
        }
        self.apply_settings();
        old
    }

    /// Hands the file's settings, with the database's on top, to the engine and the detector.
    pub fn apply_settings(&mut self) {
        self.engine.reconfigure(engine_settings(&self.config, self.overrides.as_ref(), &self.own_addresses));
        let settings = self.detect_settings();
        if let Some(detector) = &mut self.detector {
            detector.reconfigure(settings);
        }
        self.refill_firewall();
    }

    pub fn detect_settings(&self) -> detect::Settings {
        let patterns = self.overrides.as_ref().and_then(|overrides| overrides.patterns.clone());
        let file = self.config.detect.clone();
        detect::Settings { patterns: patterns.unwrap_or(file.patterns), ..file }
    }

    pub fn shares_bans(&self) -> bool {
        self.config.database.as_ref().is_some_and(|database| database.share_bans)
    }

    pub fn read_clock(&mut self) {
        let earlier = std::mem::replace(&mut self.clock, Clock::read());
        if let Some(millis) = self.clock.jump_since(&earlier) {
            event!(Warn, "clock_jumped", seconds = millis / 1000, effect = "each ban keeps the time it had left");
            self.engine.shift(millis);
            self.resave();
            self.refill_firewall();
        }
    }

    pub fn close(self) {
        self.store.close();
        self.notifier.close();
        if let Some(firewall) = self.firewall {
            firewall.close(false);
        }
    }

    fn replace_firewall(&mut self, old: &Config) {
        let table = |config: &Config| config.firewall.as_ref().map(|settings| settings.table.clone());
        // A table that keeps its name stays in force until its successor replaces it.
        if let Some(firewall) = self.firewall.take().filter(|_| table(old) != table(&self.config)) {
            firewall.close(true);
        }
        self.firewall = self.config.firewall.as_ref().map(|settings| Firewall::start(settings, self.wake.clone()));
    }
}

fn engine_settings(config: &Config, overrides: Option<&Overrides>, own_addresses: &[IpAddr]) -> ban::Settings {
    let mut settings = config.engine_settings(own_addresses);
    settings.policy.terms = overrides.and_then(|overrides| overrides.terms).unwrap_or(settings.policy.terms);
    settings
}

fn store_settings(config: &Config) -> store::Settings {
    let file_patterns = config.detect.patterns.specs().to_vec();
    store::Settings { database: config.database.clone(), file_terms: config.ban.terms, file_patterns }
}
