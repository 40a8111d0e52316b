//! Tells a file that is out of order from a receiver whose clock was set back.

use mcx_geofence::Point;
use mcx_wire::location::Fix;

use crate::report::Warnings;

/// The fixes around a step of the clock are in the order of the ride, and sorting them would make it leap.
pub(super) fn sort_if_shuffled(fixes: &mut Vec<Fix>, warnings: &mut Warnings) {
    let back = fixes.windows(2).filter(|pair| pair[1].time < pair[0].time).count();
    if back == 0 {
        return;
    }
    let is_newest_first = back > fixes.windows(2).filter(|pair| pair[1].time > pair[0].time).count();
    let mut sorted = fixes.clone();
    if is_newest_first {
        sorted.reverse();
    }
    sorted.sort_by_key(|fix| fix.time);
    if is_newest_first || length_m(&sorted) < length_m(fixes) {
        warnings.add("order", "the fixes were not in the order of their times, and have been sorted");
        *fixes = sorted;
    } else {
        warnings.add("order", format!("the times step back at {back} of the fixes; that is taken for the receiver's clock, so the file's order is kept"));
    }
}

fn length_m(fixes: &[Fix]) -> f64 {
    fixes.windows(2).map(|pair| Point::from(&pair[0]).distance_m((&pair[1]).into())).sum()
}
