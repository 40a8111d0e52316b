//! The far end of a node: sends the fleet's requests, answers its notices, and checks every one of
//! them against what was expected.

use std::{
    collections::HashMap,
    io::{BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream, UdpSocket},
    ops::Range,
    sync::{
        Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use mcx_wire::body::digest;

use super::messages::{self, Heard, Request, Topic};
use crate::{lab::process::free_port, wait_until};

const PATIENCE: Duration = Duration::from_secs(120);
/// RFC 3261 §17.1.2.2.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);

/// Something that was done, and the notices that it should cause.
struct Cause {
    intended: Instant,
    outstanding: usize,
    took: Duration,
}

#[derive(Debug, Default, Clone, Copy)]
pub struct Answers {
    pub sent: u64,
    pub accepted: u64,
    pub shed: u64,
    pub refused: u64,
}

#[derive(Default)]
struct Books {
    answers: Answers,
    /// Requests that are sent again until they are accepted: their text, when next, and the interval.
    unanswered: HashMap<u64, (String, Instant, Duration)>,
    causes: Vec<Cause>,
    expected: HashMap<(u32, Topic), (bool, usize)>,
    /// The last two Call-IDs, by what they said, to know a retransmission from a repeat; and what was said last.
    heard: HashMap<(u32, Topic), ([u64; 2], Option<bool>)>,
    /// Present while repeats are allowed, because acknowledgements may be lost.
    repeats: Option<u64>,
    wrong: Vec<String>,
    unreachable: Range<u32>,
}

impl Books {
    fn hear(&mut self, user: u32, topic: Topic, value: bool, call: u64, now: Instant) {
        let (calls, last) = self.heard.entry((user, topic)).or_default();
        if std::mem::replace(&mut calls[usize::from(value)], call) == call {
            return;
        }
        if let (true, Some(repeats)) = (last.replace(value) == Some(value), &mut self.repeats) {
            return *repeats += 1;
        }
        match self.expected.remove(&(user, topic)) {
            Some((wanted, cause)) if wanted == value => {
                let cause = &mut self.causes[cause];
                (cause.outstanding, cause.took) = (cause.outstanding - 1, now - cause.intended);
            }
            _ => self.wrong.push(format!("u{user} was told {topic:?} {value} without cause")),
        }
    }
}

pub struct Core {
    socket: UdpSocket,
    pub address: SocketAddr,
    target: Mutex<SocketAddr>,
    numbers: AtomicU64,
    books: Mutex<Books>,
    answered: Condvar,
}

impl Core {
    pub fn bind() -> Result<Arc<Self>> {
        let address = free_port()?;
        let (socket, listener) = (UdpSocket::bind(address)?, TcpListener::bind(address)?);
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBuf, &(16 << 20))?;
        socket.set_read_timeout(Some(T1 / 10))?;
        let core = Arc::new(Self {
            socket,
            address,
            target: Mutex::new(address),
            numbers: AtomicU64::new(0),
            books: Mutex::default(),
            answered: Condvar::new(),
        });
        let weak = Arc::downgrade(&core);
        let for_tcp = weak.clone();
        thread::spawn(move || Self::listen(&weak));
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|stream| Self::serve(&for_tcp, &stream))
        });
        Ok(core)
    }

    pub fn aim_at(&self, target: SocketAddr) {
        *self.target.lock().unwrap_or_else(PoisonError::into_inner) = target;
    }

    pub fn target(&self) -> SocketAddr {
        *self.target.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// These users never answer from now on.
    pub fn lose(&self, users: Range<u32>) {
        self.books().unreachable = users;
    }

    /// Allows repeated notices from now on, and gives how many there have been.
    pub fn count_repeats(&self) -> u64 {
        *self.books().repeats.get_or_insert(0)
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn listen(core: &Weak<Self>) {
        let (mut buffer, mut swept) = (vec![0; 65_535], Instant::now());
        while let Some(core) = core.upgrade() {
            if let Ok((length, from)) = core.socket.recv_from(&mut buffer) {
                core.take(&buffer[..length], |answer| drop(core.socket.send_to(answer, from)));
            }
            if swept.elapsed() > T1 / 10 {
                swept = Instant::now();
                for (text, due, interval) in
                    core.books().unanswered.values_mut().filter(|(_, due, _)| *due <= swept)
                {
                    *interval = T2.min(2 * *interval);
                    *due = swept + *interval;
                    let _ = core.socket.send_to(text.as_bytes(), core.target());
                }
            }
        }
    }

    /// Kamailio keeps one connection to its next hop.
    fn serve(core: &Weak<Self>, mut stream: &TcpStream) {
        let (mut reader, _) = (BufReader::new(stream), stream.set_nodelay(true));
        while let Some((bytes, core)) = mcx_ue::read_message(&mut reader).zip(core.upgrade()) {
            core.take(&bytes, |answer| drop(stream.write_all(answer)));
        }
    }

    fn take(&self, bytes: &[u8], answer: impl FnOnce(&[u8])) {
        let text = str::from_utf8(bytes).unwrap_or_default();
        let (now, heard) = (Instant::now(), messages::read(text));
        let mut books = self.books();
        match heard {
            Some(Heard::Answer { status, number }) => {
                let answers = &mut books.answers;
                *match status {
                    200 => &mut answers.accepted,
                    503 if text.contains("Retry-After: ") => &mut answers.shed,
                    _ => &mut answers.refused,
                } += 1;
                if status == 200 {
                    books.unanswered.remove(&number);
                }
                drop(books);
                self.answered.notify_one();
            }
            Some(Heard::Notice { user, .. }) if books.unreachable.contains(&user) => {}
            Some(Heard::Notice { user, topic, value, call }) => {
                books.hear(user, topic, value, digest(call), now);
                drop(books);
                answer(messages::ok(text).as_bytes());
            }
            None => books.wrong.push(format!("unreadable: {text}")),
        }
    }

    pub fn text(&self, transport: &str, user: u32, request: &Request) -> (u64, String) {
        let number = self.numbers.fetch_add(1, Relaxed);
        (number, request.text(transport, self.address, user, number))
    }

    /// Sends once, as a client does a periodic report.
    pub fn send(&self, user: u32, request: &Request) {
        self.books().answers.sent += 1;
        let _ = self.socket.send_to(self.text("UDP", user, request).1.as_bytes(), self.target());
    }

    /// Sends until it is accepted.
    pub fn insist(&self, user: u32, request: &Request) {
        let (number, text) = self.text("UDP", user, request);
        let mut books = self.books();
        books.answers.sent += 1;
        let _ = self.socket.send_to(text.as_bytes(), self.target());
        books.unanswered.insert(number, (text, Instant::now() + T1, T1));
    }

    /// Waits until fewer than `window` requests are in flight, or takes them for lost.
    pub fn await_room(&self, window: u64) {
        let is_full = |books: &mut Books| {
            let Answers { sent, accepted, shed, refused } = books.answers;
            sent >= accepted + shed + refused + window
        };
        if !self
            .answered
            .wait_timeout_while(self.books(), T2, is_full)
            .is_ok_and(|(_, wait)| !wait.timed_out())
        {
            self.books().wrong.push("requests went unanswered".into());
        }
    }

    /// Notes that what is meant to be done at `intended` should cause these notices. Gives its number.
    pub fn expect(
        &self,
        intended: Instant,
        topic: Topic,
        value: bool,
        users: impl IntoIterator<Item = u32>,
    ) -> usize {
        let mut books = self.books();
        let (cause, mut outstanding) = (books.causes.len(), 0);
        for user in users {
            outstanding += 1;
            if books.expected.insert((user, topic), (value, cause)).is_some() {
                books.wrong.push(format!("u{user} still waited for its last {topic:?} notice"));
            }
        }
        books.causes.push(Cause { intended, outstanding, took: Duration::ZERO });
        cause
    }

    /// Waits for all that a cause should bring, and gives how long the last of it took.
    pub fn outcome(&self, cause: usize) -> Result<Duration> {
        wait_until("the notices", PATIENCE, || {
            let books = self.books();
            ensure!(books.wrong.is_empty(), "{}", books.wrong[..books.wrong.len().min(5)].join("; "));
            Ok(Some(&books.causes[cause]).filter(|cause| cause.outstanding == 0).map(|cause| cause.took))
        })
    }

    /// Fails unless exactly the expected notices came. Gives the answers since the last call.
    pub fn audit(&self) -> Result<Answers> {
        let last = self.expect(Instant::now(), Topic::Area, false, []);
        (0..=last).try_for_each(|cause| self.outcome(cause).map(drop))?;
        wait_until("answers", PATIENCE, || Ok(self.books().unanswered.is_empty().then_some(())))?;
        let mut books = self.books();
        books.causes.clear();
        ensure!(books.answers.refused == 0, "requests were refused: {:?}", books.answers);
        Ok(std::mem::take(&mut books.answers))
    }
}
