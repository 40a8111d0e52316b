//! MESSAGE requests that are stored until the client accepts them: receipts, location requests and
//! their answers, and the end of a group's emergency.

use mcx_wire::{
    Outgoing, Response, Service, Uri,
    body::{Body, digest},
};

use crate::{
    alerts::Alerts,
    cluster::{Cluster, Role},
    directory::Directory,
    records::{Belief, Client, Entity, Filed, Notice, Occasion, OwnAlert, Record, Series, Update, Version},
    sending::{Purpose, Sending, Stream, Topic},
    step::Step,
    table::{Origin, Table},
    time::Stamp,
};

/// A MESSAGE for a client.
pub(crate) struct Message {
    pub(crate) to: Client,
    /// It replaces any that is still waiting on the same topic.
    pub(crate) topic: String,
    pub(crate) from: Uri,
    pub(crate) body: Body,
    pub(crate) lifetime_s: u32,
    pub(crate) own_alert: Option<OwnAlert>,
}

/// What sending them depends on.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) directory: &'a Directory,
    pub(crate) alerts: &'a Alerts,
    pub(crate) cluster: &'a Cluster,
}

pub(crate) fn stream_of(notice: &Notice) -> Stream {
    Stream::new(&notice.entity().at(&notice.address), Topic::Notice(notice.topic.clone()))
}

/// What the notice makes its client believe of its own alert, if anything.
pub(crate) fn belief_of(notice: &Notice) -> Option<Belief> {
    let series = notice.own_alert.as_ref()?.series.clone();
    Some(Belief::OwnAlert { series, sender: notice.sender.clone() })
}

#[derive(Debug, Default)]
pub(crate) struct Notices(Table<Notice>);

impl Notices {
    pub(crate) fn table(&self) -> &Table<Notice> {
        &self.0
    }

    /// The receipts that say how the client's own alert in the series stands.
    pub(crate) fn receipts<'n>(
        &'n self,
        client: &'n Client,
        series: &'n Series,
    ) -> impl Iterator<Item = &'n Notice> {
        self.0.of(&client.user).iter().filter(move |notice| {
            notice.address == client.address
                && notice.own_alert.as_ref().is_some_and(|own| own.series == *series)
        })
    }

    /// Whether a receipt is on its way that says how the client's own alert stands.
    pub(crate) fn is_receipt_in_flight(
        &self,
        cluster: &Cluster,
        sending: &Sending,
        client: &Client,
        series: &Series,
    ) -> bool {
        self.receipts(client, series).any(|notice| {
            sending.is_busy(&stream_of(notice)) || cluster.must_wait_for(notice.sender.as_ref())
        })
    }

    pub(crate) fn queue(&mut self, step: &mut Step, message: Message) {
        let Message { to: client, topic, from, body, lifetime_s, own_alert } = message;
        let earlier =
            self.0.of(&client.user).iter().find(|row| row.address == client.address && row.topic == topic);
        let notice = Notice {
            user: client.user.id.clone(),
            service: client.user.service,
            address: client.address.clone(),
            topic,
            serial: step.new_id(),
            function: from,
            body,
            own_alert,
            node: step.node.clone(),
            expires_at: step.after(lifetime_s),
            sender: earlier.and_then(|row| row.sender.clone()),
            written_at: Version::default(),
        };
        self.0.put(step, notice);
    }

    pub(crate) fn queue_all(&mut self, step: &mut Step, messages: Vec<Message>) {
        messages.into_iter().for_each(|message| self.queue(step, message));
    }

    /// Drops the notices on a topic that were written before `stamp`, since what they say no longer holds.
    pub(crate) fn withdraw(&mut self, step: &mut Step, service: Service, topic: &str, stamp: Stamp) {
        for notice in
            self.0.about(service, topic).filter(|row| row.stamp() < stamp).cloned().collect::<Vec<_>>()
        {
            self.0.expire(step, &notice);
        }
    }

    /// A node that stands in sends only what it has written itself.
    pub(crate) fn send(
        &mut self,
        step: &mut Step,
        View { directory, alerts, cluster }: View<'_>,
        sending: &mut Sending,
        client: &Client,
        role: Role,
    ) {
        for notice in self.0.select(&client.user, |row| row.address == client.address) {
            let (stream, content) = (stream_of(&notice), digest(&notice.serial));
            let is_for_this_node = role.serves() || notice.node == step.node;
            if !is_for_this_node || sending.is_busy(&stream) || cluster.must_wait_for(notice.sender.as_ref())
            {
                continue;
            }
            if let Some(OwnAlert { series, stands: true }) = &notice.own_alert {
                if alerts.current(notice.service, series).is_none() {
                    // It has ended, and the client is told so instead.
                    self.0.expire(step, &notice);
                    continue;
                }
                if sending.is_busy(&Stream::new(client, Topic::Alert(series.clone()))) {
                    continue;
                }
            }
            if sending.may_send(step, &stream, content) {
                let request = Outgoing::from_function(
                    "MESSAGE",
                    notice.service,
                    directory.identity_towards(client, &notice.function),
                    &notice.address,
                    notice.body.clone(),
                );
                let sent = Notice { sender: Some(step.node.clone()), ..notice };
                report_belief(step, &sent);
                self.0.amend(step, sent.clone());
                sending.send(step, stream, content, Purpose::Notice(Box::new(sent)), request);
            }
        }
    }

    /// Says whether the record still showed that this node was sending.
    pub(crate) fn handle_response(&mut self, step: &mut Step, sent: &Notice, response: &Response) -> bool {
        let held = self.0.get(&sent.entity(), &sent.name()).cloned();
        let was_claimed = held.as_ref().is_some_and(|held| held.sender == sent.sender);
        match held {
            Some(held) if response.is_success() && held.serial == sent.serial => self.0.expire(step, &held),
            Some(held) => self.0.amend(step, Notice { sender: None, ..held }),
            None => {}
        }
        report_belief(step, &Notice { sender: None, ..sent.clone() });
        was_claimed
    }

    /// A record may say that this node is sending when it is not, as after a restart.
    pub(crate) fn release_stale_claims(&mut self, step: &mut Step, sending: &Sending, user: &Entity) {
        for notice in self
            .0
            .select(user, |row| row.sender.as_ref() == Some(&step.node) && !sending.is_busy(&stream_of(row)))
        {
            self.0.amend(step, Notice { sender: None, ..notice });
        }
    }

    pub(crate) fn renumber(&mut self, step: &mut Step, client: &Client, address: &Uri) {
        for old in self.0.select(&client.user, |row| row.address == client.address) {
            let moved = Notice { address: address.clone(), sender: None, ..old.clone() };
            if self.0.get(&client.user, &moved.name()).is_none_or(|held| held.serial < moved.serial) {
                self.0.put(step, moved);
            }
            self.0.expire(step, &old);
        }
    }

    pub(crate) fn forget(&mut self, step: &mut Step, client: &Client) {
        self.0.expire_where(step, &client.user, |_, row| row.address == client.address);
    }

    pub(crate) fn prune(&mut self, step: &mut Step, user: &Entity) {
        self.0.expire_where(step, user, |step, row| step.has_come(user, row.expires_at));
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<Notice>, origin: Origin) -> bool {
        self.0.apply(step, update, origin)
    }
}

fn report_belief(step: &mut Step, notice: &Notice) {
    if let Some(belief) = belief_of(notice) {
        step.report_belief(Occasion::Transaction, || (notice.entity().at(&notice.address), belief));
    }
}
