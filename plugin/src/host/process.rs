//! The engine's process, its threads, and memory shared across the fork.

use std::{
    ffi::c_int,
    io,
    mem::MaybeUninit,
    ptr,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use super::{api::host_version, guarded, sys};

static TERMINATING: AtomicBool = AtomicBool::new(false);

pub fn is_main_thread() -> bool {
    // SAFETY: neither call has a precondition.
    unsafe { libc::gettid() == libc::getpid() }
}

/// Zeroed words that every process forked later shares. Pages are taken only as they are used.
pub fn shared_words(count: usize) -> io::Result<&'static [AtomicU64]> {
    let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: an anonymous mapping touches no existing memory.
    let start = unsafe { libc::mmap(ptr::null_mut(), count * size_of::<AtomicU64>(), access, flags, -1, 0) };
    if start == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the mapping is that long, page-aligned, zeroed, never unmapped, and used through atomics only.
    Ok(unsafe { std::slice::from_raw_parts(start.cast(), count) })
}

/// The bytes that are free in Kamailio's own shared memory.
pub fn free_shared_memory() -> usize {
    // 5.8 added a function before `xavailable`.
    let at = if ["kamailio 5.6.", "kamailio 5.7."].iter().any(|old| host_version().starts_with(old)) {
        14
    } else {
        15
    };
    // SAFETY: the table is filled before any module starts and never changes. In the series that start-up
    // lets through, that entry is this function, which takes the pool's lock itself.
    unsafe {
        let root = sys::_shm_root;
        std::mem::transmute::<*mut sys::Opaque, unsafe extern "C" fn(*mut sys::Opaque) -> usize>(root[at])(
            root[2],
        )
    }
}

/// Forks the engine, in which `run` runs until the process ends. Returns whether that worked.
pub fn fork_engine(run: impl FnOnce()) -> bool {
    // SAFETY: called from the main process's child-init, for a process registered at start-up.
    let pid = unsafe { sys::fork_process(sys::PROC_XWORKER, c"mcx engine".as_ptr(), 1) };
    if pid != 0 {
        return pid > 0;
    }
    extern "C" fn terminate(_: c_int) {
        TERMINATING.store(true, Relaxed);
    }
    // SAFETY: this is the new process, with one thread. The host's handler would exit at once;
    // this one only sets a flag, so that what is pending can be stored first.
    unsafe {
        let is_ready = sys::cfg_child_init() == 0;
        for signal in [libc::SIGTERM, libc::SIGINT] {
            libc::signal(signal, terminate as *const () as libc::sighandler_t);
        }
        let is_clean = is_ready && guarded(run).is_some();
        libc::_exit(c_int::from(!is_clean))
    }
}

pub fn is_terminating() -> bool {
    TERMINATING.load(Relaxed)
}

/// Starts a thread that takes no signals, since the host's handlers assume the main thread.
/// If `work` panics it is started again.
pub fn spawn(name: &str, mut work: impl FnMut() + Send + 'static) -> io::Result<()> {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: `sigfillset` fills `all`, and `pthread_sigmask` fills `before`.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_BLOCK, all.as_ptr(), before.as_mut_ptr());
    }
    let thread = std::thread::Builder::new().name(format!("mcx {name}")).spawn(move || {
        while guarded(&mut work).is_none() {
            std::thread::sleep(Duration::from_secs(1));
        }
    });
    // SAFETY: `before` was filled above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut()) };
    thread.map(drop)
}
