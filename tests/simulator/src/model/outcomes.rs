//! Which alerts may be outstanding, and which affiliations and activations may be held, given all that was asked.
//!
//! Each such thing is a switch that requests turn on and off. It may end up in the state that a
//! request wanted, unless a request for the opposite has surely taken effect later.

use std::time::Duration;

use mcx_model::Order;
use mcx_ue::Purpose;
use mcx_wire::Uri;

use super::log::{Disturbance, Execution, Intent, Model, Sent};
use crate::{
    postgres::Postgres,
    provisioning::{ALIASES, number_in},
    radio::AUTHORISATION,
    world::{World, uri},
};

/// Two nodes may put requests that are this close in either order.
const SKEW: Duration = Duration::from_millis(1500);
/// The API nudges an order that is overdue, and a node may start on it until it expires.
const ORDER_LIFETIME: Duration = Duration::from_secs(9);

/// One attempt to turn the switch.
#[derive(Debug, Clone)]
struct Turn {
    is_on: bool,
    /// It has taken effect, if at all, between these two moments.
    earliest: Duration,
    latest: Duration,
    /// The node and life, if it was only ever one.
    only_by: Option<(usize, u32)>,
    is_sure: bool,
}

impl Turn {
    fn perhaps(is_on: bool, earliest: Duration, latest: Duration) -> Self {
        Self { is_on, earliest, latest, only_by: None, is_sure: false }
    }

    fn is_surely_after(&self, other: &Self) -> bool {
        let is_one_node = self.only_by.is_some() && self.only_by == other.only_by;
        self.is_sure && self.earliest > other.latest + if is_one_node { Duration::ZERO } else { SKEW }
    }
}

/// Whether the switch, which starts off, may end up `is_on`.
fn may_end(turns: &[Turn], is_on: bool) -> bool {
    let at_first = Turn::perhaps(false, Duration::ZERO, Duration::ZERO);
    let is_undone =
        |turn: &Turn| turns.iter().any(|later| later.is_on != is_on && later.is_surely_after(turn));
    turns.iter().chain([&at_first]).any(|turn| turn.is_on == is_on && !is_undone(turn))
}

/// What a radio may hold.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Holding {
    Group(usize),
    /// The alias that has no limit.
    Alias,
}

impl Model {
    /// A copy changes nothing on a node that knows of the first.
    fn turn_of(&self, sent: &Sent, is_on: bool) -> Option<Turn> {
        let first = sent.effective().next()?;
        let is_known_copy = |copy: &Execution| {
            sent.accepted().is_some_and(|accepted| {
                let is_same_process = (accepted.node, accepted.life) == (copy.node, copy.life);
                let newer = self.requests.iter().filter(|other| {
                    other.user == sent.user
                        && (sent.at..copy.at).contains(&other.at)
                        && !matches!(other.intent, Intent::Report(_))
                });
                // A node remembers eight requests of a kind, and forgets them when the client goes.
                let is_remembered =
                    newer.clone().count() <= 8 && newer.clone().all(|other| other.intent != Intent::LogOff);
                accepted.at < copy.at
                    && is_remembered
                    && (is_same_process || self.known_by(accepted.at) < copy.at)
            })
        };
        let fresh: Vec<&Execution> = sent.effective().filter(|execution| !is_known_copy(execution)).collect();
        let is_one_process = fresh.iter().all(|other| (other.node, other.life) == (first.node, first.life));
        let (latest, only_by) = (fresh.last()?.at, is_one_process.then_some((first.node, first.life)));
        Some(Turn { is_on, earliest: first.at, latest, only_by, is_sure: sent.accepted().is_some() })
    }

    fn turn_of_order(&self, postgres: &Postgres, id: &str, at: Duration, is_on: bool) -> Turn {
        let is_done = postgres.get("orders", id).is_some_and(|order| order["outcome"].get("Ok").is_some());
        let latest = if self.trouble.overlap(at, self.known_by(at)) {
            self.known_by(at + ORDER_LIFETIME)
        } else {
            self.known_by(at)
        };
        Turn { is_sure: is_done, ..Turn::perhaps(is_on, at, latest) }
    }

    /// While nodes may disagree about these disturbances, anything may be ended by one of them.
    fn upsets(&self, concerns: impl Fn(Disturbance) -> bool) -> Vec<Turn> {
        let concerning = self.disturbances.iter().filter(|(disturbance, _)| concerns(*disturbance));
        concerning.map(|&(_, at)| Turn::perhaps(false, at, self.known_by(at))).collect()
    }

    /// The turns of one user's alerts on one group.
    fn alert_turns(&self, postgres: &Postgres, user: usize, group: usize) -> Vec<Turn> {
        let is_group = |uri: &Uri| number_in(uri.as_str()) == Some(group);
        let mut turns = self.upsets(|disturbance| disturbance == Disturbance::Group(group));
        for sent in &self.requests {
            match &sent.intent {
                Intent::Other(Purpose::Alert { group }) if sent.user == user && is_group(group) => {
                    turns.extend(self.turn_of(sent, true))
                }
                Intent::Other(Purpose::Cancel { group, originated_by }) if is_group(group) => {
                    if originated_by.as_ref().map_or(Some(sent.user), |named| number_in(named.as_str()))
                        != Some(user)
                    {
                        continue;
                    }
                    // One that names an MC ID which the user no longer has is for the alerts raised under it.
                    let is_renamed = originated_by.is_some() && self.disturbances.iter().any(|(found, _)| matches!(found, Disturbance::Identity(of) | Disturbance::User(of) if *of == user));
                    turns.extend(
                        self.turn_of(sent, false)
                            .map(|turn| Turn { is_sure: turn.is_sure && !is_renamed, ..turn }),
                    );
                }
                _ => {}
            }
        }
        let (user_id, group_id) = (format!("u{user}"), format!("g{group}"));
        for given in &self.orders {
            match (&given.order, &given.alert) {
                (Order::RaiseAlert { group, originator, .. }, _)
                    if **group == group_id && **originator == user_id =>
                {
                    turns.push(self.turn_of_order(postgres, &given.id, given.at, true));
                }
                // It is for one alert, which another may have superseded.
                (_, Some(alert)) if alert["group"] == group_id && alert["originator"] == user_id => {
                    turns.push(Turn {
                        is_sure: false,
                        ..self.turn_of_order(postgres, &given.id, given.at, false)
                    });
                }
                _ => {}
            }
        }
        turns
    }

    pub fn may_alert_end(
        &self,
        postgres: &Postgres,
        user: usize,
        group: usize,
        is_outstanding: bool,
    ) -> bool {
        may_end(&self.alert_turns(postgres, user, group), is_outstanding)
    }

    /// Whether anything may have ended the user's alert on the group since that moment.
    pub fn may_have_ended_since(
        &self,
        postgres: &Postgres,
        user: usize,
        group: usize,
        since: Duration,
    ) -> bool {
        self.alert_turns(postgres, user, group).iter().any(|turn| !turn.is_on && turn.latest + SKEW >= since)
    }

    pub fn may_adhoc_end(&self, raise: &Sent, group: &Uri, is_outstanding: bool) -> bool {
        let cancellations = self.requests.iter().filter(|sent| matches!(&sent.intent, Intent::Other(Purpose::AdhocCancel { group: named }) if named == group));
        let mut turns: Vec<Turn> = cancellations
            .filter_map(|sent| self.turn_of(sent, false))
            .chain(self.turn_of(raise, true))
            .collect();
        let orders = self
            .orders
            .iter()
            .filter(|given| given.alert.as_ref().is_some_and(|alert| alert["group_uri"] == group.as_str()));
        turns.extend(orders.map(|given| Turn::perhaps(false, given.at, Duration::MAX - SKEW)));
        may_end(&turns, is_outstanding)
    }
}

impl World {
    /// The spans in which a node may have let the radio's authorisation end. In one with a `refreshed`
    /// time it was refreshed in time, but on a node that another could not hear.
    pub fn lapses(&self, radio: usize) -> Vec<Lapse> {
        let (model, mut lapses) = (&self.model, Vec::new());
        let own = || model.requests.iter().filter(|sent| sent.radio == radio);
        for execution in own().filter(|sent| sent.intent == Intent::LogOff).flat_map(Sent::effective) {
            lapses.push(Lapse {
                from: execution.at,
                until: model.known_by(execution.at),
                refreshed: None,
                is_log_off: true,
            });
        }
        let authorisations = own()
            .filter(|sent| self.radios[radio].has_token && sent.intent == Intent::Other(Purpose::Authorise));
        let grants: Vec<Duration> = authorisations
            .clone()
            .filter_map(|sent| Some(sent.effective().next().filter(|first| first.status == Some(200))?.at))
            .collect();
        for execution in authorisations.flat_map(Sent::effective) {
            let expiry = execution.at + AUTHORISATION;
            let refreshed =
                grants.iter().copied().find(|&grant| grant > execution.at + SKEW && grant + SKEW < expiry);
            if expiry < self.now + SKEW
                && refreshed.is_none_or(|refreshed| model.known_by(refreshed) + SKEW > expiry)
            {
                lapses.push(Lapse {
                    from: expiry - SKEW,
                    until: model.known_by(expiry + SKEW),
                    refreshed,
                    is_log_off: false,
                });
            }
        }
        lapses
    }

    /// Whether the radio may end up holding this, or not holding it.
    pub fn may_holding_end(
        &self,
        postgres: &Postgres,
        radio: usize,
        holding: Holding,
        is_held: bool,
    ) -> bool {
        let (model, user) = (&self.model, self.radios[radio].user);
        let mut turns = model.upsets(|disturbance| match holding {
            Holding::Group(group) => disturbance == Disturbance::Membership { user, group },
            Holding::Alias => disturbance == Disturbance::Aliases(user),
        });
        let renamings = model.upsets(|found| {
            found == Disturbance::Identity(user)
                || matches!(holding, Holding::Group(group) if found == Disturbance::GroupId(group))
        });
        for sent in model.requests.iter().filter(|sent| sent.radio == radio) {
            let Some(mut turn) = self.wish_of(sent, holding).and_then(|is_on| model.turn_of(sent, is_on))
            else {
                continue;
            };
            // A request with an identity that the node does not have is accepted, and asks for nothing.
            let names_the_present = self.names_the_present(sent, holding, &turn);
            if !names_the_present
                || renamings
                    .iter()
                    .any(|renaming| renaming.earliest <= turn.latest && turn.earliest <= renaming.latest)
            {
                turn.is_sure = false;
                turns.push(Turn { is_on: !turn.is_on, ..turn.clone() });
            }
            // An alert affiliates the address, for which the radio's twin may stand.
            turn.is_sure &=
                !(self.radios[radio].has_twin && matches!(sent.intent, Intent::Other(Purpose::Alert { .. })));
            turns.push(turn);
        }
        for given in &model.orders {
            let is_on = match (&given.order, holding) {
                (Order::Affiliate { user: of, group, .. }, Holding::Group(held))
                    if (number_in(of), number_in(group)) == (Some(user), Some(held)) =>
                {
                    true
                }
                (Order::Deaffiliate { user: of, group, .. }, Holding::Group(held))
                    if (number_in(of), number_in(group)) == (Some(user), Some(held)) =>
                {
                    false
                }
                (Order::DeactivateAlias { user: of, .. }, Holding::Alias) if number_in(of) == Some(user) => {
                    false
                }
                _ => continue,
            };
            // It is for the clients that the node knows of just then.
            turns.push(Turn { is_sure: false, ..model.turn_of_order(postgres, &given.id, given.at, is_on) });
        }
        for lapse in self.lapses(radio) {
            // A refresh saves what its node knew of.
            let is_saved = |turn: &Turn| {
                lapse.refreshed.is_some_and(|refreshed| {
                    model.known_by(turn.latest) < refreshed || turn.earliest > lapse.until
                })
            };
            if !turns.iter().filter(|turn| turn.is_on).all(is_saved) {
                turns.push(Turn::perhaps(false, lapse.from, lapse.until));
            }
        }
        // A node ends only what it knows of, and what it holds is renewed with the authorisation.
        let late: Vec<Turn> = turns
            .iter()
            .filter(|turn| turn.is_on || !model.trouble.overlap(turn.earliest, turn.latest))
            .cloned()
            .collect();
        let remembered = |turn: Turn| Turn { latest: model.known_by(turn.latest), only_by: None, ..turn };
        let widened: Vec<Turn> = late
            .into_iter()
            .map(|turn| if turn.is_on && self.nodes.len() > 1 { remembered(turn) } else { turn })
            .collect();
        if is_held { may_end(&widened, true) || self.may_be_renewed(&turns) } else { may_end(&turns, false) }
    }

    /// A node that has missed the end of a holding renews it with the next authorisation that it takes.
    fn may_be_renewed(&self, turns: &[Turn]) -> bool {
        let last_off = turns.iter().filter(|turn| !turn.is_on && turn.is_sure).map(|turn| turn.latest).max();
        self.nodes.len() > 1
            && turns.iter().any(|turn| turn.is_on)
            && last_off.is_some_and(|off| self.model.trouble.overlap(off, self.model.known_by(off)))
    }

    fn wish_of(&self, sent: &Sent, holding: Holding) -> Option<bool> {
        let is_group = |uri: &Uri| Some(holding) == number_in(uri.as_str()).map(Holding::Group);
        match (&sent.intent, holding) {
            (Intent::Other(Purpose::Affiliate { groups }), Holding::Group(_)) => {
                Some(groups.iter().any(is_group))
            }
            (Intent::Other(Purpose::Alert { group }), _) => is_group(group).then_some(true),
            (Intent::Other(Purpose::Activate { aliases }), Holding::Alias) => {
                Some(aliases.contains(&uri(ALIASES[0])))
            }
            _ => None,
        }
    }

    /// Whether the request has the group's URI of that time.
    fn names_the_present(&self, sent: &Sent, holding: Holding, turn: &Turn) -> bool {
        let (Intent::Other(Purpose::Affiliate { groups }), Holding::Group(group), true) =
            (&sent.intent, holding, turn.is_on)
        else {
            return true;
        };
        let renamed = self
            .model
            .disturbances
            .iter()
            .filter(|(found, at)| *found == Disturbance::GroupId(group) && *at <= turn.latest)
            .count();
        groups.contains(&uri(&format!("g{group}.{renamed}")))
    }
}

pub struct Lapse {
    pub from: Duration,
    pub until: Duration,
    pub refreshed: Option<Duration>,
    pub is_log_off: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turn(is_on: bool, second: u64, is_sure: bool) -> Turn {
        Turn { is_sure, ..Turn::perhaps(is_on, Duration::from_secs(second), Duration::from_secs(second)) }
    }

    #[test]
    fn the_last_sure_request_decides_unless_one_as_late_may_have_taken_effect() {
        let possible = |turns: &[Turn]| [may_end(turns, false), may_end(turns, true)];
        assert_eq!(possible(&[]), [true, false]);
        assert_eq!(possible(&[turn(true, 10, true)]), [false, true]);
        assert_eq!(possible(&[turn(true, 10, true), turn(false, 20, true)]), [true, false]);
        assert_eq!(possible(&[turn(true, 10, true), turn(false, 11, true)]), [true, true]);
        assert_eq!(possible(&[turn(true, 10, true), turn(false, 20, false)]), [true, true]);
    }
}
