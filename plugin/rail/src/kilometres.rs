//! Which kilometre point each chainage has.
//!
//! Between two marks the kilometres are spread evenly. Two marks at one chainage are a jump, so a
//! kilometre point may occur once, never or several times.

use std::ops::Range;

/// Marks that are closer than this are at one place.
pub(crate) const SAME_PLACE_M: f64 = 1.0;
/// What rounding may have added to a kilometre point: a millimetre.
const SLACK_KM: f64 = 1e-6;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Mark {
    pub(crate) chainage_m: f64,
    pub(crate) km: f64,
}

/// By chainage, from one end of the line to the other.
#[derive(Debug)]
pub(crate) struct Kilometres(Vec<Mark>);

/// The line between two marks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Interval(pub(crate) Mark, pub(crate) Mark);

impl Interval {
    fn has(self, km: f64) -> bool {
        self.0.km.min(self.1.km) - SLACK_KM <= km && km <= self.0.km.max(self.1.km) + SLACK_KM
    }

    fn km_at(self, chainage_m: f64) -> f64 {
        let Self(a, b) = self;
        let length_m = b.chainage_m - a.chainage_m;
        if length_m > 0.0 { a.km + (b.km - a.km) * (chainage_m - a.chainage_m) / length_m } else { b.km }
    }

    fn is_level(self) -> bool {
        self.0.km == self.1.km
    }

    /// Outside the interval, this is its nearer end. Where two posts say the same, it is halfway between them.
    fn chainage_of(self, km: f64) -> f64 {
        let Self(a, b) = self;
        let share = if self.is_level() { 0.5 } else { ((km - a.km) / (b.km - a.km)).clamp(0.0, 1.0) };
        a.chainage_m + share * (b.chainage_m - a.chainage_m)
    }
}

impl Kilometres {
    /// Beyond the outer marks, of which there must be one, the kilometres go on by measured length.
    pub(crate) fn new(marks: Vec<Mark>, length_m: f64) -> Self {
        let mut kilometres = Self(marks);
        let rise: f64 = kilometres.intervals().map(|Interval(a, b)| b.km - a.km).sum();
        let km_per_m = if rise < 0.0 { -0.001 } else { 0.001 };
        let extended = |from: Mark, chainage_m: f64| Mark {
            chainage_m,
            km: from.km + (chainage_m - from.chainage_m) * km_per_m,
        };
        let (first, last) = (kilometres.0[0], kilometres.0[kilometres.0.len() - 1]);
        if first.chainage_m > 0.0 {
            kilometres.0.insert(0, extended(first, 0.0));
        }
        if last.chainage_m < length_m {
            kilometres.0.push(extended(last, length_m));
        }
        kilometres
    }

    pub(crate) fn intervals(&self) -> impl Iterator<Item = Interval> {
        let all = self.0.windows(2).map(|pair| Interval(pair[0], pair[1]));
        all.filter(|Interval(a, b)| a.chainage_m < b.chainage_m)
    }

    /// The interval that a chainage lies in. At a jump it is the later one.
    fn interval_at(&self, chainage_m: f64) -> Interval {
        let next = self.0.partition_point(|mark| mark.chainage_m <= chainage_m).clamp(1, self.0.len() - 1);
        Interval(self.0[next - 1], self.0[next])
    }

    pub(crate) fn km_at(&self, chainage_m: f64) -> f64 {
        self.interval_at(chainage_m).km_at(chainage_m)
    }

    /// Whether the kilometres grow with the chainage there.
    pub(crate) fn rise_at(&self, chainage_m: f64) -> bool {
        let Interval(a, b) = self.interval_at(chainage_m);
        a.km <= b.km
    }

    /// The lowest and the highest kilometre point.
    pub(crate) fn range(&self) -> (f64, f64) {
        self.0.iter().fold((f64::MAX, f64::MIN), |(low, high), mark| (low.min(mark.km), high.max(mark.km)))
    }

    pub(crate) fn covers(&self, km: f64) -> bool {
        let (low, high) = self.range();
        low - SLACK_KM <= km && km <= high + SLACK_KM
    }

    /// Each chainage that has this kilometre point, the best first.
    pub(crate) fn chainages_of(&self, km: f64) -> Vec<f64> {
        let mut found: Vec<Interval> = self.intervals().filter(|interval| interval.has(km)).collect();
        found.sort_by_key(|interval| !interval.is_level());
        found.into_iter().map(|interval| interval.chainage_of(km)).collect()
    }

    /// The chainages of all that lies between two kilometre points, each span running from `from_km` towards `to_km`.
    pub(crate) fn spans(&self, from_km: f64, to_km: f64) -> Vec<(f64, f64)> {
        let mut spans: Vec<(f64, f64)> = Vec::new();
        for interval @ Interval(a, b) in self.intervals() {
            let is_within = from_km.min(to_km) < a.km && a.km < from_km.max(to_km);
            let (from, to) = match interval.is_level() {
                true if is_within && self.is_forward(from_km, to_km) => (a.chainage_m, b.chainage_m),
                true if is_within => (b.chainage_m, a.chainage_m),
                _ => (interval.chainage_of(from_km), interval.chainage_of(to_km)),
            };
            let is_at = |one: f64, other: f64| (one - other).abs() < 1e-6;
            match spans.last_mut() {
                _ if from == to => {}
                Some(last) if is_at(last.1, from) && last.0 < last.1 && from < to => last.1 = to,
                Some(last) if is_at(last.0, to) && last.0 > last.1 && from > to => last.0 = from,
                _ => spans.push((from, to)),
            }
        }
        if !self.is_forward(from_km, to_km) {
            spans.reverse();
        }
        spans
    }

    /// The chainage and the kilometre point of each multiple of `step_km` within `span`, unless there are
    /// far more than `most`.
    pub(crate) fn multiples(&self, span: Range<f64>, step_km: f64, most: usize) -> Option<Vec<(f64, f64)>> {
        let first = self.0.partition_point(|mark| mark.chainage_m <= span.start).saturating_sub(1);
        let intervals = self.0[first..].windows(2).map(|pair| Interval(pair[0], pair[1]));
        let mut found = Vec::new();
        for interval @ Interval(a, b) in intervals.take_while(|interval| interval.0.chainage_m < span.end) {
            if a.chainage_m == b.chainage_m {
                continue;
            }
            let ends =
                [span.start.max(a.chainage_m), span.end.min(b.chainage_m)].map(|end| interval.km_at(end));
            let low = ((ends[0].min(ends[1]) - SLACK_KM) / step_km).ceil() as i64;
            let high = ((ends[0].max(ends[1]) + SLACK_KM) / step_km).floor() as i64;
            if high - low > 100 * most as i64 {
                return None;
            }
            let kms = (low..=high).map(|count| (count as f64 * step_km * 1000.0).round() / 1000.0);
            found.extend(kms.map(|km| (interval.chainage_of(km), km)));
        }
        Some(found)
    }

    fn is_forward(&self, from_km: f64, to_km: f64) -> bool {
        (from_km < to_km) == (self.0[0].km <= self.0[self.0.len() - 1].km)
    }
}
