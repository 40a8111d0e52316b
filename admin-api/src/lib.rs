//! `mcx-admin`: the REST API, and the commands that work on the database directly.
#![forbid(unsafe_code)]

mod access;
mod actions;
mod app;
mod areas;
pub mod cli;
mod console;
mod database;
mod error;
mod events;
mod extract;
mod layers;
mod listing;
mod live;
mod monitoring;
mod openapi;
mod provisioning;
