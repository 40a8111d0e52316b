#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    mcx_fuzz::file::check(bytes);
});
