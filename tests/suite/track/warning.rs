//! Warning along the track, and without a fix.

use mcx_tools::lab::Options;
use serde_json::json;

use super::*;

scenarios!(
    both:
        a_warning_comes_round_a_curve_when_it_is_due_and_not_at_the_next_report,
        either_way_at_a_junction_counts_until_the_train_has_taken_the_other;
    pure:
        an_estimate_enters_but_never_leaves_and_ends_after_ten_minutes,
        an_area_that_is_made_ahead_of_a_silent_train_is_told_at_once,
        only_an_area_that_asks_for_estimates_is_entered_by_one,
        a_fix_that_is_repeated_or_coarse_ends_no_estimate,
        a_train_whose_fixes_are_coarse_is_carried_on_after_a_restart,
        a_position_from_the_ground_that_lags_turns_no_train_round_and_a_frozen_fix_does_not_undo_it,
        a_line_that_is_drawn_beside_the_real_track_hides_no_narrow_area,
        a_train_that_brakes_stays_warned_until_it_draws_away,
        direction_is_that_in_which_the_track_meets_the_area,
        whoever_is_off_the_track_is_judged_straight_on_and_by_their_fixes,
        a_crossing_follows_the_curve_and_not_the_chord,
        a_line_that_comes_or_goes_is_in_force_for_a_train_that_has_not_reported_since
);

fn a_warning_comes_round_a_curve_when_it_is_due_and_not_at_the_next_report(w: &mut World) {
    railway(w);
    danger(w, (10_600.0, 2000.0), json!({}));
    // It is 3,340 m away by track, and a minute is 3,120 m with the allowance for error.
    runs(w, "ann", (8925.0, 0.0), 90);
    runs(w, "bob", (9500.0, 0.0), 270);
    w.lets_pass(3.0);
    w.is_quiet();
    w.lets_pass(2.0);
    told(w, "ann", true);
    w.is_quiet();
}

fn either_way_at_a_junction_counts_until_the_train_has_taken_the_other(w: &mut World) {
    railway(w);
    danger(w, (5400.0, -1500.0), json!({}));
    runs(w, "ann", (4000.0, 0.0), 90);
    told(w, "ann", true);
    runs(w, "bob", (5600.0, 0.0), 270);
    runs(w, "ann", (5015.0, 0.0), 90);
    w.is_quiet();
    runs(w, "ann", (5200.0, 0.0), 90);
    told(w, "ann", false);
}

fn an_estimate_enters_but_never_leaves_and_ends_after_ten_minutes(w: &mut World) {
    railway(w);
    danger(w, (10_600.0, 25_000.0), json!({}));
    runs(w, "ann", (10_600.0, 5000.0), 0);
    runs(w, "bob", (0.0, 0.0), 90);
    w.lets_pass(320.0);
    w.is_quiet();
    w.lets_pass(5.0);
    told(w, "ann", true);
    for _ in 0..40 {
        w.lets_pass(30.0);
    }
    w.restart();
    w.is_quiet();
    runs(w, "ann", (10_600.0, 25_200.0), 0);
    told(w, "ann", false);
}

fn an_area_that_is_made_ahead_of_a_silent_train_is_told_at_once(w: &mut World) {
    railway(w);
    runs(w, "ann", (0.0, 0.0), 90);
    for _ in 0..50 {
        w.lets_pass(10.0);
    }
    danger(w, (10_600.0, 17_000.0), json!({}));
    told(w, "ann", true);
}

fn only_an_area_that_asks_for_estimates_is_entered_by_one(w: &mut World) {
    railway(w);
    danger(w, (2000.0, 0.0), json!({"approach_s": null}));
    runs(w, "ann", (0.0, 0.0), 90);
    w.lets_pass(45.0);
    w.is_quiet();
    danger(w, (3000.0, 0.0), json!({"approach_s": null, "crossing": true}));
    w.lets_pass(10.0);
    w.is_quiet();
    w.lets_pass(3.0);
    told(w, "ann", true);
}

fn a_fix_that_is_repeated_or_coarse_ends_no_estimate(w: &mut World) {
    railway(w);
    danger(w, (8000.0, 0.0), json!({}));
    let frozen = moving(90, 180) + "<locTimestamp>2026-03-01T08:00:00Z</locTimestamp>";
    w.report("ann", at((0.0, 0.0)), &frozen);
    runs(w, "bob", (0.0, 0.0), 90);
    runs(w, "cy", (0.0, 0.0), 90);
    for _ in 0..9 {
        w.lets_pass(10.0);
        w.report("ann", at((0.0, 0.0)), &frozen);
        w.report("bob", at((500.0, 900.0)), "<horizontalaccuracy>60</horizontalaccuracy>");
        runs(w, "cy", (0.0, 0.0), 90);
    }
    w.put("/lines/main", json!({"name": "Main", "geometry": through(&[(0.0, 0.0), (10_000.0, 0.0)])}));
    w.is_quiet();
    w.lets_pass(4.0);
    for name in ["ann", "bob", "cy"] {
        told(w, name, true);
    }
}

fn a_train_whose_fixes_are_coarse_is_carried_on_after_a_restart(w: &mut World) {
    railway(w);
    danger(w, (8000.0, 0.0), json!({}));
    runs(w, "ann", (0.0, 0.0), 90);
    w.lets_pass(10.0);
    w.report("ann", at((500.0, 900.0)), "<horizontalaccuracy>60</horizontalaccuracy>");
    w.restart();
    w.lets_pass(80.0);
    w.is_quiet();
    w.lets_pass(4.0);
    told(w, "ann", true);
}

fn a_position_from_the_ground_that_lags_turns_no_train_round_and_a_frozen_fix_does_not_undo_it(
    w: &mut World,
) {
    railway(w);
    danger(w, (8000.0, 0.0), json!({}));
    let from_the_ground = |w: &mut World, east: f64| {
        let ((latitude, longitude), now) = (at((east, 0.0)), w.simulation().now);
        let fix = json!({"latitude": latitude, "longitude": longitude, "accuracy_m": 300});
        w.put("/ground-positions/ann", json!({"fix": fix, "received_at": now}));
    };
    runs(w, "ann", (5500.0, 0.0), 90);
    told(w, "ann", true);
    w.lets_pass(2.0);
    from_the_ground(w, 5400.0);
    w.is_quiet();
    w.lets_pass(70.0);
    from_the_ground(w, 9000.0);
    told(w, "ann", false);
    runs(w, "ann", (5500.0, 0.0), 90);
    w.is_quiet();
}

fn a_line_that_is_drawn_beside_the_real_track_hides_no_narrow_area(w: &mut World) {
    railway(w);
    danger(w, (4000.0, 35.0), json!({"buffer_m": 20}));
    runs(w, "ann", (2000.0, 35.0), 90);
    told(w, "ann", true);
    runs(w, "bob", (2000.0, 0.0), 90);
    w.is_quiet();
}

fn a_train_that_brakes_stays_warned_until_it_draws_away(w: &mut World) {
    railway(w);
    danger(w, (10_600.0, 1000.0), json!({}));
    runs(w, "ann", (9000.0, 0.0), 90);
    told(w, "ann", true);
    for (east, kmh) in [(9400.0, 100), (9600.0, 20), (9650.0, 0), (9645.0, 0)] {
        w.lets_pass(10.0);
        w.report("ann", at((east, 0.0)), &moving(90, kmh));
    }
    w.is_quiet();
    w.report("ann", at((9550.0, 0.0)), &moving(270, 30));
    told(w, "ann", false);
}

fn direction_is_that_in_which_the_track_meets_the_area(w: &mut World) {
    railway(w);
    let northward = through(&[(10_600.0, 1000.0), (10_600.0, 1500.0)]);
    danger(w, (0.0, 0.0), json!({"geometry": northward, "criteria": {"direction": "forward"}}));
    runs(w, "bob", (10_600.0, 3000.0), 180);
    w.is_quiet();
    runs(w, "ann", (9000.0, 0.0), 90);
    told(w, "ann", true);
}

fn whoever_is_off_the_track_is_judged_straight_on_and_by_their_fixes(w: &mut World) {
    railway(w);
    danger(w, (11_500.0, 40.0), json!({"buffer_m": 100}));
    runs(w, "ann", (9000.0, 0.0), 90);
    runs(w, "cy", (5000.0, 120.0), 90);
    w.lets_pass(200.0);
    w.is_quiet();
    runs(w, "bob", (9000.0, 120.0), 90);
    told(w, "bob", true);
    // The match puts the train on the track, but its fix is inside.
    danger(w, (10_600.0 + 60.0, 5000.0), json!({"buffer_m": 30, "approach_s": null}));
    told(w, "bob", false);
    runs(w, "ann", (10_640.0, 5000.0), 0);
    told(w, "ann", true);
}

fn a_crossing_follows_the_curve_and_not_the_chord(w: &mut World) {
    railway(w);
    for (name, place, is_passed) in [("ann", (10_000.0, 500.0), false), ("bob", (10_300.0, 100.0), true)] {
        danger(w, place, json!({"approach_s": null, "crossing": true}));
        runs(w, name, (9400.0, 0.0), 90);
        w.lets_pass(10.0);
        runs(w, name, (10_600.0, 1000.0), 0);
        for inside in [true, false].into_iter().filter(|_| is_passed) {
            told(w, name, inside);
        }
        w.is_quiet();
    }
}

fn a_line_that_comes_or_goes_is_in_force_for_a_train_that_has_not_reported_since(w: &mut World) {
    w.yard();
    danger(w, (1000.0, 1000.0), json!({}));
    runs(w, "ann", (0.0, 0.0), 90);
    w.is_quiet();
    w.put("/lines/new", json!({"geometry": through(&[(-500.0, 0.0), (1000.0, 0.0), (1000.0, 2000.0)])}));
    told(w, "ann", true);
    w.delete("/lines/new");
    w.is_quiet();
}

#[test]
fn a_node_that_takes_over_warns_a_train_in_a_tunnel_and_the_event_says_where() {
    let w = &mut World::real(Options { nodes: 2, ..Options::default() });
    railway(w);
    danger(w, (3900.0, 0.0), json!({}));
    runs(w, "ann", (0.0, 0.0), 90);
    w.awaits_rows("SELECT FROM positions", 1);
    w.host().lab.kill("node0").unwrap();
    let via = w.via(1);
    told(w, "ann", true).has(&via);
    w.awaits_rows("SELECT FROM events WHERE data @> '{\"line\": \"main\", \"estimated\": true}' AND (data->'km')::float > 0.6", 1);
}
