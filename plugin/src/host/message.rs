//! A SIP message that Kamailio lends to one call.

use std::{ffi::c_int, marker::PhantomData, net::IpAddr, ptr};

use mcx_procedures::Ticket;
use mcx_wire::{Response, Uri};

use super::{
    api::{Variable, api},
    sys::{self, Opaque, SipMsg, Str},
};

/// What `tm` knows a suspended request by.
pub(super) struct Suspended {
    pub(super) index: u32,
    pub(super) label: u32,
    pub(super) in_dialog: bool,
}

impl Suspended {
    /// No index is large enough to need the top bit.
    const IN_DIALOG: u64 = 1 << 63;

    fn ticket(&self) -> Ticket {
        let flag = if self.in_dialog { Self::IN_DIALOG } else { 0 };
        Ticket(flag | u64::from(self.index) << u32::BITS | u64::from(self.label))
    }

    pub(super) fn of(Ticket(ticket): Ticket) -> Self {
        let index = ((ticket & !Self::IN_DIALOG) >> u32::BITS) as u32;
        Self { index, label: ticket as u32, in_dialog: ticket & Self::IN_DIALOG != 0 }
    }
}

pub struct Message<'call>(*mut SipMsg, PhantomData<&'call mut SipMsg>);

pub enum Suspension {
    Suspended(Ticket),
    /// `tm` has dealt with it.
    Retransmission,
    Failed,
}

impl Message<'_> {
    /// # Safety
    /// `raw` must be a message that stays valid while this lives.
    pub unsafe fn new(raw: *mut SipMsg) -> Self {
        Self(raw, PhantomData)
    }

    fn variable(&mut self, variable: Variable) -> &[u8] {
        let mut value = sys::PvValue { text: Str::NULL, rest: [0; 2] };
        // SAFETY: the message is live, and the host keeps the variable for good.
        let status = unsafe {
            sys::pv_get_spec_value(self.0, ptr::with_exposed_provenance_mut(variable.0), &mut value)
        };
        // SAFETY: the host may reuse the buffer on its next call, and the slice borrows `self`, so
        // none can be made while it is held.
        if status == 0 { unsafe { value.text.bytes() } } else { &[] }
    }

    /// The message as it was received.
    pub fn bytes(&mut self) -> &[u8] {
        self.variable(api().buffer)
    }

    pub fn source(&mut self) -> Option<IpAddr> {
        str::from_utf8(self.variable(api().source)).ok()?.parse().ok()
    }

    /// The advertised address of the socket that it came in on.
    pub fn received_at(&mut self) -> Option<Uri> {
        str::from_utf8(self.variable(api().received_at)).ok()?.parse().ok()
    }

    /// The host's id of the connection that it came in on, if that is one over TCP.
    pub(super) fn connection(&mut self) -> Option<u32> {
        // `$conid` takes a lock that does not exist with `disable_tcp`, which would crash the host.
        if !matches!(self.variable(api().protocol), b"tcp" | b"tls") {
            return None;
        }
        str::from_utf8(self.variable(api().connection)).ok()?.parse().ok()
    }

    /// Where it would be sent next.
    pub(super) fn destination(&mut self) -> Option<Uri> {
        str::from_utf8(self.variable(api().destination)).ok()?.parse().ok()
    }

    /// The value of a script function's argument; empty if it has none.
    ///
    /// # Safety
    /// `argument` must be what `fixup_spve_all` made of it.
    pub unsafe fn argument(&mut self, argument: *mut Opaque) -> String {
        let mut text = Str::NULL;
        // SAFETY: the caller vouches for the argument, and the text is copied before the next call.
        unsafe {
            let status = sys::get_str_fparam(&mut text, self.0, argument);
            String::from_utf8_lossy(if status == 0 { text.bytes() } else { &[] }).into_owned()
        }
    }

    /// Answers now: statelessly, unless there is a transaction.
    pub fn reply(&mut self, response: &Response) {
        let has_headers = !response.headers.is_empty() || response.body.is_some();
        let headers = if has_headers { response.header_block() } else { String::new() };
        let body = response.body.as_ref().map_or("", |body| &body.text);
        for (text, kind) in [(&*headers, sys::LUMP_RPL_HDR), (body, sys::LUMP_RPL_BODY)] {
            if !text.is_empty() {
                // SAFETY: the message is live, and the host copies the bytes.
                unsafe { sys::add_lump_rpl2(self.0, text.as_ptr(), text.len() as c_int, kind) };
            }
        }
        // `sl` copies a reason that does not end in NUL, and the host's allocator is slow.
        let reason = if response.status == 200 { "OK\0" } else { response.reason() };
        // SAFETY: the message is live; the reason is static and not empty, as `sl` needs.
        unsafe { (api().send_reply)(self.0, response.status.into(), &Str::of(reason)) };
    }

    /// Makes a transaction that absorbs retransmissions until the engine answers it.
    pub fn suspend(&mut self, in_dialog: bool) -> Suspension {
        let (mut index, mut label) = (0, 0);
        // SAFETY: the message is a live request. An error of `t_newtran` may only mean that the
        // script has made the transaction already; `t_suspend` fails if there is none.
        unsafe {
            if (api().t_newtran)(self.0) == 0 {
                return Suspension::Retransmission;
            }
            if (api().t_suspend)(self.0, &mut index, &mut label) != 0 {
                return Suspension::Failed;
            }
        }
        Suspension::Suspended(Suspended { index, label, in_dialog }.ticket())
    }
}
