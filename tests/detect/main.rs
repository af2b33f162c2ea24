//! Detection, from raw lines to observations.

mod captured;
mod dates;
mod hostile;
mod passwords;
mod patterns;
mod policy;
mod scenarios;
mod support;
