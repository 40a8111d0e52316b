//! The engine's side of `tm`: answering suspended requests, and sending new ones.

use std::{ffi::c_int, ptr, sync::OnceLock};

use mcx_engine::{Hops, Transaction};
use mcx_procedures::Ticket;
use mcx_wire::{Outgoing, Response, Uri, sip};

use super::{
    api::api,
    guarded,
    message::{Message, Suspended},
    sys::{self, Opaque, Sequence, Str},
};

/// `tm`'s values for no transaction, no branch, and a response that it has made up, such as a timeout.
const T_UNDEFINED: usize = usize::MAX;
const T_BR_UNDEFINED: c_int = -1;
const FAKED_REPLY: usize = usize::MAX;

/// How a request that [`send`] has sent has ended.
pub struct Outcome {
    pub number: u64,
    pub response: Response,
    /// For a probe, the host's id of the connection that its response came in on.
    pub connection: Option<u32>,
}

/// One of the host's listening sockets, which it keeps for good.
#[derive(Debug, Clone, Copy)]
pub struct Socket(usize);

impl Socket {
    /// By its name, or by its address as in `udp:192.0.2.1:5060`.
    pub fn find(text: &str) -> Option<Self> {
        // The host may look one byte beyond the text.
        let terminated = format!("{text}\0");
        let text = Str::of(&terminated[..text.len()]);
        // SAFETY: the host has opened its list of sockets before any module starts, and keeps nothing of the text.
        let found = unsafe {
            let named = sys::ksr_get_socket_by_name(&text);
            if named.is_null() { sys::lookup_local_socket(&text) } else { named }
        };
        (!found.is_null()).then(|| Self(found.expose_provenance()))
    }
}

static ON_OUTCOME: OnceLock<Box<dyn Fn(Outcome) + Send + Sync>> = OnceLock::new();

/// Says who gets the final response to each request that [`send`] has sent. Call it before the fork.
pub fn on_outcome(take: impl Fn(Outcome) + Send + Sync + 'static) {
    ON_OUTCOME.get_or_init(|| Box::new(take));
}

/// Answers a suspended request, unless `tm` has timed it out.
pub fn reply(ticket: Ticket, response: &Response, rng: &mut fastrand::Rng) {
    let Suspended { index, label, in_dialog } = Suspended::of(ticket);
    // Given a tag, `tm` would replace the one that the request has (RFC 3261 §8.2.6.2).
    let tag = match &response.tag {
        _ if in_dialog => String::new(),
        Some(tag) => tag.clone(),
        None => format!("{:016x}", rng.u64(..)),
    };
    let (headers, body) = (response.header_block(), response.body.as_ref().map_or("", |body| &body.text));
    let [reason, body, headers, tag] = [response.reason(), body, &headers, &tag].map(Str::of);
    let mut transaction = ptr::null_mut();
    // SAFETY: a successful lookup takes a reference to the transaction, which the reply releases.
    // The strings outlive the call. The lookup also makes it this process's current transaction,
    // which is undone so that nothing uses it once it is freed.
    unsafe {
        if (api().t_lookup_ident_filter)(&mut transaction, index, label, 1) > 0 {
            (api().t_reply_with_body)(transaction, response.status.into(), &reason, &body, &headers, &tag);
        }
        (api().set_t)(ptr::without_provenance_mut(T_UNDEFINED), T_BR_UNDEFINED);
    }
}

/// The core's `tcp_conn_wq_max`.
pub fn tcp_queue_bytes() -> Option<usize> {
    let (mut context, mut value, mut kind) = (ptr::null_mut(), 0, 0);
    // SAFETY: the engine has its copy of the configuration, and the names are static. The setting is an
    // integer, which the host gives in place of a pointer.
    let is_read = unsafe {
        sys::cfg_register_ctx(&mut context, ptr::null()) == 0
            && sys::cfg_get_by_name(
                context,
                &Str::of("tcp"),
                ptr::null(),
                &Str::of("conn_wq_max"),
                &mut value,
                &mut kind,
            ) == 0
    };
    is_read.then_some(value)
}

/// Stops repeating a request, and lets `tm` free its transaction. No outcome need follow.
pub fn end(Transaction(id): Transaction) {
    let mut transaction = ptr::null_mut();
    // SAFETY: a successful lookup takes a reference to a transaction that has not ended, which is given
    // back. Releasing one that another process ends meanwhile is harmless. The lookup also makes it this
    // process's current transaction, which is undone.
    unsafe {
        if (api().t_lookup_ident_filter)(&mut transaction, (id >> u32::BITS) as u32, id as u32, 1) > 0 {
            (api().t_release_transaction)(transaction);
            (api().unref_cell)(transaction);
        }
        (api().set_t)(ptr::without_provenance_mut(T_UNDEFINED), T_BR_UNDEFINED);
    }
}

/// Sends a request, whose outcome comes back through [`on_outcome`]. Gives `None` if `tm` would not take it.
/// `next_hop` must name no host, or `tm` would wait for DNS.
pub fn send(
    number: u64,
    request: &Outgoing,
    next_hop: &Uri,
    socket: Option<Socket>,
    rng: &mut fastrand::Rng,
) -> Option<Transaction> {
    let fresh = format!("{:032x}{:016x}", rng.u128(..), rng.u64(..));
    let (call_id, local_tag, remote_tag, cseq) = match &request.dialog {
        Some((dialog, cseq)) => (&*dialog.call_id, &*dialog.local_tag, &*dialog.remote_tag, *cseq),
        None => (&fresh[..32], &fresh[32..], "", 1),
    };
    let mut dialog = sys::Dialog {
        call_id: Str::of(call_id),
        remote_tag: Str::of(remote_tag),
        local_tag: Str::of(local_tag),
        local_sequence: Sequence { value: cseq, is_set: 1 },
        remote_sequence: Sequence { value: 0, is_set: 0 },
        local_uri: Str::of(request.from.as_str()),
        remote_uri: Str::of(request.to.as_str()),
        remote_target: Str::of(request.request_uri().as_str()),
        next_hop: Str::of(next_hop.as_str()),
        unused: [0; 14],
        socket: socket.map_or(ptr::null_mut(), |Socket(address)| ptr::with_exposed_provenance_mut(address)),
        rest: [0; 16],
    };
    let header_block = request.header_block();
    let [method, headers, body] =
        [request.method, &header_block, request.body.as_ref().map_or("", |body| &body.text)].map(Str::of);
    let mut uac = sys::UacRequest {
        method: &method,
        headers: &headers,
        body: &body,
        socket: [ptr::null(); 2],
        dialog: &mut dialog,
        callback_flags: sys::TMCB_LOCAL_COMPLETED,
        callback: completed,
        callback_parameter: number as usize,
        rest: [0; 16],
    };
    let (mut index, mut label) = (0, 0);
    // SAFETY: `tm` copies all of it into the request before it returns, and writes to the dialog
    // only. No URI is empty, which it relies on.
    let is_taken = unsafe { (api().t_uac_with_ids)(&mut uac, &mut index, &mut label) > 0 };
    is_taken.then_some(Transaction(u64::from(index) << u32::BITS | u64::from(label)))
}

/// Runs in whichever process got the response or the timeout, hence a number and no pointer.
extern "C" fn completed(_: *mut Opaque, _: c_int, parameters: *const sys::CallbackParameters) {
    guarded(|| {
        // SAFETY: `tm` passes its parameters, and in them the place of ours, valid for this call.
        let (number, code, reply) =
            unsafe { (*(*parameters).parameter, (*parameters).code, (*parameters).reply) };
        let response = Response::new(code.try_into().unwrap_or(500));
        let mut outcome = Outcome { number: number as u64, response, connection: None };
        if !reply.is_null() && reply.addr() != FAKED_REPLY {
            // SAFETY: it is a real response, which is live for this call.
            let mut reply = unsafe { Message::new(reply) };
            if Hops::is_probe(outcome.number) {
                outcome.connection = reply.connection();
            } else if !outcome.response.is_success()
                && let Ok(parsed) = sip::Message::parse(reply.bytes())
            {
                outcome.response = Response { status: outcome.response.status, ..Response::relayed(&parsed) };
            }
        }
        if let Some(take) = ON_OUTCOME.get() {
            take(outcome);
        }
    });
}
