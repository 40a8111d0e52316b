//! A MESSAGE between two reserved identities, which takes the way that an alert takes.

use std::time::Duration;

use mcx_wire::{Outgoing, Response, Service, body::Body};

use crate::{
    directory::SelfTestSettings,
    effect::{Event, EventKind},
    sending::{Matter, Purpose, Sending},
    step::Step,
};

#[derive(Debug, Default)]
pub(crate) struct SelfTest {
    /// The uptime at which the next is due. None is sent while one is in flight.
    due: Duration,
    is_in_flight: bool,
    was_heard: Option<bool>,
}

impl SelfTest {
    /// Of the last that has ended.
    pub(crate) fn was_heard(&self) -> Option<bool> {
        self.was_heard
    }

    pub(crate) fn send_if_due(
        &mut self,
        step: &mut Step,
        sending: &mut Sending,
        settings: &SelfTestSettings,
    ) {
        if self.is_in_flight || step.uptime() < self.due {
            return;
        }
        (self.due, self.is_in_flight) = (step.uptime() + settings.interval, true);
        let body = Body::new("text/plain", SelfTestSettings::TEXT.to_owned());
        let request = Outgoing::from_function("MESSAGE", Service::Mcptt, &settings.from, &settings.to, body);
        let matter = Matter { to: settings.to.clone(), group: None, originator: None };
        sending.send_once(step, matter, Purpose::SelfTest, request);
    }

    /// Only the first of a run of failures is an event.
    pub(crate) fn handle_response(&mut self, step: &mut Step, response: &Response) {
        self.is_in_flight = false;
        if self.was_heard.replace(response.is_success()) != Some(false) && !response.is_success() {
            log::error!("the self-test was not heard ({}), so alerts may not be either", response.status);
            let mut event = Event::new(EventKind::SelfTestFailed, step.time(), Service::Mcptt, None);
            (event.status, event.reason) =
                (Some(response.status), Some(format!("node {} sent it", step.node)));
            let id = step.new_id().to_string();
            step.store_event(id, event);
        }
    }
}
