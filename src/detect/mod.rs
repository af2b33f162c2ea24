//! Turns log lines into observations. No I/O; time is an argument.

#![allow(dead_code, unused_imports, unused_macros)]

mod header;
mod observation;
mod patterns;
mod scan;
mod settings;
mod stamp;

pub use observation::{Failure, Observation};
pub use patterns::{PatternError, PatternSet, PatternSpec};
pub use settings::{Builtins, Settings};
