//! SIP over UDP and TCP, with the non-INVITE transactions of RFC 3261 §17.

use std::{
    collections::HashMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream, UdpSocket},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, Weak,
        mpsc::{self, Receiver, Sender},
    },
    thread,
    time::{Duration, Instant},
};

use mcx_wire::{
    Response,
    sip::{self, Message},
};

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// Timers F and J.
const LIFETIME: Duration = Duration::from_secs(32);
const TICK: Duration = Duration::from_millis(50);
const MAX_MESSAGE: usize = 65_535;

/// Where to send.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    pub address: SocketAddr,
    pub tcp: bool,
}

/// A SIP message as it came off the wire.
#[derive(Debug, Clone)]
pub struct Packet(Vec<u8>);

impl Packet {
    pub fn message(&self) -> Message<'_> {
        Message::parse(&self.0).expect("only messages that parse become packets")
    }

    pub fn header(&self, name: &str) -> Option<String> {
        self.message().headers.get(name).map(str::to_owned)
    }

    /// 0 for a request.
    pub fn status(&self) -> u16 {
        self.message().status().unwrap_or(0)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0).into_owned()
    }
}

#[derive(Debug, Clone)]
enum Way {
    Udp(SocketAddr),
    Tcp(Arc<TcpStream>),
}

/// A request that awaits its answer. Copies of it are absorbed.
#[derive(Debug)]
pub struct Incoming {
    pub packet: Packet,
    way: Way,
    shared: Weak<Shared>,
}

struct Pending {
    bytes: Vec<u8>,
    way: Way,
    started: Instant,
    next: Instant,
    interval: Duration,
    done: Box<dyn FnOnce(Option<Packet>) + Send>,
}

#[derive(Default)]
struct State {
    pending: HashMap<String, Pending>,
    /// Requests seen lately, by branch, with the answer once there is one.
    seen: HashMap<String, (Instant, Option<Vec<u8>>)>,
    connections: HashMap<SocketAddr, Arc<TcpStream>>,
}

struct Shared {
    socket: UdpSocket,
    state: Mutex<State>,
    requests: Sender<Incoming>,
}

/// One address, on UDP and TCP. Its threads end when the last clone is dropped.
#[derive(Clone)]
pub struct Endpoint {
    shared: Arc<Shared>,
    address: SocketAddr,
}

fn branch(message: &Message<'_>) -> Option<String> {
    sip::parameter(message.headers.list("Via").next()?, "branch").map(str::to_owned)
}

impl Endpoint {
    /// Also gives the requests that arrive. Port 0 picks a free one.
    pub fn bind(address: SocketAddr) -> io::Result<(Self, Receiver<Incoming>)> {
        let both = || -> io::Result<_> {
            let socket = UdpSocket::bind(address)?;
            Ok((TcpListener::bind(socket.local_addr()?)?, socket))
        };
        let (listener, socket) = (0..10).find_map(|_| both().ok()).map_or_else(both, Ok)?;
        rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 8 << 20)?;
        socket.set_read_timeout(Some(TICK))?;
        listener.set_nonblocking(true)?;
        let (requests, incoming) = mpsc::channel();
        let (address, reader) = (socket.local_addr()?, socket.try_clone()?);
        let shared = Arc::new(Shared { socket, state: Mutex::default(), requests });
        let weak = Arc::downgrade(&shared);
        thread::spawn(move || {
            let (mut buffer, mut ticked) = (vec![0; MAX_MESSAGE], Instant::now());
            loop {
                let received = reader.recv_from(&mut buffer);
                let Some(shared) = weak.upgrade() else { return };
                if let Ok((length, from)) = received {
                    shared.take(buffer[..length].to_vec(), Way::Udp(from));
                }
                if ticked.elapsed() >= TICK {
                    listener
                        .incoming()
                        .map_while(Result::ok)
                        .for_each(|stream| shared.read_stream(Arc::new(stream)));
                    shared.tick();
                    ticked = Instant::now();
                }
            }
        });
        Ok((Self { shared, address }, incoming))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Sends a request, and gives `done` its final response, or `None` if none comes in 32 s.
    /// `headers` are whole lines; Via, Max-Forwards and Content-Length are added.
    pub fn send(
        &self,
        to: Peer,
        method: &str,
        uri: &str,
        headers: &str,
        body: &[u8],
        done: impl FnOnce(Option<Packet>) + Send + 'static,
    ) {
        let (branch, transport) =
            (format!("z9hG4bK{:032x}", fastrand::u128(..)), if to.tcp { "TCP" } else { "UDP" });
        let via = format!("Via: SIP/2.0/{transport} {};rport;branch={branch}", self.address);
        let head = format!(
            "{method} {uri} SIP/2.0\r\n{via}\r\nMax-Forwards: 70\r\n{headers}Content-Length: {}\r\n\r\n",
            body.len()
        );
        let Ok(way) = self.shared.way_to(to) else { return done(None) };
        let (bytes, started) = ([head.as_bytes(), body].concat(), Instant::now());
        let pending = Pending {
            bytes: bytes.clone(),
            way: way.clone(),
            started,
            next: started + T1,
            interval: T1,
            done: Box::new(done),
        };
        self.shared.state().pending.insert(branch, pending);
        self.shared.write(&way, &bytes);
    }

    /// The same, waiting for the response.
    pub fn request(&self, to: Peer, method: &str, uri: &str, headers: &str, body: &[u8]) -> Option<Packet> {
        let (done, answer) = mpsc::channel();
        self.send(to, method, uri, headers, body, move |packet| drop(done.send(packet)));
        answer.recv().ok().flatten()
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn way_to(self: &Arc<Self>, peer: Peer) -> io::Result<Way> {
        if !peer.tcp {
            return Ok(Way::Udp(peer.address));
        }
        if let Some(stream) = self.state().connections.get(&peer.address) {
            return Ok(Way::Tcp(stream.clone()));
        }
        let stream = Arc::new(TcpStream::connect_timeout(&peer.address, T2)?);
        self.state().connections.insert(peer.address, stream.clone());
        self.read_stream(stream.clone());
        Ok(Way::Tcp(stream))
    }

    /// A failure shows as a missing response.
    fn write(&self, way: &Way, bytes: &[u8]) {
        let _one_at_a_time = self.state();
        let _ = match way {
            Way::Udp(to) => self.socket.send_to(bytes, to).map(drop),
            Way::Tcp(stream) => (&**stream).write_all(bytes),
        };
    }

    fn read_stream(self: &Arc<Self>, stream: Arc<TcpStream>) {
        let weak = Arc::downgrade(self);
        let _ = stream.set_nodelay(true).and(stream.set_write_timeout(Some(T2)));
        thread::spawn(move || {
            let mut reader = BufReader::new(&*stream);
            while let Some((bytes, shared)) = read_message(&mut reader).zip(weak.upgrade()) {
                shared.take(bytes, Way::Tcp(stream.clone()));
            }
            if let Some(shared) = weak.upgrade() {
                shared.state().connections.retain(|_, open| !Arc::ptr_eq(open, &stream));
            }
        });
    }

    fn take(self: &Arc<Self>, bytes: Vec<u8>, way: Way) {
        let Some((branch, status)) =
            Message::parse(&bytes).ok().and_then(|message| Some((branch(&message)?, message.status())))
        else {
            return;
        };
        let mut state = self.state();
        match (status, state.seen.get(&branch)) {
            (Some(..200), _) | (None, Some((_, None))) => {}
            (Some(_), _) => {
                let pending = state.pending.remove(&branch);
                drop(state);
                pending
                    .into_iter()
                    .zip([Packet(bytes)])
                    .for_each(|(pending, packet)| (pending.done)(Some(packet)));
            }
            (None, Some((_, Some(answer)))) => {
                let answer = answer.clone();
                drop(state);
                self.write(&way, &answer);
            }
            (None, None) => {
                state.seen.insert(branch, (Instant::now(), None));
                drop(state);
                let incoming = Incoming { packet: Packet(bytes), way, shared: Arc::downgrade(self) };
                if incoming.is_probe() {
                    incoming.reply(200);
                } else {
                    let _ = self.requests.send(incoming);
                }
            }
        }
    }

    fn tick(&self) {
        let (mut state, now) = (self.state(), Instant::now());
        state.seen.retain(|_, (since, _)| now - *since < LIFETIME);
        let expired: Vec<_> =
            state.pending.extract_if(|_, pending| now - pending.started >= LIFETIME).collect();
        for pending in state.pending.values_mut().filter(|pending| pending.next <= now) {
            pending.interval = (pending.interval * 2).min(T2);
            pending.next = now + pending.interval;
            if let Way::Udp(to) = pending.way {
                let _ = self.socket.send_to(&pending.bytes, to);
            }
        }
        drop(state);
        expired.into_iter().for_each(|(_, pending)| (pending.done)(None));
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.state().connections.values().for_each(|stream| drop(stream.shutdown(std::net::Shutdown::Both)));
    }
}

/// RFC 3261 §18.3: on a stream, Content-Length tells where a message ends.
pub fn read_message(reader: &mut impl BufRead) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    while !bytes.ends_with(b"\r\n\r\n") {
        let room = MAX_MESSAGE.checked_sub(bytes.len())?;
        reader.take(room as u64).read_until(b'\n', &mut bytes).ok().filter(|&length| length > 0)?;
        if bytes == b"\r\n" {
            bytes.clear();
        }
    }
    let (head, length) = (bytes.len(), Message::parse(&bytes).ok()?.content_length().unwrap_or(0));
    bytes.resize(head + Some(length).filter(|&length| length <= MAX_MESSAGE)?, 0);
    reader.read_exact(&mut bytes[head..]).ok().map(|()| bytes)
}

impl Incoming {
    /// A server asks whether this hop is there (RFC 3261 §11). The endpoint answers that by itself.
    fn is_probe(&self) -> bool {
        self.packet.0.starts_with(b"OPTIONS ") && self.packet.header("Max-Forwards").as_deref() == Some("0")
    }

    pub fn reply(&self, status: u16) {
        self.respond(&Response::new(status));
    }

    pub fn respond(&self, response: &Response) {
        let message = self.packet.message();
        let mut text = format!("SIP/2.0 {} {}\r\n", response.status, response.reason());
        for name in ["Via", "From", "To", "Call-ID", "CSeq"] {
            let tag = if name == "To" && message.headers.tag(name).is_none() {
                format!(";tag={:x}", fastrand::u64(..))
            } else {
                String::new()
            };
            message.headers.all(name).for_each(|value| text.extend([name, ": ", value, &tag, "\r\n"]));
        }
        let body = response.body.as_ref().map_or("", |body| &body.text);
        let bytes = format!("{text}{}Content-Length: {}\r\n\r\n{body}", response.header_block(), body.len())
            .into_bytes();
        if let Some(shared) = self.shared.upgrade() {
            shared
                .state()
                .seen
                .extend(branch(&message).map(|branch| (branch, (Instant::now(), Some(bytes.clone())))));
            shared.write(&self.way, &bytes);
        }
    }
}
