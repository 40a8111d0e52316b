//! Leaves a node that has come its share of the clients.
//!
//! That node must not overtake what this one has in flight to them. So this node's heartbeat says
//! that it has made room only once Postgres has all that it had written by then.

/// Runs for which room has been made, but which may not know yet.
struct Pending {
    runs: Vec<u32>,
    /// The batch that must be in Postgres first.
    batch: u64,
}

#[derive(Default)]
pub(crate) struct Handover {
    announced: Vec<u32>,
    pending: Option<Pending>,
}

impl Handover {
    /// The runs of other nodes that the heartbeat may name.
    pub(crate) fn announced(&self) -> &[u32] {
        &self.announced
    }

    /// This node has stopped sending to the clients of these runs, and `batch` has its latest write.
    pub(crate) fn make_room(&mut self, runs: Vec<u32>, batch: u64) {
        let latest = self.pending.as_ref().map_or(&self.announced, |pending| &pending.runs);
        if runs != *latest {
            self.pending = Some(Pending { runs, batch });
        }
    }

    /// Says whether there is something new to announce, now that Postgres has the batches up to this one.
    pub(crate) fn advance(&mut self, committed: u64) -> bool {
        let Some(done) = self.pending.take_if(|pending| pending.batch <= committed) else { return false };
        self.announced = done.runs;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_is_announced_once_the_earlier_writes_are_in_postgres_whatever_is_written_later() {
        let mut handover = Handover::default();
        handover.make_room(vec![7], 3);
        handover.make_room(vec![7], 9);
        assert!(!handover.advance(2) && handover.announced().is_empty());
        assert!(handover.advance(3) && handover.announced() == [7]);
        assert!(!handover.advance(9));
    }
}
