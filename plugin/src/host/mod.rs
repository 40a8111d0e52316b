//! The calls to Kamailio, each wrapped once.
//!
//! Kamailio assumes one thread per process, so everything here is for a process's main thread
//! only, logging excepted.

pub mod api;
mod dispatcher;
pub mod events;
pub mod logger;
mod message;
pub mod process;
pub mod sys;
pub mod tm;

use std::panic::{AssertUnwindSafe, catch_unwind};

pub use self::{
    dispatcher::DispatcherSet,
    events::run_event_route,
    logger::flush_log,
    message::{Message, Suspension},
    process::{free_shared_memory, is_terminating, shared_words, spawn},
    tm::{Outcome, Socket, end, reply, send, tcp_queue_bytes},
};

/// Runs `work`, and gives `None` if it panicked. The panic hook has logged why.
pub fn guarded<T>(work: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok()
}

/// A table that the host only reads, and whose pointers are all to statics.
#[repr(transparent)]
pub struct Table<T>(pub T);

// SAFETY: nothing writes through the pointers in these, except to atomics. They hold no other state.
unsafe impl<T: sys::ReadOnly> Sync for Table<T> {}
