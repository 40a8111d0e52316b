//! Alerts while reports come three times as fast as the node can answer them.

use std::{
    io::Write,
    net::TcpStream,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{
    messages::Request,
    meter::{self, percentiles},
    rig::Rig,
    row,
};

const ALERTS: u32 = 5;

pub fn run(rig: &Rig, duration: Duration) -> Result<()> {
    let trial = duration / 20;
    rig.report_flat_out(trial);
    let sustainable = rig.core.audit()?.accepted as f64 / trial.as_secs_f64();
    row("The sustainable rate", format_args!("{sustainable:.0}/s"));
    let mut connection = TcpStream::connect(rig.core.target())?;
    rig.core.count_repeats();
    let started = Instant::now();
    let mut times = [Vec::new(), Vec::new()];
    rig.under_reports(3.0 * sustainable, || {
        for group in (0..ALERTS).map(|count| count % rig.fleet.groups()) {
            times[0].push(rig.alert(group, true, Instant::now())?);
            let [members, receipt] = rig.expect_alert(group, false, Instant::now());
            let (_, text) = rig.core.text("TCP", rig.fleet.caller(group), &Request::alert(group, false));
            connection.write_all(text.as_bytes())?;
            times[1].push(rig.core.outcome(receipt).and_then(|_| rig.core.outcome(members))?);
        }
        Ok(())
    })?;
    let (seconds, answers) = (started.elapsed().as_secs_f64(), rig.core.audit()?);
    let [sent, accepted, shed] =
        [answers.sent, answers.accepted, answers.shed].map(|count| count as f64 / seconds);
    row(
        "Overload: offered; accepted; answered 503",
        format_args!("{sent:.0}/s; {accepted:.0}/s; {shed:.0}/s"),
    );
    let [udp, tcp] = times.map(percentiles);
    row("Overload: an alert over UDP, to the last of 1,000", udp);
    row("Overload: a cancellation over TCP, to the last of 1,000", tcp);
    row("Overload: notices repeated", rig.core.count_repeats());
    row("Overload: memory", format_args!("{:.0} MiB", meter::memory(&rig.lab)));
    Ok(())
}
