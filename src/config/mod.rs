//! Turns the YAML file and the environment into one checked [`Config`].

mod model;

pub use model::*;
