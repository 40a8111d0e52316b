//! Tests that speak literal SIP. A scenario runs twice: on the pure procedures with a made-up clock,
//! and through a real Kamailio and Postgres.

/// Makes tests of scenarios: `NAME::pure` and `NAME::kamailio` for those under `both`, and only the first
/// for those under `pure`. So a scenario's name alone runs it, as in `ops/test --only NAME`.
macro_rules! scenarios {
    (both: $($both:ident),* $(,)? $(; pure: $($pure:ident),* $(,)?)?) => {
        $(mod $both {
            #[test]
            fn pure() { super::$both(&mut crate::world::World::pure()) }
            #[test]
            fn kamailio() { super::$both(&mut crate::world::World::real(Default::default())) }
        })*
        $($(mod $pure {
            #[test]
            fn pure() { super::$pure(&mut crate::world::World::pure()) }
        })*)?
    };
}

mod affiliation;
mod alerts;
mod api;
mod areas;
mod batches;
mod client;
mod cluster;
mod emergency;
mod faults;
mod files;
mod fixes;
mod geodata;
mod handsets;
mod host;
mod imports;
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
mod surroundings;
mod track;
mod upgrade;
mod world;
