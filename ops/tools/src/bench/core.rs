//! The far end of a node: sends the fleet's requests, answers its notices, and checks every one of
//! them against what was expected.

use std::{
    collections::HashMap,
    io::{BufReader, BufWriter, Write},
    net::{SocketAddr, TcpListener, TcpStream, UdpSocket},
    ops::Range,
    sync::{
        Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use mcx_wire::body::digest;

use super::messages::{self, Heard, Request, Topic};
use crate::{INTERRUPTED, lab::process::free_port, wait_until};

const PATIENCE: Duration = Duration::from_secs(120);
/// Added to a wait for each notice that is still to come.
const PATIENCE_PER_NOTICE: Duration = Duration::from_millis(2);
const TCP_READ_BYTES: usize = 64 << 10;
/// RFC 3261 §17.1.2.2.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);

/// Something that was done, and the notices that it should cause.
struct Cause {
    intended: Instant,
    outstanding: usize,
    arrivals: Vec<Arrival>,
}

impl Cause {
    /// How long the last notice took, once all have come.
    fn took(&self) -> Option<Duration> {
        if self.outstanding > 0 {
            return None;
        }
        Some(self.arrivals.last().map_or(Duration::ZERO, |last| last.at - self.intended))
    }
}

/// An expected notice that came, and was answered 200.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    pub user: u32,
    pub at: Instant,
}

/// What a client does with the first notice that it is sent. It accepts the later ones.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mishap {
    Answers480,
    StaysSilent,
}

/// A notice that came, and was not answered 200. Its retransmissions are the same miss.
struct Miss {
    call: u64,
    at: Instant,
}

#[derive(Debug, Default, Clone, Copy)]
pub struct Answers {
    pub sent: u64,
    pub accepted: u64,
    pub shed: u64,
    pub refused: u64,
}

/// A request that is sent again until it is accepted.
struct Unanswered {
    text: String,
    user: u32,
    is_urgent: bool,
    due: Instant,
    interval: Duration,
}

/// Where a node takes requests.
#[derive(Debug, Clone, Copy)]
pub struct Target {
    pub ordinary: SocketAddr,
    /// Alerts go here if it has such a socket, as `dispatcher.cfg` would send them.
    pub urgent: Option<SocketAddr>,
}

#[derive(Default)]
struct Books {
    answers: Answers,
    unanswered: HashMap<u64, Unanswered>,
    causes: Vec<Cause>,
    expected: HashMap<(u32, Topic), (bool, usize)>,
    /// The last two Call-IDs, by what they said, to know a retransmission from a repeat; and what was said last.
    heard: HashMap<(u32, Topic), ([u64; 2], Option<bool>)>,
    /// Present while repeats are allowed, because acknowledgements may be lost.
    repeats: Option<u64>,
    wrong: Vec<String>,
    unreachable: Range<u32>,
    mishaps: HashMap<u32, Mishap>,
    misses: HashMap<u32, Vec<Miss>>,
}

impl Books {
    /// What goes wrong with this notice, if anything.
    fn mishap(&self, user: u32, call: u64) -> Option<Mishap> {
        if self.unreachable.contains(&user) {
            return Some(Mishap::StaysSilent);
        }
        let mishap = *self.mishaps.get(&user)?;
        let is_first_notice = self.misses.get(&user).is_none_or(|misses| misses[0].call == call);
        is_first_notice.then_some(mishap)
    }

    fn miss(&mut self, user: u32, call: u64, now: Instant) {
        let misses = self.misses.entry(user).or_default();
        if misses.iter().all(|miss| miss.call != call) {
            misses.push(Miss { call, at: now });
        }
    }

    fn hear(&mut self, user: u32, topic: Topic, value: bool, call: u64, now: Instant) {
        // A node that gets late news of an alert tells its raiser again that it has ended.
        let knows_own_end = topic == (Topic::Alert { from: user })
            && !value
            && self.heard.get(&(user, Topic::Receipt)).is_some_and(|(_, last)| *last == Some(false));
        let (calls, last) = self.heard.entry((user, topic)).or_default();
        if std::mem::replace(&mut calls[usize::from(value)], call) == call {
            return;
        }
        if let (true, Some(repeats)) =
            (last.replace(value) == Some(value) || knows_own_end, &mut self.repeats)
        {
            return *repeats += 1;
        }
        match self.expected.remove(&(user, topic)) {
            Some((wanted, cause)) if wanted == value => {
                let cause = &mut self.causes[cause];
                cause.outstanding -= 1;
                cause.arrivals.push(Arrival { user, at: now });
            }
            _ => self.wrong.push(format!("u{user} was told {topic:?} {value} without cause")),
        }
    }
}

pub struct Core {
    socket: UdpSocket,
    pub address: SocketAddr,
    targets: Mutex<Vec<Target>>,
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
            targets: Mutex::new(vec![Target { ordinary: address, urgent: None }]),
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

    /// They take turns to have ten users each, as in `fleet.sql`.
    pub fn aim_at(&self, targets: impl IntoIterator<Item = Target>) {
        *self.targets.lock().unwrap_or_else(PoisonError::into_inner) = targets.into_iter().collect();
    }

    fn target(&self, user: u32, is_urgent: bool) -> SocketAddr {
        let targets = self.targets.lock().unwrap_or_else(PoisonError::into_inner);
        let Target { ordinary, urgent } = targets[user as usize / 10 % targets.len()];
        urgent.filter(|_| is_urgent).unwrap_or(ordinary)
    }

    /// These users, and no others, never answer from now on.
    pub fn lose(&self, users: Range<u32>) {
        self.books().unreachable = users;
    }

    /// Call before the user has missed any notice.
    pub fn plan_mishap(&self, user: u32, mishap: Mishap) {
        self.books().mishaps.insert(user, mishap);
    }

    /// When each notice came that the user did not accept.
    pub fn misses(&self, user: u32) -> Vec<Instant> {
        self.books().misses.get(&user).into_iter().flatten().map(|miss| miss.at).collect()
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
                for request in core.books().unanswered.values_mut().filter(|request| request.due <= swept) {
                    request.interval = T2.min(2 * request.interval);
                    request.due = swept + request.interval;
                    let _ = core
                        .socket
                        .send_to(request.text.as_bytes(), core.target(request.user, request.is_urgent));
                }
            }
        }
    }

    /// Kamailio keeps one connection to its next hop.
    fn serve(core: &Weak<Self>, stream: &TcpStream) {
        let _ = stream.set_nodelay(true);
        let mut reader = BufReader::with_capacity(TCP_READ_BYTES, stream);
        let mut writer = BufWriter::new(stream);
        while let Some((bytes, core)) = mcx_ue::read_message(&mut reader).zip(core.upgrade()) {
            core.take(&bytes, |answer| drop(writer.write_all(answer)));
            // Notices that came together are answered together, which saves a system call for each.
            if reader.buffer().is_empty() {
                let _ = writer.flush();
            }
        }
    }

    fn take(&self, bytes: &[u8], answer: impl FnOnce(&[u8])) {
        let text = str::from_utf8(bytes).unwrap_or_default();
        if text.starts_with("OPTIONS ") {
            return answer(messages::answer(messages::OK, text).as_bytes());
        }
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
            Some(Heard::Notice { user, topic, value, call }) => {
                let call = digest(call);
                let mishap = books.mishap(user, call);
                match mishap {
                    None => books.hear(user, topic, value, call, now),
                    Some(_) => books.miss(user, call, now),
                }
                drop(books);
                let status_line = match mishap {
                    None => messages::OK,
                    Some(Mishap::Answers480) => messages::UNAVAILABLE,
                    Some(Mishap::StaysSilent) => return,
                };
                answer(messages::answer(status_line, text).as_bytes());
            }
            Some(Heard::Configuration) => answer(messages::answer(messages::OK, text).as_bytes()),
            None => books.wrong.push(format!("unreadable: {text}")),
        }
    }

    pub fn text(&self, transport: &str, request: &Request) -> (u64, String) {
        let number = self.numbers.fetch_add(1, Relaxed);
        (number, request.text(transport, self.address, number))
    }

    /// Sends once, as a client does a periodic report.
    pub fn send(&self, request: &Request) {
        self.books().answers.sent += 1;
        let _ = self
            .socket
            .send_to(self.text("UDP", request).1.as_bytes(), self.target(request.user, request.is_urgent));
    }

    /// Sends until it is accepted.
    pub fn insist(&self, request: &Request) {
        let ((number, text), &Request { user, is_urgent, .. }) = (self.text("UDP", request), request);
        let mut books = self.books();
        books.answers.sent += 1;
        let _ = self.socket.send_to(text.as_bytes(), self.target(user, is_urgent));
        books
            .unanswered
            .insert(number, Unanswered { text, user, is_urgent, due: Instant::now() + T1, interval: T1 });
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
            // The table grows now, and not while notices are being timed.
            books.heard.entry((user, topic)).or_default();
            if books.expected.insert((user, topic), (value, cause)).is_some() {
                books.wrong.push(format!("u{user} still waited for its last {topic:?} notice"));
            }
        }
        books.causes.push(Cause { intended, outstanding, arrivals: Vec::with_capacity(outstanding) });
        cause
    }

    /// How long to wait for the notices that are expected now.
    pub fn patience(&self) -> Duration {
        PATIENCE + PATIENCE_PER_NOTICE * self.books().expected.len() as u32
    }

    /// How long the last notice of a cause took, if all have come. Fails once any notice was wrong.
    pub fn outcome_so_far(&self, cause: usize) -> Result<Option<Duration>> {
        ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
        let books = self.books();
        ensure!(books.wrong.is_empty(), "{}", books.wrong[..books.wrong.len().min(5)].join("; "));
        Ok(books.causes[cause].took())
    }

    /// Waits for all that a cause should bring, and gives how long the last of it took.
    pub fn outcome(&self, cause: usize) -> Result<Duration> {
        wait_until("the notices", self.patience(), || self.outcome_so_far(cause)).with_context(|| {
            let books = self.books();
            format!("{} notices have not come; {:?}", books.expected.len(), books.answers)
        })
    }

    /// The notices of a cause that have come so far, oldest first.
    pub fn arrivals(&self, cause: usize) -> Vec<Arrival> {
        self.books().causes[cause].arrivals.clone()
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

#[cfg(test)]
mod tests {
    use super::*;

    const USER: u32 = 7;

    #[test]
    fn a_retransmission_is_no_repeat_but_a_new_call_is() -> Result<()> {
        let (core, now) = (Core::bind()?, Instant::now());
        let [first, second] = [1, 2].map(|from| Topic::Alert { from });
        let [first_cause, second_cause] = [first, second].map(|topic| core.expect(now, topic, true, [USER]));

        core.books().hear(USER, first, true, 100, now);
        core.books().hear(USER, first, true, 100, now);
        assert!(core.outcome_so_far(first_cause)?.is_some());
        assert!(core.outcome_so_far(second_cause)?.is_none());

        core.books().hear(USER, first, true, 101, now);
        assert!(core.outcome_so_far(first_cause).is_err());
        Ok(())
    }

    #[test]
    fn a_mishap_meets_the_first_notice_and_its_retransmissions_but_not_the_retry() {
        let mut books = Books::default();
        books.mishaps.insert(USER, Mishap::StaysSilent);
        for _ in 0..2 {
            assert_eq!(books.mishap(USER, 100), Some(Mishap::StaysSilent));
            books.miss(USER, 100, Instant::now());
        }
        assert_eq!(books.misses[&USER].len(), 1);
        assert_eq!(books.mishap(USER, 101), None);
    }
}
