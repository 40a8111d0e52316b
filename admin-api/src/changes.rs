//! Gathers the old and new values of what a request changes, for its entry in the audit log.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, PoisonError},
};

use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

/// Of a bulk change, only so many are kept.
const MOST_CHANGES: usize = 1000;
/// A value that takes more than this as JSON is kept as its digest.
const LONGEST_VALUE: usize = 4096;

#[derive(Clone, Default)]
pub struct Changes(Arc<Mutex<Vec<Value>>>);

tokio::task_local! {
    static CURRENT: Changes;
}

impl Changes {
    /// Those of the request that this task works on.
    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    /// Has whatever `work` notes gathered here.
    pub async fn gather<T>(self, work: impl Future<Output = T>) -> T {
        CURRENT.scope(self, work).await
    }

    pub fn take(&self) -> Vec<Value> {
        std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// A list that is too long to keep is told by the items that only this side has.
fn short(value: &Value, other: &Value) -> Value {
    let text = value.to_string();
    if text.len() <= LONGEST_VALUE {
        return value.clone();
    }
    let mut summary = json!({"sha256": hex::encode(Sha256::digest(&text)), "bytes": text.len()});
    if let (Some(these), Some(those)) = (value.as_array(), other.as_array()) {
        let those: BTreeSet<&str> = those.iter().filter_map(Value::as_str).collect();
        let own = these.iter().filter_map(Value::as_str).filter(|item| !those.contains(item));
        summary["only_here"] = own.take(100).collect();
    }
    summary
}

/// Notes the fields in which two versions of a resource differ. One that does not exist is null.
pub fn note(table: &str, id: &str, versions: impl FnOnce() -> [Value; 2]) {
    let changes = Changes::current();
    let mut all = changes.0.lock().unwrap_or_else(PoisonError::into_inner);
    if all.len() >= MOST_CHANGES {
        return;
    }
    let [old, new] = versions();
    let differing = |this: &Value, other: &Value| {
        let fields = this.as_object()?.iter().filter(|(name, value)| *name != "id" && other[name] != **value);
        Some(fields.map(|(name, value)| (name.clone(), short(value, &other[name]))).collect::<Map<_, _>>())
    };
    let resource = format!("/{}/{id}", table.replace('_', "-"));
    all.push(json!({"resource": resource, "old": differing(&old, &new), "new": differing(&new, &old)}));
}
