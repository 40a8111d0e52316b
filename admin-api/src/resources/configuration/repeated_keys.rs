//! Finds a key that an object of a JSON document has twice. `serde_json` keeps the last without a
//! word, so one of two users with the same id would be lost.

use std::{collections::HashSet, fmt};

use serde::de::{Deserialize, Deserializer, Error, MapAccess, SeqAccess, Visitor};

pub fn refuse_repeated_keys(json: &str) -> serde_json::Result<()> {
    serde_json::from_str(json).map(|UniqueKeys| ())
}

/// Any JSON value with no repeated key.
struct UniqueKeys;

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($type:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $type)?) -> Result<Self, E> {
            Ok(self)
        })*
    };
}

impl<'de> Visitor<'de> for UniqueKeys {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a JSON value")
    }

    accept!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut keys = HashSet::new();
        while let Some(key) = entries.next_key::<String>()? {
            if let Some(key) = keys.replace(key) {
                return Err(Error::custom(format!("the key {key:?} is given twice")));
            }
            entries.next_value::<Self>()?;
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_key_that_one_object_has_twice_is_refused() {
        refuse_repeated_keys(r#"{"a": {"a": [null, true, -1, 1, 0.5, "a"]}, "b": {"a": 1}}"#).unwrap();
        let error = refuse_repeated_keys("{\"users\": [{\"ann\": {},\n\"ann\": {}}]}").unwrap_err();
        assert_eq!(error.to_string(), r#"the key "ann" is given twice at line 2 column 5"#);
    }
}
