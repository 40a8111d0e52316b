//! What must be said about a kind of resource.

use mcx_model::{Id, Invalid};
use mcx_wire::Uri;
use sea_orm::{ActiveModelTrait, DatabaseTransaction, EntityTrait, IntoActiveModel};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;
use utoipa::ToSchema;

use crate::{
    error::{Problem, Result},
    extract,
};

pub trait Resource:
    Serialize + DeserializeOwned + ToSchema + Clone + PartialEq + Send + Sync + 'static
{
    type Entity: EntityTrait<Model: Serialize + DeserializeOwned + IntoActiveModel<Self::Row> + Sync>;
    type Row: ActiveModelTrait<Entity = Self::Entity> + Send;

    /// Its table, and its section in a bulk file. With hyphens, its path.
    const TABLE: &str;
    const NOUN: &str;
    const ROSTER: Option<Roster> = None;
    /// Ids that would be hidden behind a route.
    const RESERVED_IDS: &[&str] = &[];
    /// Queries for the paths of what uses any of the ids in `$1`, and so keeps them from being deleted.
    const USES: &[&str] = &[];

    /// Checks what can be checked without the database.
    fn check(&self) -> Result<(), Invalid>;

    /// The fields whose URI no other resource of this kind may have.
    fn unique(&self) -> Vec<(&'static str, Option<&Uri>)> {
        Vec::new()
    }

    /// Everything that it names.
    fn references(&self) -> Vec<Reference<'_>> {
        Vec::new()
    }

    /// Corrects what a sender has plainly got wrong. Says what it has corrected, and what looks wrong.
    fn repair(&mut self) -> Vec<String> {
        Vec::new()
    }

    /// Puts it in the form in which it is read back.
    fn normalise(&mut self) {}

    /// What else must change, once these have been saved and all that they name is there.
    fn after_save(_: &DatabaseTransaction, _ids: &[Id]) -> impl Future<Output = Result<(), Fault>> + Send {
        async { Ok(()) }
    }

    /// What else must go with these.
    fn after_delete(_: &DatabaseTransaction, _ids: &[Id]) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }
}

/// A field that lists users, and the table that holds that list.
pub struct Roster {
    pub field: &'static str,
    pub table: &'static str,
}

/// An id in a resource's `field`, which must be that of a row in `table`.
pub struct Reference<'a> {
    pub field: &'static str,
    pub table: &'static str,
    pub id: &'a Id,
}

impl<'a> Reference<'a> {
    pub fn to<R: Resource>(
        field: &'static str,
        ids: impl IntoIterator<Item = &'a Id>,
    ) -> impl Iterator<Item = Self> {
        ids.into_iter().map(move |id| Self { field, table: R::TABLE, id })
    }
}

/// A fault in one of several resources.
pub struct Fault {
    pub id: Option<Id>,
    pub problem: Problem,
}

impl<E: Into<Problem>> From<E> for Fault {
    fn from(error: E) -> Self {
        Self { id: None, problem: error.into() }
    }
}

impl Fault {
    pub fn of(id: &Id, problem: impl Into<Problem>) -> Self {
        Self { id: Some(id.clone()), problem: problem.into() }
    }

    /// The problem, with the place of the resource in a bulk file.
    pub fn placed(self, table: &str) -> Problem {
        match self.id {
            Some(id) => self.problem.within(&format!("{table}.{id}")),
            None => self.problem,
        }
    }
}

pub fn as_set(ids: &mut Vec<Id>) {
    ids.sort();
    ids.dedup();
}

/// A resource with its id.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Stored<T> {
    pub id: Id,
    #[serde(flatten)]
    pub fields: T,
    /// Only in the answer to a write: what was repaired in it, or looks wrong.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// Reads and checks the body for `id`. What the API gives may be sent back as it is.
pub fn parse<R: Resource>(id: &Id, mut body: Value) -> Result<Stored<R>> {
    body.as_object_mut().and_then(|fields| fields.remove("warnings"));
    if body.as_object_mut().and_then(|fields| fields.remove("id")).is_some_and(|given| given != **id) {
        return Err(Invalid::new("id", "differs from the one in the path, and cannot be changed").into());
    }
    if R::RESERVED_IDS.contains(&&**id) {
        return Err(Invalid::new("id", "is the name of a route").into());
    }
    let mut resource: R = extract::strictly(body)?;
    resource.normalise();
    let warnings = resource.repair();
    resource.check()?;
    Ok(Stored { id: id.clone(), fields: resource, warnings })
}

/// The JSON that the API gives for something: fields that are absent are left out.
pub fn represent(item: &impl Serialize) -> Result<Value> {
    let mut value = serde_json::to_value(item)?;
    extract::drop_nulls(&mut value);
    Ok(value)
}
