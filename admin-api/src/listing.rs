//! Lists: cursor paging and filters, which each list declares once for both SQL and OpenAPI.

use axum::{
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
};
use chrono::{DateTime, Datelike, NaiveDate};
use sea_orm::ConnectionTrait;
use serde::{Serialize, de::DeserializeOwned};
use utoipa::{
    ToSchema,
    openapi::{
        KnownFormat, ObjectBuilder, Required, SchemaFormat, Type,
        path::{Parameter, ParameterBuilder, ParameterIn},
    },
};

use crate::{
    database::{rows, sql},
    error::{Problem, Result},
};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 10_000;

#[derive(Debug, Serialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Pass it as `cursor` to get the next page; null on the last.
    #[schema(required = true)]
    pub next: Option<String>,
}

/// A query parameter, and the condition on the row `t` that it adds. `$` is its value, as text.
pub struct Filter {
    pub name: &'static str,
    pub description: &'static str,
    pub choices: &'static [&'static str],
    pub condition: &'static str,
}

impl Filter {
    pub const fn new(name: &'static str, description: &'static str, condition: &'static str) -> Self {
        Self { name, description, choices: &[], condition }
    }

    pub const fn of(self, choices: &'static [&'static str]) -> Self {
        Self { choices, ..self }
    }

    fn is_time(&self) -> bool {
        self.condition.contains("$::timestamptz")
    }
}

/// Postgres takes no NUL in text. Nothing that is stored holds one, so a search for it finds nothing.
pub fn comparable(text: &str) -> String {
    text.replace('\0', "\u{fffd}")
}

/// A time as Postgres takes it, which is with fewer years and zones than RFC 3339 has. Other forms that
/// start with a date are left for it to judge.
pub fn time(text: &str) -> Option<String> {
    match DateTime::parse_from_rfc3339(text).map(|time| time.to_utc()) {
        Ok(time) if time.year() < 1 => Some("-infinity".into()),
        Ok(time) if time.year() > 9999 => Some("infinity".into()),
        Ok(time) => Some(time.format("%F %T%.6fZ").to_string()),
        Err(_) => NaiveDate::parse_and_remainder(text, "%F").ok().map(|_| text.to_owned()),
    }
}

/// The same for the parameter `name`, which must be a time.
pub fn required_time(name: &str, text: &str) -> Result<String> {
    time(text).ok_or_else(|| {
        Problem::about(StatusCode::BAD_REQUEST, name, "must be a time such as 2026-03-01T08:15:00Z")
    })
}

/// For [`Listing::item`]: the whole row.
pub const ROW: &str = "to_json(t)";
pub const SERVICES: &[&str] = &["mcptt", "mcdata", "mcvideo"];
pub const BY_SERVICE: Filter = Filter::new("service", "Only this service.", "t.service = $").of(SERVICES);
pub const BY_USER: Filter = Filter::new("user", "Only this user's.", "t.\"user\" = $");
pub const ORDER: Filter =
    Filter::new("order", "By default the oldest come first.", "").of(&["oldest", "newest"]);
pub const BY_GROUP: Filter = Filter::new("group", "Only this group's.", "t.\"group\" = $");

pub struct Listing {
    /// A query whose rows have a unique text column `id`, by which they are paged.
    pub from: &'static str,
    /// The JSON of one item, from the row `t`.
    pub item: &'static str,
    pub filters: &'static [Filter],
}

/// The query string of a list request.
#[derive(Debug, Clone, Default)]
pub struct ListQuery {
    parameters: Vec<(String, String)>,
    confinement: Option<Confinement>,
}

/// The organisations that a caller is confined to, and the condition that this puts on a list.
#[derive(Debug, Clone)]
pub struct Confinement {
    pub organizations: Vec<String>,
    /// `VISIBLE` in it stands for the ids of their users.
    pub condition: &'static str,
}

const VISIBLE: &str = "(SELECT id FROM users WHERE ($::jsonb->0) ? organization)";

impl<S: Sync> FromRequestParts<S> for ListQuery {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let parameters = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        Ok(Self {
            parameters: parameters.into_owned().collect(),
            confinement: parts.extensions.get().cloned(),
        })
    }
}

impl ListQuery {
    /// Adds a filter that the path implies.
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.parameters.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Takes a filter out, for a caller that applies it by itself. Gives its values.
    pub fn take(&mut self, name: &str) -> Vec<String> {
        self.parameters.extract_if(.., |(found, _)| found == name).map(|(_, value)| value).collect()
    }

    pub fn has(&self, name: &str) -> bool {
        self.parameters.iter().any(|(found, _)| found == name)
    }

    pub fn confined(self, organizations: Option<&[String]>, condition: &'static str) -> Self {
        let confinement = organizations
            .map(|organizations| Confinement { organizations: organizations.to_vec(), condition });
        Self { confinement, ..self }
    }

    /// The condition of its confinement, if any, and that condition's value. A filter by somebody else's user finds nothing.
    fn confining(&self) -> Option<(String, String)> {
        let Confinement { organizations, condition } = self.confinement.as_ref()?;
        let named = self.parameters.iter().filter(|(name, _)| ["user", "member"].contains(&&**name));
        let named: Vec<_> = named.map(|(_, user)| comparable(user)).collect();
        let condition = format!(
            "({}) AND NOT EXISTS (SELECT FROM jsonb_array_elements_text($::jsonb->1) named WHERE named COLLATE \"C\" NOT IN {VISIBLE})",
            condition.replace("VISIBLE", VISIBLE)
        );
        Some((condition, serde_json::json!([organizations, named]).to_string()))
    }
}

impl Listing {
    pub async fn page<T: DeserializeOwned>(
        &self,
        database: &impl ConnectionTrait,
        query: &ListQuery,
    ) -> Result<Page<T>> {
        self.page_where(database, query, None).await
    }

    /// `scope` is a condition and its value that the request's path implies.
    pub async fn page_where<T: DeserializeOwned>(
        &self,
        database: &impl ConnectionTrait,
        query: &ListQuery,
        scope: Option<(&str, &str)>,
    ) -> Result<Page<T>> {
        let mut limit = DEFAULT_LIMIT;
        let mut conditions: Vec<(&str, String)> =
            scope.map(|(condition, value)| (condition, value.to_owned())).into_iter().collect();
        let confining = query.confining();
        conditions.extend(confining.as_ref().map(|(condition, value)| (&**condition, value.clone())));
        let is_backward =
            query.parameters.iter().any(|(name, value)| name == ORDER.name && value == "newest");
        for (name, value) in &query.parameters {
            let bad = |reason: String| Problem::about(StatusCode::BAD_REQUEST, name, reason);
            match (&**name, self.filters.iter().find(|filter| filter.name == name)) {
                ("limit", _) => {
                    limit = value
                        .parse()
                        .ok()
                        .filter(|limit| (1..=MAX_LIMIT).contains(limit))
                        .ok_or_else(|| bad(format!("must be 1 to {MAX_LIMIT}")))?
                }
                ("cursor", _) => {
                    let id = hex::decode(value).ok().map(|id| comparable(&String::from_utf8_lossy(&id)));
                    conditions.push((
                        if is_backward { "t.id < $" } else { "t.id > $" },
                        id.ok_or_else(|| bad("is not one that this list gave".into()))?,
                    ));
                }
                ("order", Some(filter)) if filter.choices.contains(&&**value) => {}
                (_, Some(filter)) if filter.is_time() => {
                    conditions.push((filter.condition, required_time(name, value)?))
                }
                (_, Some(filter)) if filter.choices.is_empty() || filter.choices.contains(&&**value) => {
                    conditions.push((filter.condition, comparable(value)))
                }
                (_, Some(filter)) => {
                    return Err(bad(format!("must be one of {}", filter.choices.join(", "))));
                }
                (_, None) => return Err(bad("there is no such parameter".into())),
            }
        }
        let numbered = conditions.iter().enumerate().map(|(at, (condition, _))| {
            format!(" AND ({})", condition.replace('$', &format!("${}", at + 1)))
        });
        let text = format!(
            "SELECT json_build_array(t.id, {}) FROM ({}) t WHERE true{} ORDER BY t.id {} LIMIT {}",
            self.item,
            self.from,
            numbered.collect::<String>(),
            if is_backward { "DESC" } else { "ASC" },
            limit + 1
        );
        let mut found: Vec<(String, T)> =
            rows(database, sql(text, conditions.into_iter().map(|(_, value)| value.into()))).await?;
        let next = (found.len() > limit).then(|| hex::encode(&found[limit - 1].0));
        found.truncate(limit);
        Ok(Page { items: found.into_iter().map(|(_, item)| item).collect(), next })
    }

    pub fn parameters(&self) -> Vec<Parameter> {
        let parameter = |name: &str, description: &str, schema: ObjectBuilder| {
            let parameter =
                ParameterBuilder::new().name(name).parameter_in(ParameterIn::Query).required(Required::False);
            parameter.description(Some(description)).schema(Some(schema)).build()
        };
        let text = || ObjectBuilder::new().schema_type(Type::String);
        let limit = ObjectBuilder::new()
            .schema_type(Type::Integer)
            .minimum(Some(1))
            .maximum(Some(MAX_LIMIT))
            .default(Some(DEFAULT_LIMIT.into()));
        let filters = self.filters.iter().map(|filter| {
            let choices = Some(filter.choices).filter(|choices| !choices.is_empty());
            parameter(
                filter.name,
                filter.description,
                text()
                    .format(filter.is_time().then_some(SchemaFormat::KnownFormat(KnownFormat::DateTime)))
                    .enum_values(choices.map(|choices| choices.iter().copied())),
            )
        });
        let cursor = parameter(
            "cursor",
            "The `next` of the previous page.",
            text().pattern(Some("^([0-9a-fA-F]{2})*$")),
        );
        [parameter("limit", "The most items in a page.", limit), cursor].into_iter().chain(filters).collect()
    }
}

/// Declares a type that documents a listing's parameters.
macro_rules! listing {
    ($visibility:vis $name:ident = $listing:expr) => {
        $visibility struct $name;

        impl $name {
            pub const LIST: $crate::listing::Listing = $listing;
        }

        impl utoipa::IntoParams for $name {
            fn into_params(_: impl Fn() -> Option<utoipa::openapi::path::ParameterIn>) -> Vec<utoipa::openapi::path::Parameter> {
                Self::LIST.parameters()
            }
        }
    };
}

/// Declares the route of a plain list.
macro_rules! list {
    ($(#[$doc:meta])* $function:ident, $path:literal, $tag:literal, $item:ident, $name:ident = $listing:expr) => {
        $crate::listing::listing!($name = $listing);

        $(#[$doc])*
        #[utoipa::path(get, path = $path, tag = $tag, params($name), responses((status = 200, description = "A page.", body = Page<$item>)))]
        async fn $function(State(app): State<App>, query: $crate::listing::ListQuery) -> Result<Json<Page<$item>>> {
            $name::LIST.page(&app.database, &query).await.map(Json)
        }
    };
}

pub(crate) use {list, listing};
