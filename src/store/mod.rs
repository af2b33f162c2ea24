//! Durable state and the configuration database, on threads of their own.
