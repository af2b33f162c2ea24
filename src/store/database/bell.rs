//! Wakes the database's thread, whether it sleeps on a condition variable or inside a driver.

use crate::sync::lock;
use std::sync::{Condvar, Mutex, PoisonError};
use std::task::Waker;
use std::time::Duration;

#[derive(Default)]
pub struct Bell {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    rung: bool,
    waker: Option<Waker>,
    tried: bool,
}

impl Bell {
    pub fn ring(&self) {
        let mut state = lock(&self.state);
        state.rung = true;
        let waker = state.waker.take();
        drop(state);
        self.changed.notify_one();
        waker.into_iter().for_each(Waker::wake);
    }

    pub fn wait(&self, limit: Duration) {
        let waited = self.changed.wait_timeout_while(lock(&self.state), limit, |state| !state.rung);
        waited.unwrap_or_else(PoisonError::into_inner).0.rung = false;
    }

    /// Whether it has rung; if not, the next ring wakes `waker`.
    #[cfg(feature = "postgres")]
    pub fn poll(&self, waker: &Waker) -> bool {
        let mut state = lock(&self.state);
        state.waker = Some(waker.clone());
        std::mem::take(&mut state.rung)
    }

    /// Notes that the first load has ended, well or badly.
    pub fn mark_tried(&self) {
        lock(&self.state).tried = true;
    }

    pub fn has_tried(&self) -> bool {
        lock(&self.state).tried
    }
}
