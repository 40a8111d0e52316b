//! The `log` crate, through Kamailio's logger.

use std::{
    ffi::{CStr, CString, c_int},
    sync::{Mutex, PoisonError},
};

use log::{Level, Log, Metadata, Record};

use super::{process::is_main_thread, sys};

/// Lines from the engine's other threads, which must not call the host.
static DEFERRED: Mutex<Vec<(Level, String)>> = Mutex::new(Vec::new());
const MAX_DEFERRED: usize = 1000;

struct Logger;

pub fn install() {
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(log::LevelFilter::Debug);
    }
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
}

impl Log for Logger {
    /// The Postgres driver's debug lines would quote data.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("mcx")
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        if is_main_thread() {
            write(record.level(), record.args());
        } else if let mut deferred = DEFERRED.lock().unwrap_or_else(PoisonError::into_inner)
            && deferred.len() < MAX_DEFERRED
        {
            deferred.push((record.level(), record.args().to_string()));
        }
    }

    fn flush(&self) {}
}

/// Writes what other threads have logged.
pub fn flush_log() {
    let lines = std::mem::take(&mut *DEFERRED.lock().unwrap_or_else(PoisonError::into_inner));
    lines.iter().for_each(|(level, line)| write(*level, line));
}

fn write(level: Level, line: &dyn std::fmt::Display) {
    let (number, name, priority): (c_int, &CStr, c_int) = match level {
        Level::Error => (-1, c"ERROR", libc::LOG_ERR),
        Level::Warn => (0, c"WARNING", libc::LOG_WARNING),
        Level::Info => (2, c"INFO", libc::LOG_INFO),
        Level::Debug | Level::Trace => (3, c"DEBUG", libc::LOG_DEBUG),
    };
    let module = c"mcx".as_ptr();
    // SAFETY: this is the main thread, and the name is static.
    if unsafe { sys::get_debug_level(module, 3) } < number {
        return;
    }
    // A line may quote a peer, who must not be able to start another.
    let line = CString::new(line.to_string().replace(char::is_control, " ")).unwrap_or_default();
    // SAFETY: this is the main thread, which alone changes the host's logging variables. Each format
    // matches its arguments, and the line is only ever an argument.
    unsafe {
        let facility = priority | sys::get_debug_facility(module, 3);
        let (level_name, pid, process, empty) =
            (name.as_ptr(), libc::getpid(), sys::process_no, c"".as_ptr());
        if let Some(structured) = sys::_ksr_slog_func {
            let mut data = sys::LogData {
                facility,
                level: number,
                level_name,
                file: empty,
                line: 0,
                module,
                function: empty,
                prefix: empty,
                pid,
                process,
            };
            structured(&mut data, c"%s\n".as_ptr(), line.as_ptr());
        } else if sys::log_stderr != 0 {
            let text =
                format!("{process:2}({pid}) {}: mcx: {}\n", name.to_string_lossy(), line.to_string_lossy());
            libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len());
        } else {
            (sys::_km_log_func)(facility, c"%s: mcx: %s\n".as_ptr(), level_name, line.as_ptr());
        }
    }
}
