use super::*;

const TICK: Duration = Duration::from_millis(100);

/// Hops 1, 2… in that order of priority. Each answers probes on the connection that `alive` gives it.
struct Rig {
    hops: Hops,
    now: Duration,
    alive: Vec<Option<u32>>,
    is_stream: bool,
    probes: usize,
    seen: Vec<HopAction>,
}

fn target(hop: usize, is_stream: bool) -> Target {
    let uri = format!("sip:192.0.2.{hop}").parse().unwrap();
    Target { uri, is_stream, priority: hop as u32, weight: 1 }
}

impl Rig {
    fn new(count: usize, is_stream: bool) -> Self {
        let mut hops = Hops::new(Probing::WhereUseful(Duration::from_secs(2)));
        hops.set_targets((1..=count).map(|hop| target(hop, is_stream)).collect(), Duration::ZERO);
        let alive = vec![Some(1); count];
        let mut rig = Self { hops, now: Duration::ZERO, alive, is_stream, probes: 0, seen: Vec::new() };
        rig.pass(0.2);
        rig
    }

    fn pass(&mut self, seconds: f64) {
        for _ in 0..(seconds * 10.0).round() as usize {
            self.now += TICK;
            for action in self.hops.advance(self.now) {
                let HopAction::Probe(number, uri) = action else {
                    self.seen.push(action);
                    continue;
                };
                self.probes += 1;
                let hop: usize = uri.as_str().rsplit('.').next().unwrap().parse().unwrap();
                if let Some(connection) = self.alive[hop - 1] {
                    self.hops.probe_answered(number, 200, self.is_stream.then_some(connection), self.now);
                }
            }
        }
    }

    fn send(&mut self, number: u64) -> Way {
        let chosen = self.hops.choose(self.now, &mut fastrand::Rng::with_seed(number));
        let way = chosen.map_or(Way::Nowhere, |(way, _)| way);
        self.hops.sent(number, way, chosen.is_some().then_some(Transaction(number)), self.now);
        way
    }

    fn is_abandoned(&self, number: u64) -> bool {
        self.seen.contains(&HopAction::Abandoned(number))
    }

    fn states(&self) -> Vec<bool> {
        self.hops.states().map(|(_, is_up)| is_up).collect()
    }
}

#[test]
fn a_silent_client_costs_one_probe_and_leaves_its_hop_up() {
    let rig = &mut Rig::new(1, false);
    rig.pass(10.0);
    assert_eq!(rig.probes, 0);
    rig.send(1);
    rig.pass(32.0);
    assert!(rig.hops.answered(1, 408, rig.now));
    assert_eq!((rig.probes, rig.states(), rig.seen.len()), (1, vec![true], 0));
}

#[test]
fn a_request_to_a_dead_hop_is_ended_within_two_seconds_and_the_next_goes_to_a_living_one() {
    let rig = &mut Rig::new(3, false);
    rig.alive = vec![None, None, Some(1)];
    assert_eq!(rig.send(1), Way::Hop(1));
    rig.pass(2.0);
    assert_eq!(rig.seen, [HopAction::End(Transaction(1)), HopAction::Abandoned(1)]);
    assert_eq!((rig.send(2), rig.states()), (Way::Hop(3), vec![false, false, true]));
}

#[test]
fn a_hop_that_comes_back_is_used_again_and_what_it_may_have_kept_is_checked_twice() {
    let rig = &mut Rig::new(2, false);
    rig.alive[0] = None;
    rig.send(1);
    rig.pass(600.0);
    rig.seen.clear();
    rig.alive[0] = Some(1);
    rig.pass(1.0);
    assert_eq!(rig.seen, [HopAction::Recheck { number: 1, is_last: false }]);
    rig.pass(40.0);
    assert_eq!(rig.seen[1..], [HopAction::Recheck { number: 1, is_last: true }]);
    assert_eq!(rig.send(2), Way::Hop(1));
}

#[test]
fn a_lone_hop_is_tried_while_down_and_its_requests_are_redone_when_it_is_back() {
    let rig = &mut Rig::new(1, false);
    rig.alive[0] = None;
    rig.send(1);
    rig.pass(10.0);
    assert_eq!((rig.send(2), rig.states(), rig.is_abandoned(1)), (Way::Hop(1), vec![false], false));
    rig.alive[0] = Some(1);
    rig.pass(0.7);
    assert!(rig.is_abandoned(1) && rig.is_abandoned(2));
}

#[test]
fn a_new_connection_abandons_what_went_on_the_old_one_although_later_requests_are_answered() {
    let rig = &mut Rig::new(1, true);
    rig.send(1);
    rig.alive[0] = Some(2);
    rig.pass(0.1);
    rig.send(2);
    assert!(rig.hops.answered(2, 200, rig.now));
    rig.pass(0.6);
    assert!(rig.is_abandoned(1));
    rig.send(3);
    rig.pass(10.0);
    assert!(!rig.is_abandoned(3));
}

#[test]
fn a_timeout_is_the_hops_fault_only_if_it_is_down_and_not_just_deaf_to_probes() {
    for has_answered_a_request in [false, true] {
        let rig = &mut Rig::new(1, false);
        rig.alive[0] = None;
        rig.send(1);
        if has_answered_a_request {
            rig.hops.answered(1, 200, rig.now);
        }
        rig.pass(0.1);
        rig.send(2);
        rig.pass(32.0);
        assert_eq!(rig.hops.answered(2, 408, rig.now), has_answered_a_request);
    }
}

#[test]
fn a_503_moves_the_request_to_another_hop_until_none_is_left() {
    let rig = &mut Rig::new(2, false);
    rig.send(1);
    assert!(!rig.hops.answered(1, 503, rig.now));
    assert_eq!(rig.send(2), Way::Hop(2));
    assert!(rig.hops.answered(2, 503, rig.now));
    rig.pass(6.0);
    assert_eq!(rig.send(3), Way::Hop(1));
}

#[test]
fn a_request_that_found_no_address_is_redone_when_there_is_one() {
    let rig = &mut Rig::new(0, false);
    assert_eq!(rig.send(1), Way::Nowhere);
    rig.alive.push(Some(1));
    rig.hops.set_targets(vec![target(1, false)], rig.now);
    rig.pass(0.1);
    assert!(rig.is_abandoned(1));
}

#[test]
fn a_transaction_that_never_ends_is_ended() {
    let rig = &mut Rig::new(1, true);
    rig.hops.sent(1, Way::Direct, Some(Transaction(7)), rig.now);
    rig.pass(40.0);
    assert_eq!(rig.seen, [HopAction::End(Transaction(7))]);
}

#[test]
fn hops_of_one_priority_share_the_requests_by_weight() {
    let rig = &mut Rig::new(2, false);
    let weighted = |hop, weight| Target { priority: 0, weight, ..target(hop, false) };
    rig.hops.set_targets(vec![weighted(1, 3), weighted(2, 1)], rig.now);
    let to_first = (0..4000).filter(|number| rig.send(*number) == Way::Hop(1)).count();
    assert!((2800..3200).contains(&to_first), "{to_first}");
}

#[test]
fn a_stall_of_the_node_is_not_held_against_the_hop() {
    let mut rig = Rig::new(2, false);
    let (began, stalled) = (Duration::from_secs(10), Duration::from_secs(15));
    let actions = rig.hops.advance(began);
    assert_eq!(actions.len(), 2);
    for action in actions {
        let HopAction::Probe(number, _) = action else { panic!("{action:?}") };
        rig.hops.probe_sent(number, Transaction(number), stalled);
    }
    rig.hops.advance(stalled + TICK);
    assert!(rig.hops.states().all(|(_, is_up)| is_up));
}

#[test]
fn a_hop_that_answers_probes_but_fails_every_request_does_not_get_the_retry() {
    for status in [408, 500, 504] {
        let rig = &mut Rig::new(2, true);
        let mut try_once = |number, status| {
            let way = rig.send(number);
            rig.pass(1.0);
            assert!(rig.hops.answered(number, status, rig.now));
            rig.pass(1.0);
            way
        };
        let ways = [(1, status), (2, status), (3, status), (4, 200), (5, 200)]
            .map(|(number, status)| try_once(number, status));
        assert_eq!(ways, [1, 2, 1, 2, 2].map(Way::Hop));
        rig.pass(60.0);
        // Beside a client that has answered, the failure is the other client's.
        assert_eq!([6, 7].map(|number| rig.send(number)), [Way::Hop(1); 2]);
        assert!(rig.hops.answered(6, 200, rig.now) && rig.hops.answered(7, status, rig.now));
        assert_eq!(rig.send(8), Way::Hop(1));
    }
}
