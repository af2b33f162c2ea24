//! Turns log lines into observations. No I/O; time is an argument.

mod observation;

pub use observation::{Failure, Observation};
