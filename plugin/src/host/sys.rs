//! The part of Kamailio's C interface that the module uses, the same from 5.6 to 6.1.
//!
//! Debian ships no headers, so it is declared here. The core's symbols resolve when the module is loaded.

use std::{
    ffi::{c_char, c_int, c_uint, c_void},
    ptr,
};

/// A struct of the host's whose layout is not relied on.
#[repr(C)]
pub struct Opaque([u8; 0]);
pub type SipMsg = Opaque;

/// `str`: a length and bytes, with no terminator.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Str {
    pub s: *const u8,
    pub len: c_int,
}

impl Str {
    pub const NULL: Self = Self { s: ptr::null(), len: 0 };

    /// Valid for as long as `text` is.
    pub const fn of(text: &str) -> Self {
        Self { s: text.as_ptr(), len: text.len() as c_int }
    }

    /// # Safety
    /// The bytes must stay valid and unchanged for `'a`.
    pub unsafe fn bytes<'a>(self) -> &'a [u8] {
        match usize::try_from(self.len) {
            // SAFETY: the caller vouches for the bytes, and the pointer is not null.
            Ok(len) if !self.s.is_null() => unsafe { std::slice::from_raw_parts(self.s, len) },
            _ => &[],
        }
    }
}

#[repr(C)]
pub struct ModuleExports {
    pub name: *const c_char,
    pub dlflags: c_uint,
    pub commands: *const Command,
    pub parameters: *const Parameter,
    pub rpc_methods: *const RpcExport,
    pub variables: *const PvExport,
    pub response: *const c_void,
    pub init: extern "C" fn() -> c_int,
    pub child_init: extern "C" fn(rank: c_int) -> c_int,
    pub destroy: *const c_void,
}

pub type Fixup = unsafe extern "C" fn(parameter: *mut *mut c_void, number: c_int) -> c_int;
pub type CommandFunction = extern "C" fn(*mut SipMsg, *mut Opaque, *mut Opaque) -> c_int;

#[repr(C)]
pub struct Command {
    pub name: *const c_char,
    pub function: Option<CommandFunction>,
    pub arguments: c_int,
    pub fixup: Option<Fixup>,
    pub free_fixup: Option<Fixup>,
    pub routes: c_uint,
}

pub const REQUEST_ROUTE: c_uint = 1;
pub const EVENT_ROUTE: c_int = 1 | 1 << 9;
pub const ANY_ROUTE: c_uint = !0;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Parameter {
    pub name: *const c_char,
    pub kind: c_uint,
    pub target: *const c_void,
}

pub const PARAM_STRING: c_uint = 1;
pub const PARAM_INT: c_uint = 2;

#[repr(C)]
pub struct RpcExport {
    pub name: *const c_char,
    pub function: Option<extern "C" fn(*const Rpc, *mut c_void)>,
    pub documentation: *const *const c_char,
    pub flags: c_uint,
}

pub const RPC_RETURNS_ARRAY: c_uint = 1;

pub type RpcFormatted = unsafe extern "C" fn(handle: *mut c_void, format: *const c_char, ...) -> c_int;

/// The start of `rpc_t`.
#[repr(C)]
pub struct Rpc {
    pub fault: unsafe extern "C" fn(context: *mut c_void, code: c_int, format: *const c_char, ...),
    pub send: *const c_void,
    pub add: RpcFormatted,
    pub scan: RpcFormatted,
    pub printf: *const c_void,
    pub struct_add: RpcFormatted,
    pub array_add: RpcFormatted,
}

#[repr(C)]
pub struct PvExport {
    pub name: Str,
    pub kind: c_int,
    pub get: Option<extern "C" fn(*mut SipMsg, *mut Opaque, *mut PvValue) -> c_int>,
    /// The setter, and the parsers of a name, an index and a parameter.
    pub unused: [*const c_void; 4],
    pub parameter: c_int,
}

pub const PVT_OTHER: c_int = 22;

/// `pv_value_t`. Its integer grew in 5.7 and moved the flags, so only the text is read.
#[repr(C)]
pub struct PvValue {
    pub text: Str,
    pub rest: [u64; 2],
}

#[repr(C)]
pub struct Kemi {
    pub module: Str,
    pub name: Str,
    pub returns: c_int,
    pub function: *const c_void,
    pub arguments: [c_int; 6],
}

pub const KEMI_INT: c_int = 1;
pub const KEMI_STR: c_int = 2;

/// The start of `sr_module_t`.
#[repr(C)]
pub struct LoadedModule {
    pub path: *const c_char,
    pub handle: *mut c_void,
}

/// The start of `struct route_list`.
#[repr(C)]
pub struct RouteList {
    pub routes: *const *mut Opaque,
}

/// `ksr_logdata_t`.
#[repr(C)]
pub struct LogData {
    pub facility: c_int,
    pub level: c_int,
    pub level_name: *const c_char,
    pub file: *const c_char,
    pub line: c_int,
    pub module: *const c_char,
    pub function: *const c_char,
    pub prefix: *const c_char,
    pub pid: c_int,
    pub process: c_int,
}

/// `dlg_seq_t`.
#[repr(C)]
pub struct Sequence {
    pub value: c_uint,
    pub is_set: u8,
}

/// `dlg_t`.
#[repr(C)]
pub struct Dialog {
    pub call_id: Str,
    pub remote_tag: Str,
    pub local_tag: Str,
    pub local_sequence: Sequence,
    pub remote_sequence: Sequence,
    pub local_uri: Str,
    pub remote_uri: Str,
    pub remote_target: Str,
    pub next_hop: Str,
    /// Display names, state, route set and hooks: zero.
    pub unused: [usize; 14],
    pub socket: *mut Opaque,
    /// Callbacks: zero, with room to spare.
    pub rest: [usize; 16],
}

/// `uac_req_t`.
#[repr(C)]
pub struct UacRequest {
    pub method: *const Str,
    pub headers: *const Str,
    pub body: *const Str,
    pub socket: [*const Str; 2],
    pub dialog: *mut Dialog,
    pub callback_flags: c_int,
    pub callback: extern "C" fn(*mut Opaque, c_int, *const CallbackParameters),
    pub callback_parameter: usize,
    /// Zero. Each series has added fields at the end.
    pub rest: [usize; 16],
}

pub const TMCB_LOCAL_COMPLETED: c_int = 1 << 10;

/// The start of `struct tmcb_params`.
#[repr(C)]
pub struct CallbackParameters {
    pub request: *mut SipMsg,
    /// Null or -1 where `tm` made the response up.
    pub reply: *mut SipMsg,
    pub parameter: *const usize,
    pub code: c_int,
}

pub const LUMP_RPL_HDR: c_int = 1 << 1;
pub const LUMP_RPL_BODY: c_int = 1 << 2;
pub const PROC_MAIN: c_int = 0;
/// The rank of a process that may run routes, so that other modules set themselves up in it.
pub const PROC_XWORKER: c_int = 127;

unsafe extern "C" {
    pub static full_version: c_char;
    pub static ver_flags: c_char;
    pub static mut log_stderr: c_int;
    pub static mut process_no: c_int;
    pub static mut route_type: c_int;
    pub static mut event_rt: RouteList;
    pub static mut _km_log_func: unsafe extern "C" fn(c_int, *const c_char, ...);
    pub static mut _ksr_slog_func: Option<unsafe extern "C" fn(*mut LogData, *const c_char, ...)>;

    pub fn get_debug_level(module: *const c_char, length: c_int) -> c_int;
    pub fn get_debug_facility(module: *const c_char, length: c_int) -> c_int;
    pub fn find_module_by_name(name: *const c_char) -> *const LoadedModule;
    pub fn get_loaded_modules() -> *const LoadedModule;
    pub fn lookup_local_socket(address: *const Str) -> *mut Opaque;
    pub fn ksr_get_socket_by_name(name: *const Str) -> *mut Opaque;
    pub fn reset_dst_uri(message: *mut SipMsg);
    pub fn register_procs(count: c_int) -> c_int;
    pub fn cfg_register_child(count: c_int);
    pub fn cfg_child_init() -> c_int;
    /// `sr_shm_api_t`, which is all pointers: the pool's is the third.
    pub static mut _shm_root: [*mut Opaque; 16];
    pub fn cfg_register_ctx(context: *mut *mut Opaque, on_declare: *const Opaque) -> c_int;
    pub fn cfg_get_by_name(
        context: *mut Opaque,
        group: *const Str,
        instance: *const c_uint,
        name: *const Str,
        value: *mut usize,
        kind: *mut c_uint,
    ) -> c_int;
    pub fn fork_process(rank: c_int, description: *const c_char, with_tcp: c_int) -> c_int;
    pub fn pv_cache_get(name: *const Str) -> *mut Opaque;
    pub fn pv_get_spec_value(message: *mut SipMsg, variable: *mut Opaque, value: *mut PvValue) -> c_int;
    pub fn pv_get_strval(
        message: *mut SipMsg,
        parameter: *mut Opaque,
        value: *mut PvValue,
        text: *const Str,
    ) -> c_int;
    pub fn pv_get_null(message: *mut SipMsg, parameter: *mut Opaque, value: *mut PvValue) -> c_int;
    pub fn fixup_spve_all(parameter: *mut *mut c_void, number: c_int) -> c_int;
    pub fn fixup_free_spve_all(parameter: *mut *mut c_void, number: c_int) -> c_int;
    pub fn get_str_fparam(text: *mut Str, message: *mut SipMsg, parameter: *mut Opaque) -> c_int;
    pub fn add_lump_rpl2(message: *mut SipMsg, bytes: *const u8, length: c_int, flags: c_int) -> *mut c_void;
    pub fn sr_kemi_modules_add(exports: *const Kemi) -> c_int;
    pub fn sr_kemi_eng_get() -> *mut Opaque;
    pub fn sr_kemi_route(
        engine: *mut Opaque,
        message: *mut SipMsg,
        kind: c_int,
        function: *const Str,
        argument: *const Str,
    ) -> c_int;
    pub fn route_lookup(list: *mut RouteList, name: *const c_char) -> c_int;
    pub fn run_top_route(actions: *mut Opaque, message: *mut SipMsg, context: *mut Opaque) -> c_int;
    pub fn faked_msg_init() -> c_int;
    pub fn faked_msg_next() -> *mut SipMsg;
    pub fn reset_avps();
    pub fn xavp_reset_list();
    pub fn xavu_reset_list();
    pub fn xavi_reset_list();
}

/// What may be put in a [`Table`](super::Table).
///
/// # Safety
/// It must be plain data, which nothing changes once it is a static.
pub unsafe trait ReadOnly {}

macro_rules! read_only {
    ($($type:ty),*) => {$(
        // SAFETY: it is made of numbers and pointers, with no cell.
        unsafe impl ReadOnly for $type {}
    )*};
}

read_only!(*const c_char, ModuleExports, Command, Parameter, Kemi, RpcExport, PvExport);

// SAFETY: an array adds nothing to its items.
unsafe impl<T: ReadOnly, const N: usize> ReadOnly for [T; N] {}
