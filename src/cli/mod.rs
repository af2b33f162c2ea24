//! The command line: one file per subcommand.

mod error;

pub use error::Error;
