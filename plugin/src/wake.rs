//! Channels to the engine, which sleeps by parking its thread. Waiting on the channels themselves
//! would spin first, hundreds of times a second.

use std::thread::{self, Thread};

use crossbeam_channel::{Receiver, Sender};

pub struct Waker<T> {
    sender: Sender<T>,
    engine: Thread,
}

/// Call on the engine's thread.
pub fn channel<T>((sender, receiver): (Sender<T>, Receiver<T>)) -> (Waker<T>, Receiver<T>) {
    (Waker { sender, engine: thread::current() }, receiver)
}

impl<T> Waker<T> {
    /// The engine never drops its end.
    pub fn send(&self, message: T) {
        let _ = self.sender.send(message);
        self.engine.unpark();
    }
}

impl<T> Clone for Waker<T> {
    fn clone(&self) -> Self {
        Self { sender: self.sender.clone(), engine: self.engine.clone() }
    }
}
