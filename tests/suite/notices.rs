//! What a client is told, by kind. For tests in which the order is free, or a fault allows repeats.

use std::time::Instant;

use mcx_tools::wait_until;

use crate::world::{PATIENCE, Text, World};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Notice {
    Alert,
    Cancellation,
    AdhocAlert,
    AdhocCancellation,
    AlertReceipt,
    CancellationReceipt,
    Entry,
    Exit,
    Configuration,
    Other,
}

impl Notice {
    fn of(request: &Text) -> Self {
        // The name of an element is matched by its end, so "alert-ind" finds the ad hoc one too.
        let is_adhoc = request.value("adhoc-alert-ind").is_some();
        let is_receipt = request.value("alert-ind-rcvd").is_some();
        match (request.value("alert-ind"), request.value("area-ind")) {
            (Some("true"), _) if is_receipt => Self::AlertReceipt,
            (Some("false"), _) if is_receipt => Self::CancellationReceipt,
            (Some("true"), _) if is_adhoc => Self::AdhocAlert,
            (Some("false"), _) if is_adhoc => Self::AdhocCancellation,
            (Some("true"), _) => Self::Alert,
            (Some("false"), _) => Self::Cancellation,
            (_, Some("true")) => Self::Entry,
            (_, Some("false")) => Self::Exit,
            _ if request.0.contains("<Configuration") => Self::Configuration,
            _ => Self::Other,
        }
    }
}

/// These need a real lab. The client answers 200 to all that comes meanwhile.
impl World {
    /// Waits for a notice of that kind to `sip:<name>@…`, passing over others.
    #[track_caller]
    pub fn is_told(&mut self, name: &str, notice: Notice) -> Text {
        self.is_told_all(name, &[notice]).remove(0)
    }

    /// Waits for all these notices, in any order, passing over others. Gives them as they came.
    #[track_caller]
    pub fn is_told_all(&mut self, name: &str, notices: &[Notice]) -> Vec<Text> {
        let deadline = Instant::now() + PATIENCE;
        let mut missing = notices.to_vec();
        let mut found = Vec::new();
        let mut others = Vec::new();
        while !missing.is_empty() {
            let Some(request) = self.host().answer_by(deadline, name, 200) else {
                panic!("{name} was not told {missing:?}; instead came {others:?}");
            };
            let notice = Notice::of(&request);
            match missing.iter().position(|wanted| *wanted == notice) {
                Some(at) => {
                    missing.remove(at);
                    found.push(request.validated());
                }
                None => others.push(notice),
            }
        }
        found
    }

    /// The next request must be this notice. It gets 480, as from a radio that is out of coverage.
    #[track_caller]
    pub fn misses(&mut self, name: &str, notice: Notice) {
        let request = self.host().answer_by(Instant::now() + PATIENCE, name, 480);
        assert_eq!(request.as_ref().map(Notice::of), Some(notice), "what {name} was offered");
    }

    /// All that the client has been sent and has not yet answered. Every node must have Postgres.
    pub fn told_so_far(&mut self, name: &str) -> Vec<Notice> {
        let mut told = Vec::new();
        loop {
            // An answer may let the next notice go, so each is followed by a barrier of its own.
            self.barrier();
            let Some(request) = self.host().answer_by(Instant::now(), name, 200) else { return told };
            told.push(Notice::of(&request));
        }
    }

    /// Waits until the nodes have sent whatever a fault made them repeat.
    #[track_caller]
    pub fn no_doubts_remain(&mut self) {
        self.barrier();
        let cluster = &self.host().lab.cluster;
        wait_until("the doubts to end", PATIENCE, || Ok((cluster.doubts()? == 0).then_some(()))).unwrap();
    }
}
