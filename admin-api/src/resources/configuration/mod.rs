//! The whole configuration as one document, applied atomically.

mod repeated_keys;
pub mod sheet;

use std::collections::BTreeMap;

use axum::{
    Json,
    body::Bytes,
    extract::{Query, State},
};
use mcx_geodata::{Report, Understood};
use mcx_model::{AlertRule, Area, FunctionalAlias, Group, Id, Invalid, Line, LocationProfile, User};
use sea_orm::{ConnectionTrait, DatabaseConnection, DatabaseTransaction};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    changes::{self, Changes},
    database::{begin_change, begin_snapshot},
    error::{Problem, Result},
    extract,
    provisioning::{
        Resource, parse, represent,
        store::{self, Items},
    },
    readiness,
    state::{App, compute},
};

/// How far a long change has got: it is told how many resources there are, then how many more are done.
pub trait Progress: Sync {
    fn expect(&self, _total: usize) {}
    fn advance(&self, _done: usize) {}
}

impl Progress for () {}

#[derive(Debug, Clone, Default, Deserialize, IntoParams, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// Check everything and show the differences, but change nothing.
    #[arg(long)]
    pub dry_run: bool,
    /// Also delete whatever the document does not list.
    #[arg(long)]
    pub prune: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Create,
    Update,
    Delete,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Difference {
    /// The document's section.
    pub kind: &'static str,
    pub id: Id,
    pub action: Action,
    /// For an update, the old and the new value of each field that differs.
    #[schema(value_type = BTreeMap<String, Vec<Value>>)]
    pub fields: BTreeMap<String, [Value; 2]>,
}

#[derive(Debug, Default, Serialize, ToSchema)]
#[schema(examples(json!({"applied": true, "unchanged": 12, "changes": [
    {"kind": "users", "id": "ann", "action": "update", "fields": {"organization": [null, "North Rail"]}}]})))]
pub struct Outcome {
    /// False for a dry run.
    pub applied: bool,
    pub unchanged: usize,
    pub changes: Vec<Difference>,
    /// What was repaired, or looks wrong.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub warnings: Vec<String>,
    /// How a spreadsheet was read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<Understood>,
}

impl Outcome {
    /// Deletes these as part of the same change.
    pub async fn delete<R: Resource>(
        &mut self,
        transaction: &DatabaseTransaction,
        ids: Vec<Id>,
    ) -> Result<()> {
        store::check_unused::<R>(transaction, &ids).await?;
        for (id, old) in store::load::<R>(transaction, Some(&ids)).await? {
            changes::note(R::TABLE, &id, || [json!(old), Value::Null]);
        }
        store::delete::<R>(transaction, &ids).await?;
        R::after_delete(transaction, &ids).await?;
        let deletion =
            |id| Difference { kind: R::TABLE, id, action: Action::Delete, fields: BTreeMap::new() };
        self.changes.extend(ids.into_iter().map(deletion));
        Ok(())
    }

    /// Commits, unless it is a dry run.
    pub async fn finish(self, transaction: DatabaseTransaction, dry_run: bool) -> Result<Self> {
        let count = |action| self.changes.iter().filter(|change| change.action == action).count();
        let counts = json!({"action": "applied", "created": count(Action::Create), "updated": count(Action::Update), "deleted": count(Action::Delete)});
        match (dry_run, self.changes.is_empty()) {
            (true, _) => {
                Changes::current().take();
                transaction.rollback().await?
            }
            (false, true) => transaction.commit().await?,
            (false, false) => store::commit(transaction, counts).await?,
        }
        Ok(Self { applied: !dry_run, ..self })
    }
}

/// One section's share of a change.
struct Plan<R> {
    changed: Items<R>,
    deleted: Vec<Id>,
}

impl<R: Resource> Plan<R> {
    async fn new(
        transaction: &DatabaseTransaction,
        mut wanted: Items<R>,
        prune: bool,
        outcome: &mut Outcome,
    ) -> Result<Self> {
        let ids: Vec<Id> = wanted.keys().cloned().collect();
        let mut held: Items<R> = store::load(transaction, (!prune).then_some(&ids)).await?;
        let mut note = |id: &Id, action, fields| {
            outcome.changes.push(Difference { kind: R::TABLE, id: id.clone(), action, fields })
        };
        for id in &ids {
            match held.remove(id).map(normalised) {
                None => {
                    changes::note(R::TABLE, id, || [Value::Null, json!(wanted[id])]);
                    note(id, Action::Create, BTreeMap::new())
                }
                Some(old) if old == wanted[id] => drop(wanted.remove(id)),
                Some(old) => {
                    let (old, new) = (serde_json::to_value(old)?, serde_json::to_value(&wanted[id])?);
                    changes::note(R::TABLE, id, || [old.clone(), new.clone()]);
                    let fields =
                        new.as_object().into_iter().flatten().filter(|(name, value)| old[name] != **value);
                    note(
                        id,
                        Action::Update,
                        fields
                            .map(|(name, value)| (name.clone(), [old[name].clone(), value.clone()]))
                            .collect(),
                    );
                }
            }
        }
        for (id, old) in &held {
            changes::note(R::TABLE, id, || [json!(old), Value::Null]);
            note(id, Action::Delete, BTreeMap::new());
        }
        outcome.unchanged += ids.len() - wanted.len();
        Ok(Self { changed: wanted, deleted: held.into_keys().collect() })
    }

    /// Adds to `warnings` what would fail in an emergency.
    async fn after_save(&self, transaction: &DatabaseTransaction, warnings: &mut Vec<String>) -> Result<()> {
        let changed: Vec<Id> = self.changed.keys().cloned().collect();
        R::after_save(transaction, &changed).await.map_err(|fault| fault.placed(R::TABLE))?;
        let mut found = readiness::warnings(transaction, R::TABLE, &changed).await?;
        found.retain(|warning| !warnings.contains(warning));
        warnings.append(&mut found);
        Ok(())
    }
}

fn normalised<R: Resource>(mut item: R) -> R {
    item.normalise();
    item
}

fn section<R: Resource>(document: &mut Value, warnings: &mut Vec<String>) -> Result<Items<R>> {
    let items = match document.as_object_mut().and_then(|sections| sections.remove(R::TABLE)) {
        None | Some(Value::Null) => return Ok(Items::new()),
        Some(Value::Object(items)) => items,
        Some(_) => return Err(Invalid::new(R::TABLE, "must map ids to their fields").into()),
    };
    let read = |(id, body): (String, Value)| {
        let item = id
            .parse()
            .map_err(|why| Problem::from(Invalid::new("id", why)))
            .and_then(|id: Id| parse(&id, body));
        let item = item.map_err(|problem| problem.within(&format!("{}.{id}", R::TABLE)))?;
        warnings.extend(item.warnings.iter().map(|warning| format!("{}.{id}.{warning}", R::TABLE)));
        Ok((item.id, item.fields))
    };
    items.into_iter().map(read).collect()
}

macro_rules! configuration {
    ($($section:ident: $type:ty,)*) => {
        /// Each section maps ids to the bodies that `PUT` takes.
        #[derive(Debug, Default, Serialize, ToSchema)]
        #[schema(examples(json!({
            "users": {"ann": {"mc_id": "sip:ann@mcx.example", "public_id": "sip:ann@ims.example"}},
            "groups": {"yard": {"group_id": "sip:yard@mcx.example", "members": ["ann"]}}
        })))]
        pub struct Configuration {
            $(#[schema(value_type = BTreeMap<String, $type>, required = false)]
            pub $section: Items<$type>,)*
            /// Those of reading it.
            #[serde(skip)]
            pub warnings: Vec<String>,
        }

        impl Configuration {
            /// Reads YAML or JSON.
            pub fn parse(bytes: &[u8], encoding: Option<&str>) -> Result<Self> {
                let mut document = document(bytes, encoding).map_err(Problem::unreadable)?;
                let mut warnings = Vec::new();
                let configuration = Self { $($section: section(&mut document, &mut warnings)?,)* warnings };
                extract::check_nulls::<Self>(&document)?;
                extract::strictly::<NothingMore>(document)?;
                Ok(configuration)
            }

            pub async fn load(database: &DatabaseConnection) -> Result<Self> {
                let snapshot = begin_snapshot(database).await?;
                Ok(Self { $($section: store::load(&snapshot, None).await?.into_iter().map(|(id, item)| (id, normalised(item))).collect(),)* warnings: Vec::new() })
            }

            /// Makes the database match, in `transaction`, and commits unless it is a dry run.
            pub async fn apply(self, transaction: DatabaseTransaction, options: &Options, progress: &impl Progress) -> Result<Outcome> {
                self.write(&transaction, options.prune, progress).await?.finish(transaction, options.dry_run).await
            }

            /// The same, but it does not commit.
            pub async fn write(self, transaction: &DatabaseTransaction, prune: bool, progress: &impl Progress) -> Result<Outcome> {
                let mut outcome = Outcome { warnings: self.warnings, ..Outcome::default() };
                $(let $section = Plan::new(transaction, self.$section, prune, &mut outcome).await?;)*
                progress.expect(0 $(+ $section.changed.len())*);
                $(store::delete::<$type>(transaction, &$section.deleted).await?;
                store::save(transaction, &$section.changed, &|done| progress.advance(done)).await?;)*
                // The checks below join tables that may just have grown from nothing.
                if outcome.changes.len() > 1000 {
                    transaction.execute_unprepared(concat!($("ANALYZE ", stringify!($section), ";",)*)).await?;
                }
                $(store::link(transaction, &$section.changed).await.map_err(|fault| fault.placed(<$type>::TABLE))?;)*
                $(store::check_unused::<$type>(transaction, &$section.deleted).await?;)*
                $($section.after_save(transaction, &mut outcome.warnings).await?;)*
                // Last, since it locks rows that the nodes write.
                $(<$type>::after_delete(transaction, &$section.deleted).await?;)*
                Ok(outcome)
            }
        }
    };
}

configuration! {
    location_profiles: LocationProfile,
    users: User,
    groups: Group,
    functional_aliases: FunctionalAlias,
    lines: Line,
    areas: Area,
    alert_rules: AlertRule,
}

#[derive(Deserialize, ToSchema)]
struct NothingMore {}

fn document(bytes: &[u8], encoding: Option<&str>) -> anyhow::Result<Value> {
    let text = mcx_geodata::text::decode(bytes, encoding, &mut Report::default())?;
    anyhow::ensure!(!text.trim().is_empty(), "the document is empty");
    if text.trim_start().starts_with('{') {
        return repeated_keys::refuse_repeated_keys(&text)
            .and_then(|()| serde_json::from_str(&text))
            .map_err(|error| anyhow::anyhow!("the document is not valid JSON: {error}"));
    }
    // The default budget is for small files. Aliases stay limited, so the text still bounds the size.
    let budget = serde_saphyr::budget! { max_nodes: text.len() + 1000, max_events: 2 * text.len() + 1000, max_total_scalar_bytes: 2 * text.len() + 1000 };
    let options = serde_saphyr::options! { budget: budget, strict_booleans: true, with_snippet: false };
    serde_saphyr::from_str_with_options(&text, options)
        .map_err(|error| anyhow::anyhow!("the document is not valid YAML: {error}"))
}

/// Export the whole configuration
///
/// Tokens and webhooks are not part of it.
#[utoipa::path(get, path = "/configuration", tag = "bulk", responses((status = 200, description = "What `POST` takes.", body = Configuration)))]
async fn export_configuration(State(app): State<App>) -> Result<Json<Value>> {
    represent(&Configuration::load(&app.database).await?).map(Json)
}

/// Apply a configuration
///
/// All of it or none, from JSON or YAML. Applying it again changes nothing.
#[utoipa::path(post, path = "/configuration", tag = "bulk", params(Options), request_body = Configuration,
    responses((status = 200, description = "What differed.", body = Outcome)))]
async fn apply_configuration(
    State(app): State<App>,
    Query(options): Query<Options>,
    body: Bytes,
) -> Result<Json<Outcome>> {
    let configuration = compute(move || Configuration::parse(&body, None)).await?;
    configuration.apply(begin_change(&app.database).await?, &options, &()).await.map(Json)
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(export_configuration, apply_configuration))
        .routes(routes!(sheet::import_users))
}
