//! Turns log lines into observations. No I/O; time is an argument.
//!
//! `detector` leads each line through `header`, a parser in `services`, and then `judge` or SOGo's
//! `requests`, which know what other lines said. What they leave goes to the operator's `patterns`.

mod copies;
mod detector;
mod finding;
pub(crate) mod header;
mod judge;
mod nginx_names;
mod observation;
mod patterns;
mod planted;
mod redact;
mod repeats;
mod report;
mod requests;
pub(crate) mod scan;
pub(crate) mod search;
mod services;
mod settings;
pub(crate) mod stamp;
mod table;
mod usual_header;

pub(crate) use detector::date_of;
pub use detector::{Detector, Outcome, Source, looks_like_failure};
pub use judge::PolicyReport;
pub(crate) use observation::is_protocol_error;
pub use observation::{Failure, Observation};
pub use patterns::{PatternError, PatternSet, PatternSpec};
pub use redact::without_passwords;
pub(crate) use services::{Interest, detector_of, interest_in, is_builtin_pattern, is_known_program};
pub use settings::{Builtins, Settings};
pub use stamp::LogClock;
