//! Reads from Postgres what one document says, and decides whether the token's user may see it.

use std::collections::BTreeMap;

use axum::http::StatusCode;
use mcx_documents::{Document, Personal, Reader, Settings, group::Definition};
use mcx_model::{FunctionalAlias, Group, Id, Services, User};
use mcx_wire::{Service, Uri};
use sea_orm::DatabaseTransaction;
use serde::de::DeserializeOwned;

use crate::{
    database::{row, rows, sql},
    error::{Problem, Result},
    provisioning::store::array,
    state::compute,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Members {
    Listed,
    LeftOut,
}

pub struct Reading {
    snapshot: DatabaseTransaction,
    settings: Settings,
    id: Id,
    user: User,
    /// The services that the user has, and in which the token names them.
    services: Services,
}

fn forbidden(why: impl ToString) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, why)
}

impl Reading {
    /// `holders` are the IDs that the token gives. The first that is a user's says whose it is.
    pub async fn new(
        snapshot: DatabaseTransaction,
        settings: Settings,
        holders: &[(Service, Uri)],
    ) -> Result<Self> {
        let query = "SELECT json_build_array(id, t) FROM users t WHERE mc_id_key = ANY ($1) OR mcdata_id_key = ANY ($1) OR mcvideo_id_key = ANY ($1)";
        let keys: Vec<String> = holders.iter().map(|(_, mc_id)| mc_id.key().into_owned()).collect();
        let users: Vec<(Id, User)> = rows(&snapshot, sql(query, [keys.into()])).await?;
        let names = |user: &User, (service, mc_id): &(Service, Uri)| {
            user.services.contains(*service) && user.id_in(*service) == mc_id
        };
        let found = holders.iter().find_map(|holder| users.iter().find(|(_, user)| names(user, holder)));
        let (id, user) = found.cloned().ok_or_else(|| forbidden("the token names no user of this server"))?;
        let services =
            holders.iter().filter(|holder| names(&user, holder)).map(|(service, _)| *service).collect();
        Ok(Self { snapshot, settings, id, user, services })
    }

    /// The rows of a table, by id, that meet a condition on `$1`.
    async fn select<T: DeserializeOwned>(
        &self,
        table: &str,
        condition: &str,
        value: sea_orm::Value,
    ) -> Result<BTreeMap<Id, T>> {
        let query = format!("SELECT json_build_array(id, t) FROM {table} t WHERE {condition}");
        Ok(rows(&self.snapshot, sql(query, [value])).await?.into_iter().collect())
    }

    pub async fn personal(&self, which: Personal, service: Service, owner: Option<&Uri>) -> Result<Document> {
        if !self.services.contains(service) {
            return Err(forbidden(format!(
                "the token is not for {service}, or its user does not have that service"
            )));
        }
        if owner.is_some_and(|owner| owner != self.user.id_in(service)) {
            return Err(forbidden("the document is another user's"));
        }
        let of_member = "id IN (SELECT owner FROM group_members WHERE \"user\" = $1 UNION SELECT id FROM groups WHERE open)";
        let groups = self.select::<Group>("groups", of_member, self.id.to_string().into()).await?;
        let of_user = "id IN (SELECT owner FROM functional_alias_users WHERE \"user\" = $1)";
        let aliases =
            self.select::<FunctionalAlias>("functional_aliases", of_user, self.id.to_string().into()).await?;
        let reader = Reader {
            settings: &self.settings,
            service,
            user: &self.user,
            groups: groups.iter().filter(|(_, group)| group.services.contains(service)).collect(),
            aliases: aliases.values().filter(|alias| alias.services.contains(service)).collect(),
        };
        Ok(reader.document(which))
    }

    pub async fn group(&self, uri: &Uri, members: Members) -> Result<Document> {
        let mut found =
            self.select::<Group>("groups", "group_id_key = $1", uri.key().into_owned().into()).await?;
        let (id, group) = found.pop_first().ok_or_else(|| Problem::not_found("group", uri.as_str()))?;
        let membership = sql(
            "SELECT to_json(true) FROM group_members WHERE id = $1",
            [format!("{id}/{}", self.id).into()],
        );
        let is_member = group.open || row::<bool>(&self.snapshot, membership).await?.is_some();
        if !is_member || !self.services.iter().any(|service| group.services.contains(service)) {
            return Err(forbidden(
                "the token's user is no member of the group in any of the token's services",
            ));
        }
        let aliases = self
            .select::<FunctionalAlias>("functional_aliases", "id = ANY ($1)", array(group.named_aliases()))
            .await?;
        let listed = "SELECT json_build_array(mc_id, mcdata_id, mcvideo_id) FROM users u JOIN group_members m ON m.\"user\" = u.id
            WHERE m.owner = $1 ORDER BY u.id";
        let users: Vec<(Uri, Option<Uri>, Option<Uri>)> = match members {
            Members::Listed => rows(&self.snapshot, sql(listed, [id.to_string().into()])).await?,
            Members::LeftOut => Vec::new(),
        };
        compute(move || {
            let definition = Definition { group: &group, alias_uri: &|alias| Some(&aliases.get(alias)?.uri) };
            let users: Vec<_> = users
                .iter()
                .map(|(mcptt, mcdata, mcvideo)| {
                    [mcptt, mcdata.as_ref().unwrap_or(mcptt), mcvideo.as_ref().unwrap_or(mcptt)]
                })
                .collect();
            Ok(definition.document((members == Members::Listed).then_some(&users)))
        })
        .await
    }
}
