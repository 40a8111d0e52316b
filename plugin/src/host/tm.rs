//! The engine's side of `tm`: answering suspended requests, and sending new ones.

use std::{ffi::c_int, ptr, sync::OnceLock};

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

static ON_OUTCOME: OnceLock<Box<dyn Fn(u64, Response) + Send + Sync>> = OnceLock::new();

/// Says who gets the final response to each request that [`send`] has sent. Call it before the fork.
pub fn on_outcome(take: impl Fn(u64, Response) + Send + Sync + 'static) {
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

/// Sends a request, whose outcome comes back through [`on_outcome`]. Returns false if it could not be sent.
pub fn send(number: u64, request: &Outgoing, next_hop: &Uri, rng: &mut fastrand::Rng) -> bool {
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
        rest: [0; 32],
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
    // SAFETY: `tm` copies all of it into the request before it returns, and writes to the dialog
    // only. No URI is empty, which it relies on.
    unsafe { (api().t_uac)(&mut uac) > 0 }
}

/// Runs in whichever process got the response or the timeout, hence a number and no pointer.
extern "C" fn completed(_: *mut Opaque, _: c_int, parameters: *const sys::CallbackParameters) {
    guarded(|| {
        // SAFETY: `tm` passes its parameters, and in them the place of ours, valid for this call.
        let (number, code, reply) =
            unsafe { (*(*parameters).parameter, (*parameters).code, (*parameters).reply) };
        let mut response = Response::new(code.try_into().unwrap_or(500));
        if !response.is_success() && !reply.is_null() && reply.addr() != FAKED_REPLY {
            // SAFETY: it is a real response, which is live for this call.
            let mut reply = unsafe { Message::new(reply) };
            if let Ok(parsed) = sip::Message::parse(reply.bytes()) {
                response = Response { status: response.status, ..Response::relayed(&parsed) };
            }
        }
        if let Some(take) = ON_OUTCOME.get() {
            take(number as u64, response);
        }
    });
}
