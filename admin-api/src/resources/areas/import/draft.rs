//! The areas that a file gives, each with its id, before the database is asked.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use mcx_geodata::{Feature, Reading, Report, number::check_not_rounded};
use mcx_model::{Area, Id, Invalid};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::{
    fields::{Fields, Unusable, is_exported},
    options::Options,
};
use crate::{
    error::{Problem, Result},
    import::{FileOptions, Skipped, slug},
    provisioning::{Resource, store::Items},
};

pub(super) struct Draft {
    pub(super) source: String,
    pub(super) areas: Items<Area>,
    /// Each area's number in the file.
    pub(super) numbers: BTreeMap<Id, usize>,
    pub(super) skipped: Vec<Skipped>,
    /// The ids that the skipped features would have had.
    pub(super) skipped_ids: BTreeSet<String>,
    /// A feature was skipped for its id, so it is not known which stored area is its.
    pub(super) has_lost_an_id: bool,
    /// A feature whose id is its number was skipped. Rows may have moved, so its area may be overwritten.
    pub(super) has_skipped_a_number: bool,
    pub(super) is_export: bool,
    pub(super) report: Report,
}

impl Draft {
    pub(super) fn read(bytes: &[u8], options: &Options, file: &FileOptions) -> Result<Self> {
        options.check_names()?;
        let named = [("id_property", &options.id_property), ("name_property", &options.name_property)];
        let Reading { features, numbers, mut report } = file.read(bytes, &named)?;
        let is_export = features.iter().any(is_exported);
        let numbered = features.iter().filter(|feature| !has_id(feature, options)).count();
        if options.id_property.is_none() && (1..features.len()).contains(&numbered) {
            report.warnings.add(
                "ids",
                format!(
                    "{numbered} of {} features have no id, and are given their number in the file",
                    features.len()
                ),
            );
        }
        let fields = Fields::new(options, numbers, &report.file.properties, is_export)?;
        let source = options.named_source().map_or_else(|| source_of(bytes, options, file), str::to_owned);
        let mut draft = Self {
            source,
            areas: Items::new(),
            numbers: BTreeMap::new(),
            skipped: Vec::new(),
            skipped_ids: BTreeSet::new(),
            has_lost_an_id: false,
            has_skipped_a_number: false,
            is_export,
            report,
        };
        let mut uses = HashMap::new();
        for (index, feature) in features.into_iter().enumerate() {
            let (title, base) = (feature.title(index), draft.base_id(&feature, index, options));
            let labels =
                [options.name_property.as_deref(), Some("name"), options.id_property.as_deref(), Some("id")];
            let name = labels.into_iter().flatten().find_map(|property| feature.property(property));
            let has_id = has_id(&feature, options);
            let area = fields.area(feature, &mut draft.report.warnings);
            match (base, area) {
                (_, Err(Unusable::File(why))) => {
                    return Err(Problem::unreadable(anyhow::anyhow!("{title}: {why}")));
                }
                (Ok(base), Ok(area)) => {
                    let id = draft.next_id(&base, uses.entry(base.clone()).or_default())?;
                    draft.numbers.insert(id.clone(), index + 1);
                    draft.areas.insert(id, area);
                }
                (Err(reason), _) => {
                    draft.has_lost_an_id = true;
                    draft.skipped.push(Skipped { feature: index + 1, name, reason });
                }
                (Ok(base), Err(Unusable::Feature(reason))) => {
                    // With the options of the first release, its id passes to the next feature of the same base, as it did then.
                    let (uses, keeps_its_id) =
                        (uses.entry(base.clone()).or_default(), options.source.is_some() || options.prune);
                    let mut counted = *uses;
                    let id = draft.next_id(&base, &mut counted)?;
                    if keeps_its_id {
                        *uses = counted;
                    }
                    draft.has_skipped_a_number |= !has_id;
                    draft.skipped_ids.insert(id.to_string());
                    draft.skipped.push(Skipped { feature: index + 1, name, reason });
                }
            }
        }
        Ok(draft)
    }

    /// The feature's id, unless an earlier one has that.
    fn base_id(&self, feature: &Feature, index: usize, options: &Options) -> Result<String, String> {
        let prefix = options.id_prefix.as_deref();
        let given = feature.property(options.id_property.as_deref().unwrap_or("id")).unwrap_or_default();
        check_not_rounded(&given)?;
        let is_kept = prefix.is_none() && is_exported(feature) && given.parse::<Id>().is_ok();
        match if is_kept { given } else { slug(&given) } {
            id if !id.is_empty() => Ok(format!("{}{id}", prefix.unwrap_or_default())),
            _ if options.id_property.is_some() => {
                Err("it has no usable value for the id property".to_owned())
            }
            _ => Ok(prefix.map_or_else(
                || format!("{}-{}", self.source, index + 1),
                |prefix| format!("{prefix}{}", index + 1),
            )),
        }
    }

    /// Sections of one line share its number, so repeats are counted: 752000, 752000-2, …
    fn next_id(&self, base: &str, uses: &mut u32) -> Result<Id> {
        loop {
            *uses += 1;
            let id = if *uses == 1 { base.to_owned() } else { format!("{base}-{uses}") };
            if !self.areas.contains_key(&*id) && !Area::RESERVED_IDS.contains(&&*id) {
                return Ok(id.parse().map_err(|why| Invalid::new("id_prefix", why))?);
            }
        }
    }

    pub(super) fn skip(&mut self, id: &Id, reason: String) {
        if let Some((area, feature)) = self.areas.remove(id).zip(self.numbers.remove(id)) {
            self.skipped.push(Skipped { feature, name: area.name.or(Some(id.to_string())), reason });
            self.skipped_ids.insert(id.to_string());
        }
    }
}

fn has_id(feature: &Feature, options: &Options) -> bool {
    feature.value(options.id_property.as_deref().unwrap_or("id")).is_some()
}

/// Numbered areas from one file must not replace those from another.
fn source_of(bytes: &[u8], options: &Options, file: &FileOptions) -> String {
    let mut digest =
        Sha256::new().chain_update(bytes).chain_update(json!([options.kind, options.group]).to_string());
    digest.update(file.layer.as_deref().unwrap_or_default());
    format!("import-{}", hex::encode(&digest.finalize()[..4]))
}
