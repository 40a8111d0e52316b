//! Datagrams from Kamailio's other processes to the engine.

use std::{
    io::{self, IoSlice, IoSliceMut, Read},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::net::{UnixDatagram, UnixStream},
    },
    time::Duration,
};

use anyhow::{Context, Result};
use mcx_procedures::{GroupMark, Query, RefusedAlert, Ticket};
use mcx_wire::{Response, Service, Uri, request::Request};
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags,
};
use serde::{Deserialize, Serialize};

/// Above the largest SIP message that Kamailio takes.
pub const MAX_DATAGRAM: usize = 192 * 1024;
/// A thread of the engine does nothing but empty the socket, so it is full only while that thread
/// waits for a processor.
const SEND_PATIENCE: Duration = Duration::from_millis(50);
const QUERY_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Serialize, Deserialize)]
pub enum Post {
    Request(Ticket, Box<Request>),
    /// The final response to a request that the engine sent.
    Outcome(u64, Response),
    /// The same for a probe of a next hop.
    Probed {
        number: u64,
        status: u16,
        connection: Option<u32>,
    },
    Mark(Service, Uri, GroupMark),
    /// A worker has refused an alert.
    Refused(Box<RefusedAlert>),
    /// Comes with the socket to answer on.
    Query(Query),
    /// There is something in a shared queue.
    Doorbell,
}

pub struct Link {
    near: UnixDatagram,
    far: UnixDatagram,
}

impl Link {
    pub fn new() -> io::Result<Self> {
        let (near, far) = UnixDatagram::pair()?;
        near.set_write_timeout(Some(SEND_PATIENCE))?;
        net::sockopt::set_socket_send_buffer_size(&near, 4 << 20)?;
        Ok(Self { near, far })
    }

    pub fn post(&self, post: &Post) -> Result<()> {
        self.post_with(post, &[])
    }

    fn post_with(&self, post: &Post, sockets: &[BorrowedFd<'_>]) -> Result<()> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut ancillary = SendAncillaryBuffer::new(&mut space);
        if !sockets.is_empty() {
            ancillary.push(SendAncillaryMessage::ScmRights(sockets));
        }
        let bytes = postcard::to_stdvec(post)?;
        anyhow::ensure!(bytes.len() <= MAX_DATAGRAM, "too large for the engine's queue");
        net::sendmsg(&self.near, &[IoSlice::new(&bytes)], &mut ancillary, SendFlags::NOSIGNAL)
            .context("the engine's queue is full")?;
        Ok(())
    }

    pub fn ask(&self, query: Query) -> Result<serde_json::Value> {
        let (mut ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(QUERY_PATIENCE))?;
        self.post_with(&Post::Query(query), &[theirs.as_fd()])?;
        drop(theirs);
        let mut answer = Vec::new();
        ours.read_to_end(&mut answer).context("the engine did not answer")?;
        serde_json::from_slice(&answer).context("the engine did not answer")
    }

    /// Waits for the next post. For the engine only.
    pub fn receive(&self, buffer: &mut [u8]) -> Result<(Post, Option<UnixStream>)> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut ancillary = RecvAncillaryBuffer::new(&mut space);
        let length =
            net::recvmsg(&self.far, &mut [IoSliceMut::new(buffer)], &mut ancillary, RecvFlags::CMSG_CLOEXEC)?
                .bytes;
        let socket = ancillary.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut sockets) => sockets.next().map(UnixStream::from),
            _ => None,
        });
        Ok((postcard::from_bytes(&buffer[..length])?, socket))
    }
}
