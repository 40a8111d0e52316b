//! The functional alias that each user has bound to a group (§9A.4), and the de-affiliation that an alias forbids.

use mcx_model::Id;
use mcx_wire::{Refusal, Uri};

use crate::{
    affiliations::Affiliations,
    aliases::Aliases,
    directory::Directory,
    records::{AliasBinding, Entity, Filed, Update, Version},
    step::Step,
    table::{Origin, Table},
};

#[derive(Debug, Default)]
pub(crate) struct AliasBindings(Table<AliasBinding>);

impl AliasBindings {
    pub(crate) fn table(&self) -> &Table<AliasBinding> {
        &self.0
    }

    /// The alias that the user has bound to the group. A binding outlasts the activation, but counts only during one.
    fn in_force(&self, aliases: &Aliases, user: &Entity, group: &Id) -> Option<&Id> {
        self.0.get(user, group).map(|row| &row.functional_alias).filter(|alias| aliases.holds(user, alias))
    }

    pub(crate) fn uri_in_force(
        &self,
        directory: &Directory,
        aliases: &Aliases,
        user: &Entity,
        group: &Id,
    ) -> Option<Uri> {
        Some(directory.aliases().get(self.in_force(aliases, user, group)?, user.service)?.uri.clone())
    }

    /// Binds all of the groups, or none.
    pub(crate) fn bind(
        &mut self,
        step: &mut Step,
        user: &Entity,
        alias: &Id,
        groups: &[Id],
    ) -> Result<(), Refusal> {
        if groups
            .iter()
            .filter_map(|group| self.0.get(user, group))
            .any(|held| held.functional_alias != *alias)
        {
            return Err(Refusal::AliasBindingExists);
        }
        for group in groups {
            let binding = AliasBinding {
                user: user.id.clone(),
                service: user.service,
                group: group.clone(),
                functional_alias: alias.clone(),
                written_at: Version::default(),
            };
            self.0.affirm(step, binding);
        }
        Ok(())
    }

    pub(crate) fn unbind(&mut self, step: &mut Step, user: &Entity, alias: &Id, groups: &[Id]) {
        for row in self.0.select(user, |row| row.functional_alias == *alias && groups.contains(&row.group)) {
            self.0.delete(step, &row);
        }
    }

    /// Whether an alias keeps the user from leaving one of this server's groups (§9.2.2.3.3 step 10).
    pub(crate) fn forbid_leaving(
        &self,
        directory: &Directory,
        aliases: &Aliases,
        affiliations: &Affiliations,
        user: &Entity,
        group: &Id,
    ) -> bool {
        let entity = Entity::new(group, user.service);
        let Some(definition) = directory.groups().of(&entity).filter(|_| directory.controls(&entity)) else {
            return false;
        };
        if definition.forbidden_deaffiliation_aliases.iter().any(|alias| aliases.holds(user, alias)) {
            return true;
        }
        let bound = self.in_force(aliases, user, group);
        let Some(alias) =
            bound.filter(|alias| definition.forbidden_deaffiliation_if_last_aliases.contains(alias))
        else {
            return false;
        };
        let stays_in_the_role = |other: &Entity| {
            other != user
                && self.in_force(aliases, other, group) == Some(alias)
                && affiliations.table().of(other).iter().any(|row| row.group == *group)
        };
        !self.0.entities_about(user.service, alias).any(|other| stays_in_the_role(&other))
    }

    /// Drops those that the provisioning no longer allows.
    pub(crate) fn prune(&mut self, step: &mut Step, directory: &Directory, user: &Entity) {
        self.0.expire_where(step, user, |step, row| {
            let is_allowed =
                directory.may_hold(user, &row.functional_alias) && directory.is_member(user, &row.group);
            !is_allowed && step.may_judge(user, row.stamp())
        });
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<AliasBinding>, origin: Origin) -> bool {
        self.0.apply(step, update, origin)
    }
}
