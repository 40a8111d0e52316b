//! `ops/test` runs the fixed set of seeds through the command. These are about the simulator itself.

use mcx_simulator::{Story::Rounds, replay, run};

#[test]
fn a_seed_replays_exactly_and_another_differs() {
    let (first, (again, history)) = (run(Rounds, 1).unwrap(), replay(Rounds, 1));
    assert_eq!(again, Ok(first));
    assert_eq!(history, replay(Rounds, 1).1);
    assert!(first.faults > 0 && first.notices > 0, "{first:?}");
    assert_ne!(run(Rounds, 2).unwrap().digest, first.digest);
}
