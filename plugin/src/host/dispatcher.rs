//! Reads a set of destinations from Kamailio's `dispatcher` module.

use std::ffi::c_int;

use anyhow::Result;
use mcx_wire::Uri;

use super::{
    api::function,
    message::Message,
    sys::{self, SipMsg},
};

/// `DS_ALG_SERIAL`, `DS_SETOP_DSTURI` and `DS_USE_NEXT`.
const BY_PRIORITY: c_int = 8;
const SET_DESTINATION: c_int = 0;
const USE_NEXT: c_int = 1;
/// The most that are read.
const MAX_DESTINATIONS: usize = 64;

pub struct DispatcherSet {
    set: c_int,
    select: unsafe extern "C" fn(*mut SipMsg, c_int, c_int, c_int) -> c_int,
    update: unsafe extern "C" fn(*mut SipMsg, c_int, c_int) -> c_int,
}

impl DispatcherSet {
    pub fn bind(set: c_int) -> Result<Self> {
        // SAFETY: each field's type is the signature that the function has in the series that start-up lets through.
        unsafe {
            let select = function(c"dispatcher", c"ds_select_dst")?;
            Ok(Self { set, select, update: function(c"dispatcher", c"ds_update_dst")? })
        }
    }

    /// Its active destinations, by priority. Without the module's flag 2 that is just the first.
    pub fn active(&self) -> Vec<Uri> {
        let mut found = Vec::new();
        // SAFETY: this is the engine's main thread, outside any route, so the host's spare message is free
        // for use. What the calls leave in it and in the XAVPs is freed as the core does after a request.
        unsafe {
            let message = sys::faked_msg_next();
            let mut status = (self.select)(message, self.set, BY_PRIORITY, SET_DESTINATION);
            for _ in 0..MAX_DESTINATIONS {
                if status <= 0 {
                    break;
                }
                found.extend(Message::new(message).destination());
                status = (self.update)(message, USE_NEXT, SET_DESTINATION);
            }
            sys::reset_dst_uri(message);
            sys::xavp_reset_list();
        }
        found
    }
}
