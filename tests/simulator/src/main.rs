//! Runs many seeds, or replays one.

use std::{
    process::ExitCode,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use clap::Parser;
use mcx_simulator::{Story, Summary, replay, run};

/// How much of a failure's history is printed unasked.
const SHORT_HISTORY: usize = 40;

/// Runs nodes and clients in a made-up world with faults, and checks what the clients come to believe.
#[derive(Parser)]
#[command(name = "ops/simulate")]
struct Options {
    #[arg(long, value_enum, default_value_t)]
    story: Story,
    /// How many seeds to run.
    #[arg(long, default_value_t = 10_000)]
    seeds: u64,
    /// The first of them.
    #[arg(long, default_value_t = 1)]
    from: u64,
    /// Instead, run this one seed and print all that happens in it.
    #[arg(long, conflicts_with_all = ["seeds", "from"])]
    seed: Option<u64>,
    /// Go on after a failure, and list every seed that fails.
    #[arg(long)]
    keep_going: bool,
}

#[derive(Default)]
struct Results {
    total: Summary,
    passed: u64,
    failures: Vec<(u64, String)>,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let has_passed = options.seed.map_or_else(|| run_many(&options), |seed| run_one(options.story, seed));
    if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run_one(story: Story, seed: u64) -> bool {
    let (outcome, history) = replay(story, seed);
    history.iter().for_each(|line| println!("{line}"));
    match &outcome {
        Ok(summary) => println!("Seed {seed} passes: {summary:?}"),
        Err(rule) => println!("Seed {seed} fails: {rule}"),
    }
    outcome.is_ok()
}

fn run_many(options: &Options) -> bool {
    let (started, next, results) = (Instant::now(), AtomicU64::new(0), Mutex::new(Results::default()));
    let work = || {
        loop {
            let count = next.fetch_add(1, Relaxed);
            let Some(seed) = options.from.checked_add(count).filter(|_| count < options.seeds) else {
                return;
            };
            let outcome = run(options.story, seed);
            let mut results = results.lock().unwrap_or_else(PoisonError::into_inner);
            match outcome {
                Ok(summary) => {
                    results.total += summary;
                    results.passed += 1;
                }
                Err(rule) => {
                    println!("Seed {seed} fails: {rule}");
                    results.failures.push((seed, rule));
                }
            }
            if !results.failures.is_empty() && !options.keep_going {
                return;
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let Results { total, passed, mut failures } =
        results.into_inner().unwrap_or_else(PoisonError::into_inner);
    failures.sort();
    if let Some((seed, rule)) = failures.first().filter(|_| !options.keep_going) {
        print_short_history(options.story, *seed, rule);
    }
    let Summary { faults, edits, requests, notices, simulated_s, .. } = total;
    println!(
        "{faults} faults, {edits} edits, {requests} requests and {notices} notices in {:.1} simulated hours; it took {:.0?}.",
        simulated_s as f64 / 3600.0,
        started.elapsed()
    );
    println!("seeds: {passed} passed, {} failed", failures.len());
    failures.is_empty()
}

/// The last faults and rounds, and the last that happened to the user whom the rule names first.
fn print_short_history(story: Story, seed: u64, rule: &str) {
    let user = rule
        .split(|c: char| !c.is_ascii_alphanumeric())
        .find(|word| word.len() == 2 && word.starts_with('u'));
    let (_, history) = replay(story, seed);
    let is_telling = |line: &&String| {
        !line.contains(" postgres: ")
            && (line.contains(" == ") || user.is_none_or(|user| line.contains(user)))
    };
    let lines: Vec<_> = history.iter().filter(is_telling).collect();
    lines[lines.len().saturating_sub(SHORT_HISTORY)..].iter().for_each(|line| println!("{line}"));
    let option = match story {
        Story::Rounds => "",
        Story::Tunnel => " --story tunnel",
        Story::Incident => " --story incident",
    };
    println!("All of it: ops/simulate{option} --seed {seed}");
}
