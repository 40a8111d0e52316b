//! The figures that `ops/bench track` prints, on fewer rides.

use mcx_tools::{
    lab::{Options, Temporary},
    track::{
        self, BRUSSELS, FRANCE, FRENCH_OPTIONS,
        approach::{Bench, Conditions},
        logs, percentile, posts, reach,
    },
};

use crate::world::shared;

#[test]
fn real_rides_are_matched_to_their_tracks_and_a_noisy_one_enters_a_corridor_once() {
    let Some(geodata) = shared("geodata") else { return };
    let lab = Temporary::up(Options::default()).unwrap();
    let answer = track::import(&lab.client(), &geodata.join(BRUSSELS), "").unwrap();
    assert_eq!([&answer["imported"], &answer["connections"]], [74, 89]);
    let tracks = track::stored_lines(&lab.client()).unwrap();
    let found = logs::agreement(&tracks, &geodata).unwrap();
    assert!(found.len() == 4 && found.values().all(|log| log.kept >= 0.99), "{found:?}");
    assert!(found["28876"].first >= 0.95 && found["29083"].first >= 0.95, "{found:?}");
    let corridor = logs::corridor(&tracks).unwrap();
    assert_eq!(logs::entries_and_exits(&tracks, &corridor, &geodata, "29083").unwrap(), [1, 1]);
}

#[test]
fn on_the_french_network_posts_are_met_trains_are_warned_in_time_and_reach_misses_nobody() {
    let Some(geodata) = shared("geodata") else { return };
    let lab = Temporary::up(Options::default()).unwrap();
    let answer = track::import(&lab.client(), &geodata.join(FRANCE), FRENCH_OPTIONS).unwrap();
    assert_eq!((&answer["imported"], answer["skipped"].as_array().unwrap().len()), (&862.into(), 15));
    let lines = track::stored_lines(&lab.client()).unwrap();
    drop(lab);
    let errors = posts::measure(&lines, &geodata).unwrap();
    assert!(percentile(&errors.of_km, 100) <= 25.0 && percentile(&errors.of_place, 100) <= 25.0);

    let mut bench = Bench::new(&lines, &geodata).unwrap();
    for (has_tunnels, period_s) in [(false, 2.0), (true, 10.0)] {
        let found = bench
            .run(Conditions { stretches: 200, period_s, has_tunnels, reports_motion: false }, 1)
            .unwrap();
        assert!(found.missed == 0 && found.in_time() >= 0.99 && found.lines.len() >= 10, "{found:?}");
    }
    let found = reach::measure(&lines, &geodata, 1000, 200, 1).unwrap();
    assert!(found.in_danger > 0 && found.missed == 0 && found.stopped < found.stopped_by_radius, "{found:?}");
}
