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

/// `alert` raises or cancels an alert on a group, and gives how long that took.
fn under_overload(
    rig: &Rig,
    label: &str,
    rate: f64,
    rounds: u32,
    mut alert: impl FnMut(u32, bool) -> Result<Duration>,
) -> Result<()> {
    let (started, repeats) = (Instant::now(), rig.core.count_repeats());
    let times = rig.under_reports(rate, || {
        let mut times = [Vec::new(), Vec::new()];
        for (count, raise) in (0..rounds).flat_map(|count| [(count, true), (count, false)]) {
            std::thread::sleep(Duration::from_millis(500));
            times[usize::from(!raise)].push(alert(count % rig.fleet.groups(), raise)?);
        }
        Ok(times.map(percentiles))
    })?;
    let (seconds, answers) = (started.elapsed().as_secs_f64(), rig.core.audit()?);
    let [sent, accepted, shed] =
        [answers.sent, answers.accepted, answers.shed].map(|count| count as f64 / seconds);
    println!("Overload, {label}");
    row(
        "  Reports offered; accepted; answered 503",
        format_args!("{sent:.0}/s; {accepted:.0}/s; {shed:.0}/s"),
    );
    row("  Alert in, to the last of 1,000 out", &times[0]);
    row("  Its cancellation", &times[1]);
    row(
        "  Notices repeated; memory",
        format_args!("{}; {:.0} MiB", rig.core.count_repeats() - repeats, meter::memory(&rig.lab)),
    );
    rig.await_record()
}

pub fn run(rig: &mut Rig, duration: Duration) -> Result<()> {
    let (trial, rounds) = (duration / 20, duration.as_secs() as u32 / 12 + 1);
    rig.report_flat_out(trial);
    let sustainable = rig.core.audit()?.accepted as f64 / trial.as_secs_f64();
    row("The sustainable rate", format_args!("{sustainable:.0}/s"));
    under_overload(rig, "everything on one UDP socket", 3.0 * sustainable, rounds, |group, raise| {
        rig.alert(group, raise, Instant::now())
    })?;

    rig.lab.use_tcp_to_core("node0")?;
    rig.lab.stop("node0").and_then(|()| rig.start())?;
    let mut connection = TcpStream::connect(rig.core.target())?;
    under_overload(rig, "alerts and the next hop on TCP", 3.0 * sustainable, 4 * rounds, |group, raise| {
        let causes = rig.expect_alert(group, raise, Instant::now());
        let (_, text) = rig.core.text("TCP", rig.fleet.caller(group), &Request::alert(group, raise));
        connection.write_all(text.as_bytes())?;
        rig.await_alert(causes)
    })
}
