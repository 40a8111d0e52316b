//! `mcx.so`, a module for a stock Kamailio.
//!
//! SIP workers classify, parse and authorise ([`worker`]). One process of the module's own runs the
//! engine ([`driver`]), which decides from memory, and its [`store`] threads talk to Postgres. No worker
//! ever waits for either. All `unsafe` is in the bindings: [`host`] for the calls to Kamailio, and `exports`
//! for the calls from it.
//!
//! Each module uses only those listed before it.
// A test executable has no host, so it leaves out the entry points that everything hangs from.
#![cfg_attr(test, allow(dead_code))]

#[allow(unsafe_code)]
mod host;

mod link;

mod shared;

mod wake;

mod store;

mod destination;

mod config;

mod module;

mod worker;

mod driver;

// It names the host's symbols in statics, which a test executable could not link.
#[cfg(not(test))]
#[allow(unsafe_code)]
mod exports;

/// For the module's own allocations only. The C library's allocator took an eighth of a fan-out's CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
