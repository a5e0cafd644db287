//! End-to-end tests of the real programs. They are one binary, with a module per subject, because each
//! binary takes long to link.

mod accounts;
mod bad_requests;
mod balances;
mod chains;
mod challenges;
mod cluster;
mod config_files;
mod connections;
mod crash_rounds;
mod crashes;
mod credit;
mod debates;
mod dev;
mod expiry;
mod fetch;
mod forwarding;
mod idempotency;
mod journal;
mod journal_faults;
mod limits;
mod nodes;
mod operating;
mod paying_client;
mod payments_command;
mod redirects;
mod replicas;
mod replies;
mod routes;
mod sameness;
mod sessions;
mod settlement;
mod stock_clients;
mod targets;
mod upstream_faults;
mod wallet;
