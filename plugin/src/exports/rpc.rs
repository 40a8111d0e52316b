//! The RPC commands: `mcx.status`, `mcx.alerts` and `mcx.client`.

use std::{
    ffi::{CStr, CString, c_char, c_int, c_void},
    ptr,
};

use mcx_procedures::Query;
use serde_json::Value;

use crate::{
    host::{
        Table, guarded,
        sys::{self, Rpc, RpcExport, RpcFormatted},
    },
    module::MODULE,
};

macro_rules! method {
    ($name:literal, $function:ident, $flags:expr, $help:literal) => {{
        static HELP: Table<[*const c_char; 2]> = Table([$help.as_ptr(), ptr::null()]);
        RpcExport {
            name: $name.as_ptr(),
            function: Some($function),
            documentation: HELP.0.as_ptr(),
            flags: $flags,
        }
    }};
}

pub(super) static METHODS: Table<[RpcExport; 4]> = Table([
    method!(c"mcx.status", status, 0, c"The state of this node, its database and its queues."),
    method!(c"mcx.alerts", alerts, sys::RPC_RETURNS_ARRAY, c"The outstanding emergency alerts."),
    method!(
        c"mcx.client",
        client,
        sys::RPC_RETURNS_ARRAY,
        c"A user's clients, by id, MC ID or public user identity."
    ),
    RpcExport { name: ptr::null(), function: None, documentation: ptr::null(), flags: 0 },
]);

/// The host's RPC interface and its context, for one command.
struct Call(*const Rpc, *mut c_void);

extern "C" fn status(rpc: *const Rpc, context: *mut c_void) {
    guarded(|| Call(rpc, context).answer(Query::Status));
}

extern "C" fn alerts(rpc: *const Rpc, context: *mut c_void) {
    guarded(|| Call(rpc, context).answer(Query::Alerts));
}

extern "C" fn client(rpc: *const Rpc, context: *mut c_void) {
    guarded(|| {
        let call = Call(rpc, context);
        let mut name: *const c_char = ptr::null();
        // SAFETY: "s" stores a C string that lives until the command ends; "*" leaves the fault to
        // us, and "." turns a number into text.
        let name = unsafe {
            ((call.rpc().scan)(context, c"*.s".as_ptr(), &mut name) > 0 && !name.is_null())
                .then(|| CStr::from_ptr(name))
        };
        match name {
            Some(name) => call.answer(Query::Client(name.to_string_lossy().into_owned())),
            None => call.fault(400, "Give a user's id, MC ID or public user identity"),
        }
    });
}

impl Call {
    fn rpc(&self) -> &Rpc {
        // SAFETY: the host passes its interface, which is valid for the command.
        unsafe { &*self.0 }
    }

    fn answer(&self, query: Query) {
        match MODULE.get().map(|module| module.link.ask(query)) {
            Some(Ok(Value::Null)) => self.fault(404, "No such user"),
            Some(Ok(Value::Array(items))) => {
                items.iter().for_each(|item| self.add(self.rpc().add, self.1, None, item))
            }
            Some(Ok(value)) => self.add(self.rpc().add, self.1, None, &value),
            Some(Err(error)) => self.fault(503, &format!("{error:#}")),
            None => {}
        }
    }

    fn fault(&self, code: c_int, text: &str) {
        let text = CString::new(text).unwrap_or_default();
        // SAFETY: the format matches its argument, which the host copies.
        unsafe { (self.rpc().fault)(self.1, code, c"%s".as_ptr(), text.as_ptr()) };
    }

    /// Adds `value` to the reply, to an array, or under `name` to a struct. Fractions go as text,
    /// because `kamcmd`'s protocol keeps three decimals only.
    fn add(&self, add: RpcFormatted, parent: *mut c_void, name: Option<&str>, value: &Value) {
        let name = name.and_then(|name| CString::new(name).ok());
        let mut child: *mut c_void = ptr::null_mut();
        macro_rules! put {
            ($format:literal, $value:expr) => {
                // SAFETY: `parent` is a handle that `add` takes, and each format matches its
                // argument. The host copies names and text.
                unsafe {
                    match &name {
                        Some(name) => add(parent, $format.as_ptr(), name.as_ptr(), $value),
                        None => add(parent, $format.as_ptr(), $value),
                    }
                }
            };
        }
        match (value, value.as_i64().and_then(|number| c_int::try_from(number).ok())) {
            (Value::Null, _) => {}
            (_, Some(number)) => drop(put!(c"d", number)),
            (Value::Array(items), _) if put!(c"[", &raw mut child) >= 0 => {
                items.iter().for_each(|item| self.add(self.rpc().array_add, child, None, item));
            }
            (Value::Object(members), _) if put!(c"{", &raw mut child) >= 0 => {
                members
                    .iter()
                    .for_each(|(name, member)| self.add(self.rpc().struct_add, child, Some(name), member));
            }
            (Value::Array(_) | Value::Object(_), _) => {}
            (scalar, _) => {
                let text = CString::new(scalar.as_str().map_or_else(|| scalar.to_string(), str::to_owned))
                    .unwrap_or_default();
                put!(c"s", text.as_ptr());
            }
        }
    }
}
