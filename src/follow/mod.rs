//! Follows the journal and log files on worker threads.
