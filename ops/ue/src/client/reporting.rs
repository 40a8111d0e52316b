//! Location reports (§13.3).

use mcx_geofence::Point;
use mcx_wire::{
    Time,
    location::{Configuration, Fix, Report},
};

use super::{Client, Purpose};

#[derive(Debug, Default)]
pub(super) struct Reporter {
    configuration: Option<Configuration>,
    last: Option<(Time, Point)>,
}

impl Reporter {
    pub(super) fn configure(&mut self, new: Configuration) {
        let old = self.configuration.filter(|_| new.update).unwrap_or_default();
        self.configuration = Some(Configuration {
            update: false,
            normal: new.normal.or(old.normal),
            emergency: new.emergency.or(old.emergency),
            has_old_spelling: false,
        });
    }

    /// The trigger that has fired, if any has and the minimum interval has passed.
    fn trigger(&self, in_emergency: bool, here: Point, now: Time) -> Option<&'static str> {
        let configuration = self.configuration?;
        let reporting = configuration.emergency.filter(|_| in_emergency).or(configuration.normal)?;
        let (seconds, metres) = self.last.map_or((f64::MAX, f64::MAX), |(then, there)| {
            ((now - then).as_seconds_f64(), there.distance_m(here))
        });
        let fired = [("period", reporting.period_s, seconds), ("distance", reporting.distance_m, metres)];
        let fired = fired
            .into_iter()
            .find(|(_, threshold, value)| threshold.is_some_and(|threshold| *value >= threshold.into()));
        fired.filter(|_| seconds >= reporting.minimum_interval_s.into()).map(|(name, ..)| name)
    }
}

impl Client {
    pub fn is_configured(&self) -> bool {
        self.reporter.configuration.is_some()
    }

    /// The client is now at `fix`. It reports if its configuration says so.
    pub fn move_to(&mut self, fix: Fix, now: Time) {
        self.fix = Some(fix);
        if let Some(trigger) = self.reporter.trigger(self.in_emergency, (&fix).into(), now) {
            self.reporter.last = Some((now, (&fix).into()));
            let is_emergency = self.in_emergency
                && self.reporter.configuration.is_some_and(|configuration| configuration.emergency.is_some());
            self.report(None, Some(format!("{}{trigger}", if is_emergency { "emergency-" } else { "" })));
        }
    }

    /// Reports `fix` whatever the configuration says.
    pub fn report_at(&mut self, fix: Fix) {
        self.fix = Some(fix);
        self.report(None, None);
    }

    pub(super) fn report(&mut self, id: Option<String>, trigger: Option<String>) {
        let purpose = Purpose::Report {
            latitude: self.fix.map(|fix| fix.latitude),
            longitude: self.fix.map(|fix| fix.longitude),
        };
        let report = Report { emergency: self.in_emergency, id, trigger, fix: self.fix, ..Report::default() };
        self.push(purpose, "MESSAGE", &[], report.body(self.profile.service));
    }
}
