//! `mcx-admin`: the REST API, and the commands that work on the database directly.
//!
//! The modules are listed in layers, and each uses only those listed before it.
#![forbid(unsafe_code)]

// What any handler may use.
mod error;

mod database;

mod changes;
mod readiness;
mod schema;

mod extract;

mod listing;

mod confinement;
mod event_log;

mod orders;

// What all requests share.
mod role;

mod settings;

mod token_keys;

mod oidc;

mod mirror;

mod position_batches;
mod railway;

mod rate_limit;

mod traffic;

mod state;

mod access;

// The handlers.
mod import;

mod provisioning;

mod resources;

mod console;

mod documents;

mod monitoring;

// What is put around them.
mod layers;

mod openapi;

mod server;

pub mod cli;
