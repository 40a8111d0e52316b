//! The six kinds of resource.

use chrono::SubsecRound;
use mcx_migrations::entities::{area, functional_alias, group, line, location_profile, user};
use mcx_model::{Area, Follow, FunctionalAlias, Group, Id, Invalid, Line, LocationProfile, User};
use mcx_wire::Uri;

use super::Resource;

fn as_set(ids: &mut Vec<Id>) {
    ids.sort();
    ids.dedup();
}

fn all<'a>(
    field: &'static str,
    table: &'static str,
    ids: impl IntoIterator<Item = &'a Id>,
) -> impl Iterator<Item = (&'static str, &'static str, &'a Id)> {
    ids.into_iter().map(move |id| (field, table, id))
}

impl Resource for User {
    type Entity = user::Entity;
    type Row = user::ActiveModel;
    const TABLE: &str = "users";
    const NOUN: &str = "user";
    const USES: &[&str] = &[
        "SELECT '/areas/' || id FROM areas WHERE follow->>'user' = ANY($1)",
        "SELECT '/alerts/' || id FROM alerts WHERE ended_at IS NULL AND originator = ANY($1)",
    ];

    fn check(&self) -> Result<(), Invalid> {
        self.check()
    }

    fn unique(&self) -> Vec<(&'static str, Option<&Uri>)> {
        vec![("mc_id", Some(&self.mc_id)), ("public_id", self.public_id.as_ref())]
    }

    fn references(&self) -> Vec<(&'static str, &'static str, &Id)> {
        all("implicit_affiliations", Group::TABLE, &self.implicit_affiliations)
            .chain(all("dedicated_alert_group", Group::TABLE, &self.dedicated_alert_group))
            .chain(all("location_profile", LocationProfile::TABLE, &self.location_profile))
            .collect()
    }
}

impl Resource for Group {
    type Entity = group::Entity;
    type Row = group::ActiveModel;
    const TABLE: &str = "groups";
    const NOUN: &str = "group";
    const ROSTER: Option<(&str, &str)> = Some(("members", "group_members"));
    const USES: &[&str] = &[
        "SELECT '/areas/' || id FROM areas WHERE \"group\" = ANY($1)",
        "SELECT '/users/' || id FROM users WHERE dedicated_alert_group = ANY($1) OR implicit_affiliations ?| $1",
        "SELECT '/alerts/' || id FROM alerts WHERE ended_at IS NULL AND \"group\" = ANY($1)",
    ];

    fn check(&self) -> Result<(), Invalid> {
        self.check()
    }

    fn unique(&self) -> Vec<(&'static str, Option<&Uri>)> {
        vec![("group_id", Some(&self.group_id))]
    }

    fn references(&self) -> Vec<(&'static str, &'static str, &Id)> {
        all("members", User::TABLE, &self.members).collect()
    }

    fn normalise(&mut self) {
        as_set(&mut self.members);
    }
}

impl Resource for FunctionalAlias {
    type Entity = functional_alias::Entity;
    type Row = functional_alias::ActiveModel;
    const TABLE: &str = "functional_aliases";
    const NOUN: &str = "functional alias";
    const ROSTER: Option<(&str, &str)> = Some(("users", "functional_alias_users"));
    const USES: &[&str] = &["SELECT '/areas/' || id FROM areas WHERE follow->>'functional_alias' = ANY($1)"];

    fn check(&self) -> Result<(), Invalid> {
        self.check()
    }

    fn unique(&self) -> Vec<(&'static str, Option<&Uri>)> {
        vec![("uri", Some(&self.uri))]
    }

    fn references(&self) -> Vec<(&'static str, &'static str, &Id)> {
        all("users", User::TABLE, &self.users).collect()
    }

    fn normalise(&mut self) {
        as_set(&mut self.users);
    }
}

impl Resource for LocationProfile {
    type Entity = location_profile::Entity;
    type Row = location_profile::ActiveModel;
    const TABLE: &str = "location_profiles";
    const NOUN: &str = "location profile";
    const USES: &[&str] = &["SELECT '/users/' || id FROM users WHERE location_profile = ANY($1)"];

    fn check(&self) -> Result<(), Invalid> {
        self.check()
    }
}

impl Resource for Line {
    type Entity = line::Entity;
    type Row = line::ActiveModel;
    const TABLE: &str = "lines";
    const NOUN: &str = "line";
    const USES: &[&str] = &["SELECT '/areas/' || id FROM areas WHERE stretch->>'line' = ANY($1)"];

    fn check(&self) -> Result<(), Invalid> {
        self.ends_km().map(drop)
    }
}

impl Resource for Area {
    type Entity = area::Entity;
    type Row = area::ActiveModel;
    const TABLE: &str = "areas";
    const NOUN: &str = "area";

    /// A stretch is checked when it has been cut from its line.
    fn check(&self) -> Result<(), Invalid> {
        if self.stretch.is_some() && self.geometry.is_none() { Ok(()) } else { self.fence().map(drop) }
    }

    fn references(&self) -> Vec<(&'static str, &'static str, &Id)> {
        let followed = self.follow.iter().map(|target| match target {
            Follow::User(id) => ("follow.user", User::TABLE, id),
            Follow::FunctionalAlias(id) => ("follow.functional_alias", FunctionalAlias::TABLE, id),
        });
        let line = all("stretch.line", Line::TABLE, self.stretch.iter().map(|stretch| &stretch.line));
        all("group", Group::TABLE, &self.group).chain(line).chain(followed).collect()
    }

    fn normalise(&mut self) {
        if self.stretch.is_some() {
            self.geometry = None;
        }
        for time in self.valid_from.iter_mut().chain(&mut self.valid_until) {
            *time = time.trunc_subsecs(6);
        }
    }
}
