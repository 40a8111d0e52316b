//! Binding a functional alias to groups (§9A.4.2.3). The clause's text was not available.

use mcx_model::Id;
use mcx_wire::{Refusal, Response, Uri};

use super::Controlling;
use crate::messages::BindingRequest;

impl Controlling<'_> {
    pub(crate) fn decide_binding(&mut self, request: &BindingRequest<'_>) -> Result<Response, Refusal> {
        let (BindingRequest { from, info, groups }, directory) = (*request, self.directory);
        let (user, service) = (from.user(), from.user().service);
        let (binds, alias) = match info.binding_ind {
            Some(true) => (true, &info.binding_alias),
            Some(false) => (false, &info.unbinding_alias),
            None => return Err(Refusal::AliasBindingIncomplete),
        };
        let alias = alias.as_ref().and_then(|uri| directory.aliases().find(uri, service));
        let (alias, _) = alias.filter(|_| !groups.is_empty()).ok_or(Refusal::AliasBindingIncomplete)?;
        let id_of = |uri: &Uri| directory.own_group(uri, service).map(|(group, _)| group.id);
        if !binds {
            let groups: Vec<Id> = groups.iter().filter_map(id_of).collect();
            self.alias_bindings.unbind(self.step, user, &alias.id, &groups);
            return Ok(Response::ok());
        }
        let groups: Vec<Id> = groups.iter().map(id_of).collect::<Option<_>>().ok_or(Refusal::GroupUnknown)?;
        if !directory.may_hold(user, &alias.id)
            || !groups.iter().all(|group| directory.is_member(user, group))
        {
            return Err(Refusal::AliasBindingDenied);
        }
        self.alias_bindings.bind(self.step, user, &alias.id, &groups).map(|()| Response::ok())
    }
}
