//! The threads at the engine's edge: one empties the link, one answers queries, one serves metrics.

use std::{
    io::{self, Read, Write},
    net::TcpListener,
    os::unix::net::UnixStream,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use mcx_model::metrics::{self, Sample};

use crate::{
    host,
    link::{Link, MAX_DATAGRAM, Post},
    wake,
};

const PATIENCE: Duration = Duration::from_secs(1);

pub type Letter = (Post, Option<UnixStream>);

/// Workers limit the requests that wait here, and each outcome answers a request of the engine's own.
pub struct Inbox {
    /// Alerts, cancellations, the script's marks, which must keep their order with them, and answers to probes.
    pub urgent: Receiver<Letter>,
    pub ordinary: Receiver<Letter>,
    answers: Sender<(UnixStream, serde_json::Value)>,
    metrics: Arc<Mutex<Vec<Sample>>>,
}

impl Inbox {
    pub fn start(link: &'static Link, listener: Option<TcpListener>) -> io::Result<Self> {
        let ((to_urgent, urgent), (to_ordinary, ordinary)) =
            (wake::channel(unbounded()), wake::channel(unbounded()));
        let mut buffer = vec![0; MAX_DATAGRAM];
        host::spawn("inbox", move || {
            loop {
                let Ok(letter) = link
                    .receive(&mut buffer)
                    .inspect_err(|error| log::error!("a post was unreadable: {error:#}"))
                else {
                    continue;
                };
                let is_urgent = match &letter.0 {
                    Post::Request(_, request) => request.kind.is_urgent(),
                    post => matches!(post, Post::Mark(..) | Post::Probed { .. }),
                };
                if is_urgent { to_urgent.send(letter) } else { to_ordinary.send(letter) }
            }
        })?;
        let (answers, unsent) = bounded::<(UnixStream, serde_json::Value)>(16);
        host::spawn("answers", move || {
            for (mut socket, answer) in &unsent {
                let _ = socket
                    .set_write_timeout(Some(PATIENCE))
                    .and_then(|()| socket.write_all(answer.to_string().as_bytes()));
            }
        })?;
        let metrics = Arc::<Mutex<Vec<Sample>>>::default();
        if let Some(listener) = listener {
            let latest = metrics.clone();
            host::spawn("metrics", move || {
                listener.incoming().flatten().for_each(|socket| drop(serve(socket, &latest)))
            })?;
        }
        Ok(Self { urgent, ordinary, answers, metrics })
    }

    pub fn answer(&self, socket: UnixStream, answer: serde_json::Value) {
        let _ = self.answers.try_send((socket, answer));
    }

    pub fn metrics(&self) -> Vec<Sample> {
        self.metrics.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn publish(&self, samples: Vec<Sample>) {
        *self.metrics.lock().unwrap_or_else(PoisonError::into_inner) = samples;
    }
}

/// Any request gets the metrics.
fn serve(mut socket: std::net::TcpStream, latest: &Mutex<Vec<Sample>>) -> io::Result<()> {
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    let mut request = Vec::new();
    let mut piece = [0; 2048];
    for _ in 0..8 {
        let length = socket.read(&mut piece)?;
        request.extend(&piece[..length]);
        if length == 0 || request.ends_with(b"\r\n\r\n") {
            break;
        }
    }
    let text = metrics::render(&latest.lock().unwrap_or_else(PoisonError::into_inner));
    let head = format!(
        "HTTP/1.1 200 OK\r\nContent-Type: {}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        metrics::CONTENT_TYPE,
        text.len()
    );
    socket.write_all((head + &text).as_bytes())
}
