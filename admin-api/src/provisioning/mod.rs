//! What operators provision. Each kind is described once, as a [`Resource`], and stored, served and
//! applied in bulk by the same code.

pub mod bulk;
mod kinds;
pub mod routes;
pub mod sheet;
pub mod store;

use mcx_model::{Id, Invalid};
use mcx_wire::Uri;
use sea_orm::{ActiveModelTrait, EntityTrait, IntoActiveModel};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;
use utoipa::ToSchema;

use crate::{error::Result, extract};

pub trait Resource:
    Serialize + DeserializeOwned + ToSchema + Clone + PartialEq + Send + Sync + 'static
{
    type Entity: EntityTrait<Model: Serialize + DeserializeOwned + IntoActiveModel<Self::Row> + Sync>;
    type Row: ActiveModelTrait<Entity = Self::Entity> + Send;

    /// Its table, and its section in a bulk file. With hyphens, its path.
    const TABLE: &str;
    const NOUN: &str;
    /// The field that lists users, and the table that holds that list.
    const ROSTER: Option<(&str, &str)> = None;
    /// Queries for the paths of what uses any of the ids in `$1`, and so keeps them from being deleted.
    const USES: &[&str] = &[];

    /// Checks what can be checked without the database.
    fn check(&self) -> Result<(), Invalid>;

    /// The fields whose URI no other resource of this kind may have.
    fn unique(&self) -> Vec<(&'static str, Option<&Uri>)> {
        Vec::new()
    }

    /// The field, the table and the id of everything that it names.
    fn references(&self) -> Vec<(&'static str, &'static str, &Id)> {
        Vec::new()
    }

    /// Puts it in the form in which it is read back.
    fn normalise(&mut self) {}
}

/// A resource with its id.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Stored<T> {
    pub id: Id,
    #[serde(flatten)]
    pub fields: T,
}

/// Reads and checks the body for `id`. What `GET` gives may be sent back as it is.
pub fn parse<R: Resource>(id: &Id, mut body: Value) -> Result<R> {
    if body.as_object_mut().and_then(|fields| fields.remove("id")).is_some_and(|given| given != **id) {
        return Err(Invalid::new("id", "differs from the one in the path, and cannot be changed").into());
    }
    if R::TABLE == mcx_model::Area::TABLE && crate::areas::import::RESERVED_IDS.contains(&&**id) {
        return Err(Invalid::new("id", "is the name of a route").into());
    }
    let mut resource: R = extract::strictly(body)?;
    resource.normalise();
    resource.check()?;
    Ok(resource)
}

/// The JSON that the API gives for something: fields that are absent are left out.
pub fn represent(item: &impl Serialize) -> Result<Value> {
    let mut value = serde_json::to_value(item)?;
    extract::drop_nulls(&mut value);
    Ok(value)
}
