//! A lab with a fleet on it, and the kinds of traffic that can be put to it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use serde_json::{Value, json};

use super::{
    core::{Core, Target},
    fleet::{Fleet, PER_AREA},
    identities::user_id,
    messages::{Request, Topic},
    provisioning::provision,
};
use crate::{
    INTERRUPTED,
    lab::{Options, Temporary},
    wait_until,
};

/// Requests in flight where the rate is as high as they allow.
const WINDOW: u64 = 32;
/// Has no factor in common with any fleet's size, so that stepping by it visits every client in turn.
const STRIDE: u64 = 1_000_003;
/// `tm` frees a transaction 5 s after its end, and that is part of its cost.
pub const TRANSACTION_END: Duration = Duration::from_secs(6);

pub struct Rig {
    pub lab: Temporary,
    pub core: Arc<Core>,
    pub fleet: Fleet,
    /// Where the round of reports goes on.
    next_report: AtomicU64,
}

/// What an alert or a cancellation should bring, as causes of [`Core`].
#[derive(Debug, Clone, Copy)]
pub struct AlertCauses {
    pub members: usize,
    pub receipt: usize,
}

pub fn sleep_until(moment: Instant) {
    thread::sleep(moment.saturating_duration_since(Instant::now()));
}

/// Calls `act` with its count and its intended time, `rate` times a second at random moments, whether or
/// not the last one has had its answer. It ends when `act` says so.
pub fn offer(rate: f64, mut act: impl FnMut(u64, Instant) -> Result<bool>) -> Result<()> {
    let (mut rng, mut intended) = (Rng::with_seed(1), Instant::now());
    for count in 0.. {
        ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
        intended += Duration::from_secs_f64(-(1.0 - rng.f64()).ln() / rate);
        sleep_until(intended);
        if !act(count, intended)? {
            break;
        }
    }
    Ok(())
}

impl Rig {
    /// The nodes are not running yet.
    pub fn up(fleet: Fleet, setup: Options) -> Result<Self> {
        let core = Core::bind()?;
        let lab = Temporary::up(Options { core: Some(core.address), ..setup })?;
        let mut rig = Self { lab, core, fleet, next_report: AtomicU64::new(0) };
        rig.node_names().try_for_each(|node| rig.lab.stop(&node))?;
        provision(&rig.fleet, &rig.lab)?;
        rig.lab.client().expect("PUT", "/groups/empty", &json!({"group_id": "sip:empty@mcx.example"}))?;
        Ok(rig)
    }

    pub fn node_names(&self) -> impl Iterator<Item = String> + use<> {
        (0..self.lab.nodes.len()).map(|index| format!("node{index}"))
    }

    pub fn targets(&self) -> Vec<Target> {
        self.lab.nodes.iter().map(|node| Target { ordinary: node.sip, urgent: node.urgent }).collect()
    }

    /// Starts the nodes on a database that is at rest, and gives how long that took.
    pub fn start_at_rest(&mut self) -> Result<Duration> {
        let mut database = self.lab.cluster.connect()?;
        database.batch_execute("VACUUM").and_then(|()| database.batch_execute("CHECKPOINT"))?;
        self.start()
    }

    /// The same, and then every client reports once.
    pub fn warm_up(&mut self) -> Result<Duration> {
        let took = self.start_at_rest()?;
        if self.fleet.has_areas && self.fleet.network_file().is_some() {
            self.core.expect(Instant::now(), Topic::Area, true, 0..self.fleet.clients);
        }
        self.report_all().and_then(|()| self.await_record()).map(|()| took)
    }

    pub fn report_all(&self) -> Result<()> {
        let (fleet, mut rng) = (&self.fleet, Rng::new());
        for first in (0..fleet.clients).step_by(10_000) {
            for client in first..fleet.clients.min(first + 10_000) {
                self.core.await_room(WINDOW);
                self.core.insist(&fleet.report(client, &mut rng));
            }
            self.await_status(&["reports_waiting: 0", "journal_bytes: 0"])?;
        }
        self.core.audit().and_then(|_| self.check_position())
    }

    /// Gives how long it took to serve.
    pub fn start(&mut self) -> Result<Duration> {
        self.core.aim_at(self.targets());
        let started = Instant::now();
        self.node_names().try_for_each(|node| self.lab.start(&node))?;
        let took = started.elapsed();
        self.await_status(&["users_to_reconcile: 0"]).map(|()| took)
    }

    pub fn await_status(&self, lines: &[&str]) -> Result<()> {
        let has_all = |status: String| lines.iter().all(|line| status.contains(&format!("{line}\n")));
        let mut running = self.node_names().filter(|node| self.lab.is_running(node));
        running.try_for_each(|node| {
            self.lab.await_ready(&node, || self.lab.rpc(&node, &["mcx.status"]).is_ok_and(has_all))
        })
    }

    /// Waits until Postgres has the answer to every notice.
    pub fn await_record(&self) -> Result<()> {
        self.await_status(&["requests_in_flight: 0", "journal_bytes: 0"])?;
        self.lab
            .client()
            .expect("POST", &format!("/users/{}/deaffiliate", user_id(0)), &json!({"group": "empty"}))
            .map(drop)
    }

    /// Waits until all is on record, and Kamailio has freed its transactions. Fails unless exactly the
    /// expected notices came, and every request got 200 and nothing else.
    pub fn settle(&self) -> Result<()> {
        self.await_record()?;
        thread::sleep(TRANSACTION_END);
        let answers = self.core.audit()?;
        ensure!(answers.shed == 0, "requests were answered 503: {answers:?}");
        Ok(())
    }

    /// The `count`-th of an endless round of reports that change nothing.
    fn report(&self, count: u64, rng: &mut Rng) {
        self.next_report.store(count + 1, Relaxed);
        let clients = u64::from(self.fleet.clients);
        let client = (count * STRIDE % clients) as u32;
        // Another client takes a crosser's turn, from far away so that its two reports are not stored as one.
        let client = if self.fleet.is_crosser(client) {
            (client + self.fleet.clients / 2 / PER_AREA * PER_AREA + 1) % self.fleet.clients
        } else {
            client
        };
        self.core.send(&self.fleet.report(client, rng));
    }

    /// Reports at a fixed rate, for as long as `goes_on` says.
    pub fn report_at(&self, rate: f64, goes_on: impl Fn() -> bool) -> Result<()> {
        let (mut rng, first) = (Rng::new(), self.next_report.load(Relaxed));
        offer(rate, |count, _| {
            self.report(first + count, &mut rng);
            Ok(goes_on())
        })
    }

    /// Reports as fast as they are answered.
    pub fn report_flat_out(&self, duration: Duration) {
        let (mut rng, started) = (Rng::new(), Instant::now());
        for count in (self.next_report.load(Relaxed)..).take_while(|_| started.elapsed() < duration) {
            self.core.await_room(WINDOW);
            self.report(count, &mut rng);
        }
        self.core.await_room(1);
    }

    /// Does `work` while reports come at a fixed rate.
    pub fn under_reports<T>(&self, rate: f64, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            let reports = scope.spawn(|| self.report_at(rate, || !is_done.load(Relaxed)));
            let result = work();
            is_done.store(true, Relaxed);
            reports.join().ok().context("the reports panicked")?.and(result)
        })
    }

    /// Expects what an alert or its cancellation should cause.
    pub fn expect_alert(&self, group: u32, raise: bool, intended: Instant) -> AlertCauses {
        let (members, caller) = (self.fleet.members(group), self.fleet.caller(group));
        AlertCauses {
            members: self.core.expect(intended, Topic::Alert { from: caller }, raise, members),
            receipt: self.core.expect(intended, Topic::Receipt, raise, [caller]),
        }
    }

    /// Raises or cancels an alert, and does not wait.
    pub fn start_alert(&self, group: u32, raise: bool, intended: Instant) -> AlertCauses {
        let causes = self.expect_alert(group, raise, intended);
        self.core.insist(&Request::alert(self.fleet.caller(group), group, raise));
        causes
    }

    /// Waits for the receipt and the members, and gives how long it took to the last member.
    pub fn await_alert(&self, causes: AlertCauses) -> Result<Duration> {
        self.core.outcome(causes.receipt)?;
        self.core.outcome(causes.members)
    }

    /// Raises or cancels an alert, and gives how long it took to the last member.
    pub fn alert(&self, group: u32, raise: bool, intended: Instant) -> Result<Duration> {
        self.await_alert(self.start_alert(group, raise, intended))
    }

    /// The `count`-th of an endless round in which each crosser enters its area, and later leaves it.
    /// Gives the cause.
    pub fn cross(&self, count: u64, crossers: u64, intended: Instant) -> usize {
        let (client, inside) =
            ((count % crossers) as u32 * PER_AREA + 1, (count / crossers).is_multiple_of(2));
        let cause = self.core.expect(intended, Topic::Area, inside, [client]);
        self.core.insist(&Request::report(client, self.fleet.position(client, inside, &mut Rng::new())));
        cause
    }

    /// Writes an area around a client that is in no other, and deletes it again. Gives how long the
    /// notice of the first took.
    pub fn edit(&self, count: u32, intended: Instant) -> Result<Duration> {
        let client = count * PER_AREA % self.fleet.clients + 5;
        let place = self.fleet.place(client, false);
        let geometry = json!({"type": "Point", "coordinates": [place.longitude, place.latitude]});
        let area = json!({"kind": "emergency-alert", "buffer_m": 100, "geometry": geometry});
        let write = |method: &str, body: &Value, intended: Instant| {
            let cause = self.core.expect(intended, Topic::Area, method == "PUT", [client]);
            self.lab.client().expect(method, "/areas/works", body).and_then(|_| self.core.outcome(cause))
        };
        let took = write("PUT", &area, intended)?;
        write("DELETE", &Value::Null, Instant::now()).map(|_| took)
    }

    /// Writes an area over every client, for a group that has none of them, and waits until all have been
    /// judged again. Then the same for deleting it.
    pub fn edit_everywhere(&self) -> Result<()> {
        let geometry =
            json!({"type": "Polygon", "coordinates": [[[-6, 41], [10, 41], [10, 52], [-6, 52], [-6, 41]]]});
        for (method, body) in [
            ("PUT", json!({"kind": "group", "group": "empty", "geometry": geometry})),
            ("DELETE", Value::Null),
        ] {
            self.lab.client().expect(method, "/areas/everywhere", &body)?;
            thread::sleep(Duration::from_millis(500));
            self.await_status(&["users_to_reconcile: 0"])?;
        }
        Ok(())
    }

    /// Fails unless the API gives where a client has just reported from.
    pub fn check_position(&self) -> Result<()> {
        let place = self.fleet.position(2, false, &mut Rng::new());
        self.core.insist(&Request::report(2, place));
        let is_there = |position: Value| {
            position["latitude"].as_f64().is_some_and(|found| (found - place.latitude).abs() < 2e-5)
        };
        wait_until("the position", Duration::from_secs(30), || {
            // Until the client's first position has been written behind, the answer is 404.
            let reply =
                self.lab.client().call("GET", &format!("/users/{}/location", user_id(2)), &Value::Null)?;
            Ok(is_there(reply.body).then_some(()))
        })?;
        self.core.audit().map(drop)
    }
}
