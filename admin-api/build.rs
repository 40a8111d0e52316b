//! Bundles the console with the packages that `console/package-lock.json` pins, for `mcx-admin` to embed.
//!
//! Where npm is missing or fails, the API is still built, with a page that says so. With
//! `MCX_CONSOLE=required` that is an error, and with `MCX_CONSOLE=skip` npm is not tried.

use std::{
    collections::BTreeSet,
    env, fs, io,
    path::{Path, PathBuf},
    process::Command,
};

const INPUTS: [&str; 4] = ["package.json", "package-lock.json", "tsconfig.json", "src"];

fn main() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets it"));
    let (work, site) = (out.join("console"), out.join("site"));
    fs::create_dir_all(&site)?;
    INPUTS.iter().for_each(|input| println!("cargo::rerun-if-changed=console/{input}"));
    let wish = env::var("MCX_CONSOLE").unwrap_or_default();
    let bundled =
        if wish == "skip" { Err(io::Error::other("MCX_CONSOLE=skip")) } else { bundle(&work, &site) };
    if let Err(why) = bundled {
        if wish == "required" {
            return Err(io::Error::other(format!("cannot build the console: {why}")));
        }
        // Only a build that lacks the console depends on the variable, so setting it costs others no rebuild.
        println!("cargo::rerun-if-env-changed=MCX_CONSOLE");
        println!("cargo::warning=building without the console, which needs npm and its registry");
        why.to_string().lines().take(12).for_each(|line| println!("cargo::warning={line}"));
        fs::copy("console/src/missing.html", site.join("index.html"))?;
        ["main.js", "main.css", "licenses.txt"].iter().try_for_each(|name| fs::write(site.join(name), ""))?;
    }
    Ok(())
}

/// Works on a copy, since a build may not write to its source.
fn bundle(work: &Path, site: &Path) -> io::Result<()> {
    let (lock, installed) = (fs::read("console/package-lock.json")?, work.join("installed-lock.json"));
    let _ = fs::remove_dir_all(work.join("src"));
    fs::create_dir_all(work)?;
    INPUTS.iter().try_for_each(|input| copy(&Path::new("console").join(input), &work.join(input)))?;
    if !fs::read(&installed).is_ok_and(|earlier| earlier == lock) {
        let _ = fs::remove_file(&installed);
        npm(work, &["ci", "--omit=dev", "--ignore-scripts", "--prefer-offline", "--fetch-retries=1"])?;
        fs::write(installed, lock)?;
    }
    npm(work, &["run", "bundle"])?;
    copy(&work.join("dist"), site)?;
    fs::write(site.join("licenses.txt"), licences(work)?)?;
    copy(&work.join("src/index.html"), &site.join("index.html"))
}

fn npm(directory: &Path, arguments: &[&str]) -> io::Result<()> {
    let mut command = Command::new("npm");
    command.args(arguments).args(["--no-audit", "--no-fund"]).current_dir(directory);
    let output = command.output().map_err(|error| io::Error::other(format!("cannot run npm: {error}")))?;
    let failure = || format!("npm {} failed:\n{}", arguments[0], String::from_utf8_lossy(&output.stderr));
    if output.status.success() { Ok(()) } else { Err(io::Error::other(failure())) }
}

fn copy(from: &Path, to: &Path) -> io::Result<()> {
    if !from.is_dir() {
        return fs::copy(from, to).map(drop);
    }
    fs::create_dir_all(to)?;
    fs::read_dir(from)?.try_for_each(|entry| {
        let name = entry?.file_name();
        copy(&from.join(&name), &to.join(&name))
    })
}

/// The licence of each package that the bundler read.
fn licences(work: &Path) -> io::Result<String> {
    let inputs = fs::read_to_string(work.join("inputs.json"))?;
    let package = |path: &str| {
        path.split('/').take(if path.starts_with('@') { 2 } else { 1 }).collect::<Vec<_>>().join("/")
    };
    let mut text = String::new();
    for name in inputs.split("\"node_modules/").skip(1).map(package).collect::<BTreeSet<_>>() {
        let directory = work.join("node_modules").join(&name);
        let read = |file| fs::read_to_string(directory.join(file));
        text += &format!("==== {name}\n\n{}\n", read("LICENSE").or_else(|_| read("LICENSE.md"))?);
    }
    Ok(text)
}
