//! What is wrong with a configuration: every problem, each with its place and its fix.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Problem {
    /// A key such as `spoa.port`, or a file when the fault is not in one key.
    pub key: String,
    /// The environment variable that gave the value, if one did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variable: Option<String>,
    /// The value, unless it may be a secret, and the fix. One line.
    pub message: String,
}

impl Problem {
    pub(super) fn new(key: impl fmt::Display, message: impl fmt::Display) -> Self {
        let one_line = |text: String| crate::text::printable(text.as_bytes(), 2000);
        Self { key: one_line(key.to_string()), variable: None, message: one_line(message.to_string()) }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.variable {
            Some(variable) => write!(f, "{} (from {variable}): {}", self.key, self.message),
            None => write!(f, "{}: {}", self.key, self.message),
        }
    }
}

/// Never empty. Shown one problem a line; serialized as a list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Errors(pub Vec<Problem>);

impl From<Problem> for Errors {
    fn from(problem: Problem) -> Self {
        Self(vec![problem])
    }
}

impl fmt::Display for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for Errors {}
