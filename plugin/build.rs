//! Tells the linker to bind the module's own symbols to itself.
//!
//! Every Kamailio module exports `module_version`. Some, such as `app_lua`, are loaded with global symbols,
//! and this module would otherwise write to theirs.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-cdylib-link-arg=-Wl,-Bsymbolic");
}
