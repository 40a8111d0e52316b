//! Where the nodes may take a radio to be.
//!
//! Positions are soft state, so this is the place of its last report that surely counted, or of any
//! that may have come after.

use std::{collections::BTreeSet, time::Duration};

use mcx_ue::Purpose;

use super::log::{Disturbance, Intent, Sent};
use crate::{radio::AUTHORISATION, world::World};

/// A position is written behind within this time.
const WRITE_BEHIND: Duration = Duration::from_secs(2);
/// How many reports in a row show a node what a radio's clock does.
const STEADY_REPORTS: usize = 4;
/// Reports that come closer together than this look like a burst of stored ones.
const STEADY_GAP: Duration = Duration::from_secs(1);

/// `None` stands for no position at all.
pub type Places = BTreeSet<Option<usize>>;

fn has_fix(sent: &Sent) -> bool {
    matches!(
        sent.intent,
        Intent::Report(_) | Intent::Other(Purpose::Alert { .. } | Purpose::AdhocAlert { .. })
    )
}

impl World {
    pub fn possible_places(&self, radio: usize) -> Places {
        let fixes: Vec<&Sent> = self
            .model
            .requests
            .iter()
            .filter(|sent| sent.radio == radio && has_fix(sent) && !sent.executions.is_empty())
            .collect();
        let sure = (0..fixes.len()).rfind(|&at| self.has_surely_counted(&fixes, at));
        let since = sure.map_or(Duration::ZERO, |at| fixes[at].executions[0].at);
        // An alert is refused only after its fix has been taken.
        let may_be_later = |(at, sent): &(usize, &&Sent)| {
            Some(*at) >= sure
                || sent.executions.iter().any(|execution| {
                    execution.at + WRITE_BEHIND >= since
                        && execution.node != fixes[sure.unwrap_or(0)].executions[0].node
                        || execution.at >= since
                })
        };
        let mut places: Places =
            fixes.iter().enumerate().filter(may_be_later).map(|(_, sent)| Some(sent.place)).collect();
        if sure.is_none() || self.may_be_forgotten_since(radio, since) {
            // What is left of it may be of any age.
            places.extend(fixes.iter().map(|sent| Some(sent.place)).chain([None]));
        }
        places
    }

    fn has_surely_counted(&self, fixes: &[&Sent], at: usize) -> bool {
        let (model, sent) = (&self.model, fixes[at]);
        let ([execution], Intent::Report(_)) = (&sent.executions[..], &sent.intent) else { return false };
        let safe_at = model.known_by(execution.at + WRITE_BEHIND);
        let is_lost = model
            .memory_losses
            .iter()
            .any(|&(node, lost)| node == execution.node && (execution.at..safe_at).contains(&lost));
        // The position of one of two devices is lost if two nodes write theirs at once.
        let is_rivalled = self.radios[sent.radio].has_twin
            && self.has_moved_between_nodes(sent.user, execution.at.saturating_sub(WRITE_BEHIND), safe_at);
        execution.status == Some(200)
            && !is_lost
            && !is_rivalled
            && self.are_twins_known(sent.radio, execution.at)
            && is_clock_followed(fixes, at)
    }

    /// A node keeps no more tracks at an address than it knows client IDs there.
    fn are_twins_known(&self, radio: usize, now: Duration) -> bool {
        let is_authorised = |twin: usize| {
            let own = self.model.requests.iter().filter(|sent| sent.radio == twin);
            let mut grants = own
                .filter(|sent| sent.intent == Intent::Other(Purpose::Authorise))
                .filter_map(Sent::accepted);
            let lifetime = if self.radios[twin].has_token { AUTHORISATION } else { now };
            grants.any(|grant| (grant.at..grant.at + lifetime).contains(&now))
        };
        let mut twins = self.at_same_address(radio);
        !self.radios[radio].has_twin || twins.all(is_authorised)
    }

    fn has_moved_between_nodes(&self, user: usize, from: Duration, to: Duration) -> bool {
        let executions =
            self.model.requests.iter().filter(|sent| sent.user == user).flat_map(|sent| &sent.executions);
        let nodes: BTreeSet<usize> = executions
            .filter(|execution| (from..=to).contains(&execution.at))
            .map(|execution| execution.node)
            .collect();
        self.nodes.len() > 1 && (nodes.len() > 1 || self.model.trouble.overlap(from, to))
    }

    /// A node drops the position of a client that has logged off or gone, or has lapsed with nothing more to hear.
    fn may_be_forgotten_since(&self, radio: usize, since: Duration) -> bool {
        let (model, user) = (&self.model, self.radios[radio].user);
        let is_upset = |&(found, at): &(Disturbance, Duration)| {
            let is_renumbered_in_trouble = found == Disturbance::Identity(user)
                && (model.trouble.overlap(at, model.known_by(at))
                    || since >= at.saturating_sub(WRITE_BEHIND)
                    || self.has_second_identity(user));
            (found == Disturbance::User(user) || is_renumbered_in_trouble) && model.known_by(at) >= since
        };
        let twins = self.at_same_address(radio);
        model.disturbances.iter().any(is_upset)
            || twins.flat_map(|twin| self.lapses(twin)).any(|lapse| lapse.until >= since)
    }

    /// The radio, and its twin if it has one.
    pub fn at_same_address(&self, radio: usize) -> impl Iterator<Item = usize> {
        (0..self.radios.len()).filter(move |&other| self.radios[other].address == self.radios[radio].address)
    }

    pub fn has_second_identity(&self, user: usize) -> bool {
        self.radios.iter().filter(|radio| radio.user == user && !radio.has_twin).count() > 1
    }
}

/// Whether no node can take the fix for a stale one: the radio's clock has always been the same, or
/// this node has seen it keep pace for several reports.
fn is_clock_followed(fixes: &[&Sent], at: usize) -> bool {
    if fixes[..at].iter().all(|earlier| earlier.clock_error == fixes[at].clock_error) {
        return true;
    }
    let Some(run) = at.checked_sub(STEADY_REPORTS - 1).map(|first| &fixes[first..=at]) else { return false };
    let is_plain = |sent: &&Sent| {
        let is_prompt = matches!(&sent.executions[..], [only] if only.status == Some(200) && only.at < sent.at + STEADY_GAP / 4);
        let process = |sent: &Sent| (sent.executions[0].node, sent.executions[0].life);
        is_prompt
            && matches!(sent.intent, Intent::Report(_))
            && sent.clock_error == fixes[at].clock_error
            && process(sent) == process(fixes[at])
    };
    let has_stragglers = fixes[..=at - STEADY_REPORTS.min(at)]
        .iter()
        .flat_map(|earlier| &earlier.executions)
        .any(|execution| execution.at > run[0].executions[0].at);
    run.iter().all(is_plain)
        && run.windows(2).all(|pair| pair[1].at >= pair[0].at + STEADY_GAP)
        && !has_stragglers
}
