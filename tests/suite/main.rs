//! Tests that speak literal SIP. A scenario runs twice: on the pure procedures with a made-up clock,
//! and through a real Kamailio and Postgres.

/// Runs each scenario on both kinds of [`world::World`], or on the pure one only.
macro_rules! scenarios {
    (both: $($both:ident),*; pure: $($pure:ident),*) => {
        mod pure {
            $(#[test] fn $both() { super::$both(&mut crate::world::World::pure()) })*
            $(#[test] fn $pure() { super::$pure(&mut crate::world::World::pure()) })*
        }
        mod kamailio {
            $(#[test] fn $both() { super::$both(&mut crate::world::World::real(Default::default())) })*
        }
    };
}

mod affiliation;
mod alerts;
mod api;
mod areas;
mod client;
mod cluster;
mod faults;
mod fixes;
mod geodata;
mod host;
mod incident;
mod integration;
mod messages;
mod notices;
mod peers;
mod quirks;
mod released;
mod simulation;
mod sipp;
mod storm;
mod upgrade;
mod world;
