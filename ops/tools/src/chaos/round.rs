//! One round of the harness: a fault amid traffic, its mending, and the checks during and after it.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use super::{
    USERS,
    clients::Clients,
    faults::Fault,
    history,
    provisioning::{self, Cover},
    radios::Silence,
};
use crate::{
    lab::{Lab, link::Cut},
    wait_until,
};

const PATIENCE: Duration = Duration::from_secs(45);
const LONGEST_DELAY_MS: u64 = 100;
const LONGEST_OUTAGE_MS: u64 = 2500;
const PAUSE_BETWEEN_REQUESTS: Duration = Duration::from_millis(20);

/// All that is drawn at random. Each fault uses what concerns it.
#[derive(Debug)]
pub struct Round {
    fault: Option<Fault>,
    node: String,
    /// The user whom a fault of clients or of provisioning strikes.
    user: usize,
    cut: Cut,
    cover: Cover,
    /// From the start of the traffic to the fault.
    delay: Duration,
    outage: Duration,
    /// How long the others took to make up for a node that was lost.
    pub take_over: Duration,
}

impl Round {
    pub fn draw(fault: Option<Fault>, nodes: u8, rng: &mut Rng) -> Self {
        Self {
            fault,
            node: format!("node{}", rng.u8(..nodes)),
            user: rng.usize(..USERS),
            cut: if rng.bool() { Cut::Refuse } else { Cut::Swallow },
            cover: if rng.bool() { Cover::North } else { Cover::Both },
            delay: Duration::from_millis(rng.u64(..LONGEST_DELAY_MS)),
            outage: Duration::from_millis(rng.u64(..LONGEST_OUTAGE_MS)),
            take_over: Duration::ZERO,
        }
    }

    pub fn play(&mut self, lab: &mut Lab, clients: &mut Clients) -> Result<()> {
        let excuses_repeats = self.fault.is_some_and(Fault::excuses_repeats);
        if !excuses_repeats {
            // Otherwise the last round's fault would excuse this round's repeats too.
            let grace = clients.radios().beliefs.grace_left();
            keep_acting(clients, grace)?;
        }
        clients.radios().beliefs.begin_round(excuses_repeats);
        match self.fault {
            Some(fault) => self.inject(fault, lab, clients)?,
            None => keep_acting(clients, self.outage)?,
        }
        amid_traffic(clients, || self.mend(lab))?;
        // Positions are soft state, which clients renew.
        clients.all_report()?;
        settle(|| {
            history::check_record(lab, &clients.truth)?;
            clients.check_beliefs()
        })?;
        let violations = clients.radios().beliefs.violations.join("; ");
        ensure!(violations.is_empty(), violations);
        lab.await_nodes("database: up")?;
        clients.radios().beliefs.end_round();
        Ok(())
    }

    fn inject(&mut self, fault: Fault, lab: &mut Lab, clients: &mut Clients) -> Result<()> {
        match fault {
            Fault::EditMembership => self.edit_membership(lab, clients),
            Fault::EditArea => self.edit_area(lab, clients),
            Fault::SilentClients => self.silence_clients(clients),
            Fault::KillNode => self.interrupt_node(lab, clients, Lab::kill),
            Fault::RestartNode => self.interrupt_node(lab, clients, Lab::stop),
            Fault::LoseNode => self.lose_node(lab, clients),
            Fault::StopPostgres => self.without_postgres(clients, || lab.stop("postgres")),
            Fault::KillPostgres => self.without_postgres(clients, || lab.kill("postgres")),
            Fault::FreezePostgres => self.without_postgres(clients, || {
                lab.freeze("postgres", true);
                Ok(())
            }),
            Fault::CutConnections => self.without_postgres(clients, || lab.cluster.cut_nodes_off()),
            Fault::KillNodeWithoutPostgres => {
                self.strike(clients, || lab.stop("postgres"))?;
                lab.kill(&self.node)?;
                self.mend(lab)
            }
            Fault::PartitionNode => self.partition_node(lab, clients),
            Fault::ChangeIdentity => self.change_identity(lab, clients),
        }
    }

    /// Starts whatever is not running.
    fn mend(&self, lab: &mut Lab) -> Result<()> {
        lab.freeze("postgres", false);
        lab.start("postgres")?;
        lab.join(&self.node)?;
        lab.start(&self.node)
    }

    /// Does `blow` amid traffic, which then goes on for the time of the outage.
    fn strike(&self, clients: &mut Clients, blow: impl FnOnce() -> Result<()> + Send) -> Result<()> {
        amid_traffic(clients, || {
            thread::sleep(self.delay);
            blow()?;
            thread::sleep(self.outage);
            Ok(())
        })
    }

    /// Ends the node and starts it again, all amid traffic. A lone node's clients wait for it.
    fn interrupt_node(
        &self,
        lab: &mut Lab,
        clients: &mut Clients,
        end: impl FnOnce(&mut Lab, &str) -> Result<()> + Send,
    ) -> Result<()> {
        amid_traffic(clients, || {
            thread::sleep(self.delay);
            end(lab, &self.node)?;
            thread::sleep(self.outage);
            self.mend(lab)
        })
    }

    fn lose_node(&mut self, lab: &mut Lab, clients: &mut Clients) -> Result<()> {
        // No client reports meanwhile, since that would move it to another node without a take-over.
        clients.all_affiliate()?;
        clients.alert(0)?;
        let struck = Instant::now();
        lab.kill(&self.node)?;
        clients.alert(1)?;
        settle(|| clients.check_alerts()).context("while the node is away")?;
        self.take_over = struck.elapsed();
        Ok(())
    }

    fn without_postgres(
        &self,
        clients: &mut Clients,
        blow: impl FnOnce() -> Result<()> + Send,
    ) -> Result<()> {
        self.strike(clients, blow)?;
        settle(|| clients.check_beliefs()).context("while Postgres is away")
    }

    fn partition_node(&self, lab: &mut Lab, clients: &mut Clients) -> Result<()> {
        self.strike(clients, || {
            lab.cut_off(&self.node, self.cut)?;
            lab.await_long_silence(&self.node)
        })?;
        // However short the outage, every node gets news that the others must hear of.
        clients.all_affiliate()?;
        for user in 0..USERS {
            clients.alert(user)?;
        }
        settle(|| clients.check_beliefs()).context("while the node is cut off")
    }

    fn silence_clients(&self, clients: &mut Clients) -> Result<()> {
        let neighbour = (self.user + 1) % USERS;
        let originator = (self.user + 2) % USERS;
        for (user, silence) in [(self.user, Silence::NoAnswer), (neighbour, Silence::Unavailable)] {
            clients.affiliate(user, true)?;
            clients.radios().silence(user, silence);
            clients.resting.insert(user);
        }
        clients.alert(originator)?;
        keep_acting(clients, self.outage)?;
        settle(|| clients.check_beliefs()).context("while other clients are silent")?;
        clients.radios().end_silence();
        clients.resting.clear();
        // They send nothing, so only the nodes' own retries can put them right.
        settle(|| clients.check_beliefs()).context("after the silent clients came back")
    }

    /// The round's user is affiliated, and another user's alert is outstanding.
    fn begin_an_alert(&self, clients: &mut Clients) -> Result<()> {
        clients.affiliate(self.user, true)?;
        let originator = (self.user + 1) % USERS;
        if !clients.truth.alerts.contains_key(&originator) {
            clients.alert(originator)?;
        }
        Ok(())
    }

    fn edit_membership(&self, lab: &Lab, clients: &mut Clients) -> Result<()> {
        self.begin_an_alert(clients)?;
        // Its requests would be refused.
        clients.resting.insert(self.user);
        clients.truth.outsider = Some(self.user);
        clients.truth.affiliated.remove(&self.user);
        self.strike(clients, || provisioning::set_members(lab, Some(self.user)))?;
        settle(|| clients.check_beliefs()).context("while the user is no member")?;

        clients.truth.outsider = None;
        amid_traffic(clients, || provisioning::set_members(lab, None))?;
        clients.resting.clear();
        clients.affiliate(self.user, true)?;
        settle(|| clients.check_beliefs()).context("after the user became a member again")
    }

    fn edit_area(&self, lab: &Lab, clients: &mut Clients) -> Result<()> {
        self.begin_an_alert(clients)?;
        // One client stands still, and must be judged again from its last position.
        clients.resting.insert(self.user);
        for cover in [self.cover, Cover::default()] {
            clients.truth.cover = cover;
            amid_traffic(clients, || provisioning::set_area(lab, cover))?;
            settle(|| clients.check_beliefs()).with_context(|| format!("with the area over {cover:?}"))?;
        }
        clients.resting.clear();
        Ok(())
    }

    fn change_identity(&self, lab: &mut Lab, clients: &mut Clients) -> Result<()> {
        self.begin_an_alert(clients)?;
        clients.resting.insert(self.user);
        let identity = clients.radios().replace(self.user);
        self.interrupt_node(lab, clients, |lab, node| {
            lab.kill(node)?;
            provisioning::set_public_id(lab, self.user, &identity)
        })?;
        amid_traffic(clients, || provisioning::await_edits(lab))?;
        clients.resting.clear();
        // The new radio asks for what the old one had.
        clients.affiliate(self.user, true)?;
        clients.activate_aliases(self.user, clients.truth.wants_aliases.contains(&self.user))
    }
}

/// Keeps the clients acting for as long as `work` takes.
fn amid_traffic(clients: &mut Clients, work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    thread::scope(|scope| {
        let work = scope.spawn(work);
        while !work.is_finished() {
            clients.act()?;
            thread::sleep(PAUSE_BETWEEN_REQUESTS);
        }
        work.join().ok().context("the injection panicked")?
    })
}

fn keep_acting(clients: &mut Clients, duration: Duration) -> Result<()> {
    amid_traffic(clients, || {
        thread::sleep(duration);
        Ok(())
    })
}

/// Waits until `rules` hold, and fails with the one that does not.
fn settle(rules: impl Fn() -> Result<()>) -> Result<()> {
    wait_until("the rules", PATIENCE, || Ok(rules().ok())).or_else(|_| rules())
}
