//! The notification of an alert (§6.3.3.1.11) and of its cancellation (§6.3.3.1.12).

use mcx_model::User;
use mcx_wire::{body::Body, info::Info};

use crate::{
    alerts::is_adhoc_group,
    messages::Notification,
    records::{Alert, Delivery},
};

pub(super) fn notification(alert: &Alert, recipient: &User) -> Body {
    let info = Info {
        calling_user_id: Some(alert.originator_uri.clone()),
        calling_group_id: Some(alert.group_uri.clone()),
        alert_ind: alert.group.is_some().then_some(true),
        adhoc_alert_ind: alert.group.is_none().then_some(true),
        adhoc_criteria: alert.criteria.clone(),
        adhoc_additional_information: alert.additional_information.clone(),
        mc_org: alert.organization.clone(),
        functional_alias: alert.functional_alias.clone(),
        ..Info::to(&recipient.mc_id)
    };
    let location = alert.location.as_ref().map(|report| report.body(alert.service));
    Notification { service: alert.service, info: &info, location }.body_for(recipient)
}

/// `alert` is absent where it ended so long ago that only the delivery remembers it.
pub(super) fn cancellation(delivery: &Delivery, alert: Option<&Alert>, recipient: &User) -> Body {
    let originator = &delivery.originator_uri;
    let is_adhoc = delivery.is_adhoc.is_some() || is_adhoc_group(&delivery.group_uri);
    let ending = alert.and_then(|alert| alert.cancellation.clone()).unwrap_or_default();
    let names_originator = ending.names_originator
        || ending.by_uri.as_ref() != Some(originator)
        || recipient.mc_id == *originator
        || alert.is_some_and(|alert| alert.originator == delivery.user);
    let info = Info {
        calling_user_id: ending.by_uri.or_else(|| Some(originator.clone())),
        calling_group_id: Some(delivery.group_uri.clone()),
        alert_ind: (!is_adhoc).then_some(false),
        adhoc_alert_ind: is_adhoc.then_some(false),
        emergency_ind: ending.ends_emergency.then_some(false),
        originated_by: names_originator.then(|| originator.clone()),
        functional_alias: ending.functional_alias,
        ..Info::to(&recipient.mc_id)
    };
    Notification { service: delivery.service, info: &info, location: None }.body_for(recipient)
}
