//! What the module needs of `tm`, `sl` and `pv`, found once at start-up.

use std::{
    ffi::{CStr, c_char, c_int, c_uint},
    sync::OnceLock,
};

use anyhow::{Result, ensure};

use super::sys::{self, Opaque, SipMsg, Str};

/// The release series whose source the declarations in `sys` have been checked against.
const SERIES: [&str; 5] = ["5.6.", "5.7.", "5.8.", "6.0.", "6.1."];

/// The address of a pseudo-variable that the host has parsed and keeps for good.
#[derive(Clone, Copy)]
pub struct Variable(pub usize);

pub struct Api {
    pub t_newtran: unsafe extern "C" fn(*mut SipMsg) -> c_int,
    pub t_suspend: unsafe extern "C" fn(*mut SipMsg, *mut c_uint, *mut c_uint) -> c_int,
    pub t_lookup_ident_filter: unsafe extern "C" fn(*mut *mut Opaque, c_uint, c_uint, c_int) -> c_int,
    pub t_reply_with_body:
        unsafe extern "C" fn(*mut Opaque, c_uint, *const Str, *const Str, *const Str, *const Str) -> c_int,
    pub set_t: unsafe extern "C" fn(*mut Opaque, c_int),
    pub t_uac_with_ids: unsafe extern "C" fn(*mut sys::UacRequest, *mut c_uint, *mut c_uint) -> c_int,
    pub t_release_transaction: unsafe extern "C" fn(*mut Opaque) -> c_int,
    pub unref_cell: unsafe extern "C" fn(*mut Opaque),
    pub send_reply: unsafe extern "C" fn(*mut SipMsg, c_int, *const Str) -> c_int,
    pub buffer: Variable,
    pub source: Variable,
    pub received_at: Variable,
    pub protocol: Variable,
    pub connection: Variable,
    pub destination: Variable,
}

static API: OnceLock<Api> = OnceLock::new();

pub fn api() -> &'static Api {
    API.get().expect("start-up has bound the host's API")
}

/// Such as `kamailio 5.6.3 (x86_64/linux)`.
pub fn host_version() -> &'static str {
    // SAFETY: `full_version` is a constant C string in the host.
    let text = unsafe { CStr::from_ptr(&raw const sys::full_version) }.to_str().unwrap_or_default();
    text.find(')').map_or(text, |end| &text[..=end])
}

/// The compile flags that the host's loader wants a module to have.
pub fn host_flags() -> String {
    // SAFETY: the host returns null or a module that it keeps loaded, whose handle came from dlopen. The
    // loader has accepted its `module_flags`, so that points to a C string. `ver_flags` is a constant one.
    unsafe {
        let other = sys::get_loaded_modules().as_ref();
        let symbol = other.map(|loaded| libc::dlsym(loaded.handle, c"module_flags".as_ptr()));
        if let Some(flags) = symbol.and_then(|symbol| symbol.cast::<*const c_char>().as_ref()) {
            return CStr::from_ptr(*flags).to_string_lossy().into_owned();
        }
        let own = CStr::from_ptr(&raw const sys::ver_flags).to_string_lossy();
        // From 6.1 the core's own string has these too, and the loader's has not.
        own.replace(", DBG_QM_MALLOC, DBG_F_MALLOC, DBG_TLSF_MALLOC", "")
    }
}

pub fn bind() -> Result<()> {
    // The module echoes the host's version strings, so the core's own check passes for any build.
    let version = host_version();
    let is_known = SERIES
        .iter()
        .any(|series| version.strip_prefix("kamailio ").is_some_and(|rest| rest.starts_with(series)));
    ensure!(
        is_known && cfg!(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))),
        "{version} is not supported: mcx knows the layouts of Kamailio 5.6 to 6.1 on 64-bit Linux"
    );
    // SAFETY: each field's type is the signature that the function has in those series.
    let api = unsafe {
        Api {
            t_newtran: function(c"tm", c"t_newtran")?,
            t_suspend: function(c"tm", c"t_suspend")?,
            t_lookup_ident_filter: function(c"tm", c"t_lookup_ident_filter")?,
            t_reply_with_body: function(c"tm", c"t_reply_with_body")?,
            set_t: function(c"tm", c"set_t")?,
            t_uac_with_ids: function(c"tm", c"t_uac_with_ids")?,
            t_release_transaction: function(c"tm", c"t_release_transaction")?,
            unref_cell: function(c"tm", c"unref_cell")?,
            send_reply: function(c"sl", c"send_reply")?,
            buffer: variable("$mb")?,
            source: variable("$si")?,
            received_at: variable("$RAut")?,
            protocol: variable("$proto")?,
            connection: variable("$conid")?,
            destination: variable("$du")?,
        }
    };
    API.get_or_init(|| api);
    Ok(())
}

/// # Safety
/// `F` must be a pointer to a function with the signature of `name`.
pub(super) unsafe fn function<F>(module: &CStr, name: &CStr) -> Result<F> {
    // SAFETY: the host returns null or a module that it keeps loaded, whose handle came from dlopen.
    let symbol = unsafe {
        sys::find_module_by_name(module.as_ptr())
            .as_ref()
            .map(|loaded| libc::dlsym(loaded.handle, name.as_ptr()))
    };
    let module = module.to_string_lossy();
    let Some(symbol) = symbol else { anyhow::bail!("module {module} must be loaded too") };
    ensure!(!symbol.is_null(), "module {module} has no function {name:?}");
    // SAFETY: the caller vouches for the type, and the symbol is not null.
    Ok(unsafe { std::mem::transmute_copy(&symbol) })
}

fn variable(name: &'static str) -> Result<Variable> {
    // SAFETY: the name is static, and the host copies it.
    let variable = unsafe { sys::pv_cache_get(&Str::of(name)) };
    ensure!(!variable.is_null(), "module pv must be loaded too");
    Ok(Variable(variable.expose_provenance()))
}
