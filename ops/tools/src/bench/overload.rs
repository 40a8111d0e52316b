//! Alerts while reports come three times as fast as the node can answer them.

use std::{
    io::Write,
    net::TcpStream,
    time::{Duration, Instant},
};

use anyhow::Result;

use super::{
    core::Target,
    cpu::FIRST_NODE,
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
            std::thread::sleep(Duration::from_millis(100));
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

/// `rounds` is the number of alerts, and of cancellations, as the node is meant to be set up. The other set-ups get fewer.
pub fn run(rig: &mut Rig, rounds: u32) -> Result<()> {
    const TRIAL: Duration = Duration::from_secs(3);
    rig.report_flat_out(TRIAL);
    let sustainable = rig.core.audit()?.accepted as f64 / TRIAL.as_secs_f64();
    row("The sustainable rate", format_args!("{sustainable:.0}/s"));
    let (rate, ordinary) = (3.0 * sustainable, rig.lab.nodes[0].sip);
    let over_udp = |group, raise| rig.alert(group, raise, Instant::now());
    under_overload(rig, "all over UDP, with alerts sent to the urgent socket", rate, rounds, over_udp)?;
    rig.core.aim_at([Target { ordinary, urgent: None }]);
    under_overload(
        rig,
        "all over UDP, with alerts sent to the reports' socket",
        rate,
        rounds.div_ceil(10),
        over_udp,
    )?;

    rig.lab.use_tcp_to_core(FIRST_NODE)?;
    rig.lab.stop(FIRST_NODE).and_then(|()| rig.start())?;
    let mut connection = TcpStream::connect(ordinary)?;
    under_overload(rig, "alerts and the next hop on TCP", rate, rounds.div_ceil(10), |group, raise| {
        let causes = rig.expect_alert(group, raise, Instant::now());
        let (_, text) = rig.core.text("TCP", &Request::alert(rig.fleet.caller(group), group, raise));
        connection.write_all(text.as_bytes())?;
        rig.await_alert(causes)
    })
}
