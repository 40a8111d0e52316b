//! The `mcx-ue` command.

mod cli;
mod session;

use std::{process::ExitCode, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::{CommandFactory, Parser};
use mcx_geodata::{Hints, trace};
use mcx_ue::{Cancel, Event, Purpose};
use mcx_wire::pidf::Topic;

use self::{
    cli::{Cli, Command},
    session::Session,
};

fn main() -> ExitCode {
    run(&Cli::parse())
        .inspect_err(|error| eprintln!("mcx-ue: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run(cli: &Cli) -> Result<()> {
    match &cli.command {
        Command::Completions { shell } => {
            clap_complete::generate(*shell, &mut Cli::command(), "mcx-ue", &mut std::io::stdout())
        }
        Command::Man { directory } => clap_mangen::generate_to(Cli::command(), directory)?,
        Command::Alert { adhoc: Some(criteria), .. } => {
            Session::open(cli)?.until_receipt(true, |client| client.adhoc_alert(criteria))?
        }
        Command::Alert { group, .. } => {
            Session::open(cli)?.until_receipt(true, |client| client.alert(group.as_ref()))?
        }
        Command::Cancel { group, adhoc: true, .. } => {
            Session::open(cli)?.until_receipt(false, |client| client.adhoc_cancel(group))?
        }
        Command::Cancel { group, originated_by, end_emergency, .. } => {
            let cancel = Cancel {
                group: Some(group.clone()),
                originated_by: originated_by.clone(),
                end_group_emergency: *end_emergency,
            };
            Session::open(cli)?.until_receipt(false, |client| {
                let may_end_it = !end_emergency || client.profile.may_cancel_group_emergency;
                ensure!(may_end_it, "the user profile does not allow ending a group's emergency");
                client.cancel(cancel)
            })?;
        }
        Command::EndEmergency { group } => {
            Session::open(cli)?.until_receipt(false, |client| client.end_emergency(group))?
        }
        Command::EndImminentPeril { group } => {
            let session = Session::open(cli)?;
            session.ue.with(|client| client.end_imminent_peril(group))?;
            session.until_accepted(&Purpose::EndImminentPeril { group: group.clone() })?
        }
        Command::Affiliate { groups, leave } => Session::open(cli)?.change_affiliations(groups, !leave)?,
        Command::Bind { alias, groups, unbind } => {
            let session = Session::open(cli)?;
            session.ue.with(|client| client.bind_alias(alias, groups, !unbind));
            session.until_accepted(&Purpose::BindAlias { alias: alias.clone(), binds: !unbind })?
        }
        Command::Profile => {
            let documents = session::documents(cli)?.context("give --documents and --token")?;
            println!("{}", serde_json::to_string_pretty(&session::profile(cli, Some(&documents))?)?);
        }
        Command::Activate { aliases, take_over, deactivate } => {
            Session::open(cli)?.change(Topic::Alias, aliases, !deactivate, *take_over)?
        }
        Command::Listen { affiliate, seconds } => {
            let session = Session::open(cli)?;
            if !affiliate.is_empty() {
                session.change_affiliations(affiliate, true)?;
            }
            session.listen(Duration::from_secs(seconds.unwrap_or(u32::MAX).into()), cli.at);
        }
        Command::Drive { track, speed_up, speed_kmh, every_fix, encoding } => {
            ensure!(*speed_up >= 0.001, "--speed-up must be at least 0.001");
            let read = || {
                trace::read(
                    &std::fs::read(track)?,
                    &Hints { encoding: encoding.clone(), ..Hints::default() },
                    *speed_kmh,
                )
            };
            let trace::Ride { fixes, report } = read().with_context(|| track.display().to_string())?;
            report.warnings.into_lines().iter().for_each(|warning| eprintln!("warning: {warning}"));
            let mut refused = 0;
            let session = Session::open(cli)?;
            session.ue.drive(&fixes, *speed_up, *every_fix, |event| {
                refused += usize::from(matches!(event, Event::Answered { status: 300.., .. }));
                session.observe(event);
            });
            // The last report may still cause a notice.
            session.listen(Duration::from_secs(1), None);
            ensure!(refused == 0, "{refused} requests were refused");
        }
    }
    Ok(())
}
