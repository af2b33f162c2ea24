//! Locking for the worker threads.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Ignores poison: one worker's panic must not spread to the loop.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
