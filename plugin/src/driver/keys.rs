//! Keeps the file of the issuer's keys up to date, on a thread of its own.

use std::{
    fs, io,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use mcx_jwt::issuer::{LEAST_INTERVAL, REFRESH};

use crate::{config::Discovery, host, module::Module};

/// How often it looks whether a worker has met a key that is not known.
const POLL: Duration = Duration::from_millis(100);

pub fn start(module: &'static Module) -> io::Result<()> {
    let Some(discovery) = &module.config.discovery else { return Ok(()) };
    host::spawn("keys", move || {
        let (shared, mut is_failing) = (&module.shared, false);
        loop {
            let began = module.uptime();
            let result = fetch(discovery);
            match (&result, std::mem::replace(&mut is_failing, result.is_err())) {
                (Err(why), false) => {
                    log::error!("cannot fetch the issuer's keys, so the last ones stay: {why:#}")
                }
                (Ok(()), true) => log::warn!("can fetch the issuer's keys again"),
                _ => {}
            }
            if !is_failing {
                shared.keys_fetched.store(began.as_micros() as u64, Relaxed);
            }
            shared.keys_wanted.store(0, Relaxed);
            let due = Instant::now() + REFRESH;
            std::thread::sleep(LEAST_INTERVAL);
            while !is_failing && shared.keys_wanted.load(Relaxed) == 0 && Instant::now() < due {
                std::thread::sleep(POLL);
            }
        }
    })
}

fn fetch(Discovery { issuer, file }: &Discovery) -> Result<()> {
    let keys = issuer.fetch_keys()?;
    if fs::read_to_string(file).is_ok_and(|held| held == keys) {
        return Ok(());
    }
    let draft = file.with_added_extension("new");
    let written = fs::write(&draft, keys).and_then(|()| fs::rename(&draft, file));
    written.with_context(|| format!("cannot write {}", file.display()))
}
