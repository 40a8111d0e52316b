//! The symbols that Kamailio looks for in a module, and the entry points behind them. No panic leaves one.
#![allow(non_upper_case_globals)]

mod rpc;

use std::{
    ffi::{CStr, CString, c_char, c_int, c_uint, c_void},
    ptr,
    sync::atomic::{AtomicI32, AtomicPtr, Ordering::Relaxed},
};

use mcx_procedures::GroupMark;
use mcx_wire::{Refusal, Service};

use crate::{
    config::{NUMBER_PARAMETERS, TEXT_PARAMETERS},
    driver,
    host::{
        Message, Table, api, events, guarded, logger, process,
        sys::{self, Command, CommandFunction, Kemi, Opaque, Parameter, SipMsg, Str},
        tm,
    },
    link::Post,
    module::{MODULE, Module},
    worker,
};

#[unsafe(no_mangle)]
static exports: Table<sys::ModuleExports> = Table(sys::ModuleExports {
    name: c"mcx".as_ptr(),
    dlflags: 0,
    commands: COMMANDS.0.as_ptr(),
    parameters: PARAMETERS.0.as_ptr(),
    rpc_methods: rpc::METHODS.0.as_ptr(),
    variables: events::VARIABLES.0.as_ptr(),
    response: ptr::null(),
    init,
    child_init,
    destroy: ptr::null(),
});

#[unsafe(no_mangle)]
static module_interface_ver: c_uint = 4;

/// The core compares these two with its own strings, so they echo those; `api::bind` does the real check.
#[unsafe(no_mangle)]
static module_flags: AtomicPtr<c_char> = AtomicPtr::new(ptr::null_mut());
#[unsafe(no_mangle)]
static module_version: AtomicPtr<c_char> = AtomicPtr::new(ptr::null_mut());

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = {
    extern "C" fn on_load() {
        module_version.store(CString::new(api::host_version()).unwrap_or_default().into_raw(), Relaxed);
        module_flags.store(CString::new(api::host_flags()).unwrap_or_default().into_raw(), Relaxed);
    }
    on_load
};

const UNSET: c_int = c_int::MIN;
static TEXTS: [AtomicPtr<c_char>; TEXT_PARAMETERS.len()] = [const { AtomicPtr::new(ptr::null_mut()) }; _];
static NUMBERS: [AtomicI32; NUMBER_PARAMETERS.len()] = [const { AtomicI32::new(UNSET) }; _];

static PARAMETERS: Table<[Parameter; TEXT_PARAMETERS.len() + NUMBER_PARAMETERS.len() + 1]> = {
    let mut all = [Parameter { name: ptr::null(), kind: 0, target: ptr::null() }; _];
    let mut at = 0;
    while at < TEXT_PARAMETERS.len() + NUMBER_PARAMETERS.len() {
        all[at] = match at.checked_sub(TEXT_PARAMETERS.len()) {
            None => Parameter {
                name: TEXT_PARAMETERS[at].as_ptr(),
                kind: sys::PARAM_STRING,
                target: TEXTS[at].as_ptr().cast(),
            },
            Some(at) => Parameter {
                name: NUMBER_PARAMETERS[at].as_ptr(),
                kind: sys::PARAM_INT,
                target: NUMBERS[at].as_ptr().cast(),
            },
        };
        at += 1;
    }
    Table(all)
};

fn parameter(name: &str) -> Option<String> {
    let find = |names: &[&CStr]| names.iter().position(|found| found.to_bytes() == name.as_bytes());
    let number =
        find(&NUMBER_PARAMETERS).map(|at| NUMBERS[at].load(Relaxed)).filter(|&number| number != UNSET);
    let text = find(&TEXT_PARAMETERS).map(|at| TEXTS[at].load(Relaxed)).filter(|text| !text.is_null());
    // SAFETY: the host has stored a C string there, which it never frees.
    text.map(|text| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
        .or(number.map(|number| number.to_string()))
}

extern "C" fn init() -> c_int {
    logger::install();
    let start = || -> anyhow::Result<()> {
        api::bind()?;
        let module = Module::new(&parameter)?;
        let module = MODULE.get_or_init(|| module);
        tm::on_outcome(|outcome| module.pass_on_outcome(outcome));
        // SAFETY: this is module initialisation, when processes are registered.
        let is_registered = unsafe {
            sys::cfg_register_child(1);
            sys::register_procs(1) >= 0 && sys::faked_msg_init() >= 0
        };
        anyhow::ensure!(is_registered, "the engine process could not be registered");
        Ok(())
    };
    let outcome = guarded(start).map(|outcome| outcome.inspect_err(|error| log::error!("{error:#}")));
    if matches!(outcome, Some(Ok(()))) { 0 } else { -1 }
}

extern "C" fn child_init(rank: c_int) -> c_int {
    let is_fine = rank != sys::PROC_MAIN
        || MODULE.get().is_some_and(|module| process::fork_engine(|| driver::run(module)));
    if is_fine { 0 } else { -1 }
}

/// To the script, positive is true and negative false; zero would stop the route.
fn truth(value: bool) -> c_int {
    if value { 1 } else { -1 }
}

fn handle(raw: *mut SipMsg, identity: Option<&str>) -> c_int {
    // SAFETY: the host lends the request for this call.
    let mut message = unsafe { Message::new(raw) };
    let Some(module) = MODULE.get() else { return truth(false) };
    truth(guarded(|| worker::handle(module, &mut message, identity)).unwrap_or_else(|| {
        module.shared.count(500);
        guarded(|| {
            message.reply(&module.config.settings.identities.refuse(Service::Mcptt, &Refusal::Internal))
        });
        true
    }))
}

const MARKS: [GroupMark; 6] = [
    GroupMark::Communication(true),
    GroupMark::Communication(false),
    GroupMark::Emergency(true),
    GroupMark::Emergency(false),
    GroupMark::ImminentPeril(true),
    GroupMark::ImminentPeril(false),
];

fn mark(service: &str, group: &str, mark: GroupMark) -> c_int {
    let post = || -> anyhow::Result<()> {
        let post = Post::Mark(service.parse().map_err(anyhow::Error::msg)?, group.parse()?, mark);
        MODULE.get().map_or(Ok(()), |module| module.link.post(&post))
    };
    truth(guarded(post).is_some_and(|outcome| {
        outcome.inspect_err(|error| log::error!("cannot mark {group:?}: {error:#}")).is_ok()
    }))
}

extern "C" fn w_handle(message: *mut SipMsg, _: *mut Opaque, _: *mut Opaque) -> c_int {
    handle(message, None)
}

extern "C" fn w_handle_as(message: *mut SipMsg, identity: *mut Opaque, _: *mut Opaque) -> c_int {
    // SAFETY: the host lends the request, and has fixed the argument up as `COMMANDS` asks.
    handle(message, Some(&unsafe { Message::new(message).argument(identity) }))
}

extern "C" fn w_mark<const MARK: usize>(
    message: *mut SipMsg,
    service: *mut Opaque,
    group: *mut Opaque,
) -> c_int {
    // SAFETY: the host lends the message, and has fixed the arguments up as `COMMANDS` asks.
    let [service, group] =
        [service, group].map(|argument| unsafe { Message::new(message).argument(argument) });
    mark(&service, &group, MARKS[MARK])
}

const fn command(name: &CStr, function: CommandFunction, arguments: c_int, routes: c_uint) -> Command {
    let fixups: [Option<sys::Fixup>; 2] =
        if arguments > 0 { [Some(sys::fixup_spve_all), Some(sys::fixup_free_spve_all)] } else { [None; 2] };
    Command {
        name: name.as_ptr(),
        function: Some(function),
        arguments,
        fixup: fixups[0],
        free_fixup: fixups[1],
        routes,
    }
}

static COMMANDS: Table<[Command; 9]> = Table([
    command(c"mcx_handle", w_handle, 0, sys::REQUEST_ROUTE),
    command(c"mcx_handle", w_handle_as, 1, sys::REQUEST_ROUTE),
    command(c"mcx_communication_start", w_mark::<0>, 2, sys::ANY_ROUTE),
    command(c"mcx_communication_end", w_mark::<1>, 2, sys::ANY_ROUTE),
    command(c"mcx_emergency_start", w_mark::<2>, 2, sys::ANY_ROUTE),
    command(c"mcx_emergency_end", w_mark::<3>, 2, sys::ANY_ROUTE),
    command(c"mcx_imminent_peril_start", w_mark::<4>, 2, sys::ANY_ROUTE),
    command(c"mcx_imminent_peril_end", w_mark::<5>, 2, sys::ANY_ROUTE),
    Command { name: ptr::null(), function: None, arguments: 0, fixup: None, free_fixup: None, routes: 0 },
]);

fn kemi_text(text: Option<&Str>) -> String {
    // SAFETY: the KEMI engine keeps an argument's bytes for the call.
    String::from_utf8_lossy(text.map_or(&[], |text| unsafe { text.bytes() })).into_owned()
}

extern "C" fn ki_handle(message: *mut SipMsg) -> c_int {
    handle(message, None)
}

extern "C" fn ki_handle_as(message: *mut SipMsg, identity: Option<&Str>) -> c_int {
    handle(message, Some(&kemi_text(identity)))
}

extern "C" fn ki_mark<const MARK: usize>(
    _: *mut SipMsg,
    service: Option<&Str>,
    group: Option<&Str>,
) -> c_int {
    mark(&kemi_text(service), &kemi_text(group), MARKS[MARK])
}

/// The engines use the names as C strings too, so they are terminated.
const fn kemi(name: &CStr, function: *const c_void, texts: usize) -> Kemi {
    let arguments =
        [if texts > 0 { sys::KEMI_STR } else { 0 }, if texts > 1 { sys::KEMI_STR } else { 0 }, 0, 0, 0, 0];
    let name = Str { s: name.as_ptr().cast(), len: name.count_bytes() as c_int };
    Kemi {
        module: Str { s: c"mcx".as_ptr().cast(), len: 3 },
        name,
        returns: sys::KEMI_INT,
        function,
        arguments,
    }
}

static KEMI: Table<[Kemi; 9]> = Table([
    kemi(c"handle", ki_handle as _, 0),
    kemi(c"handle_as", ki_handle_as as _, 1),
    kemi(c"communication_start", ki_mark::<0> as _, 2),
    kemi(c"communication_end", ki_mark::<1> as _, 2),
    kemi(c"emergency_start", ki_mark::<2> as _, 2),
    kemi(c"emergency_end", ki_mark::<3> as _, 2),
    kemi(c"imminent_peril_start", ki_mark::<4> as _, 2),
    kemi(c"imminent_peril_end", ki_mark::<5> as _, 2),
    Kemi { module: Str::NULL, name: Str::NULL, returns: 0, function: ptr::null(), arguments: [0; 6] },
]);

#[unsafe(no_mangle)]
extern "C" fn mod_register(_: *const c_char, _: *mut c_int, _: *mut c_void, _: *mut c_void) -> c_int {
    // SAFETY: the table is static and ends with an empty entry.
    unsafe { sys::sr_kemi_modules_add(KEMI.0.as_ptr()) }
}
