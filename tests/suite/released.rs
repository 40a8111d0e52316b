//! What release a03b770 left behind opens whole: its database, a node's journal, and its API.
//!
//! In that data Ann's alert on `g`, which Bob has heard, is in the database. Dan's MCData alert on `h`,
//! which Eve has heard, is only in the journal.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use mcx_tools::lab::{Lab, process::output};
use serde_json::{Value, json};

use crate::{
    host::with,
    messages::*,
    notices::Notice,
    world::{World, provision_barrier, shared},
};

const USERS: [&str; 5] = ["ann", "bob", "cat", "dan", "eve"];
/// The data only grows older, and a node must not delete its history for that.
const KEEP_ALL_HISTORY: (&str, &str) = ("history_days", "36500");
/// The change feed, which a node trims to the last day whatever its parameters say.
const TRIMMED_TABLE: &str = "changes";

fn release() -> Option<PathBuf> {
    shared("released/a03b770")
}

fn read_json(file: &Path) -> Value {
    serde_json::from_slice(&fs::read(file).unwrap()).unwrap()
}

/// A lab with the release's database and journal, in which only Postgres is running.
fn restored(release: &Path) -> World {
    let mut w = World::real(with(&[KEEP_ALL_HISTORY]));
    let lab = &mut w.host().lab;
    lab.stop("node0").unwrap();
    lab.stop("api").unwrap();
    lab.cluster.restore(&release.join("database.sql")).unwrap();
    let journal = fs::read(release.join("node0.journal")).unwrap();
    fs::write(lab.directory.join("node0.journal"), journal).unwrap();
    w
}

/// Today's API, which migrates the database.
fn start_api(lab: &mut Lab) {
    lab.start("api").unwrap();
    // The dump has only the hash of its own token.
    lab.token = output(lab.admin().args(["token", "create", "restored"])).unwrap().trim().to_owned();
}

fn start_node(lab: &mut Lab) {
    lab.start("node0").unwrap();
    lab.await_nodes("journal_bytes: 0").unwrap();
}

fn opened(release: &Path) -> World {
    let mut w = restored(release);
    start_api(&mut w.host().lab);
    start_node(&mut w.host().lab);
    w
}

/// A field that is null says the same as one that is absent.
fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => {
            let present = fields.into_iter().filter(|(_, field)| !field.is_null());
            present.map(|(name, field)| (name, without_nulls(field))).collect()
        }
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        other => other,
    }
}

#[test]
fn the_released_configuration_exports_unchanged() {
    let Some(release) = release() else { return };
    let w = &mut opened(&release);
    let mut exported = without_nulls(w.host().lab.client().get("/configuration").unwrap());
    let released = without_nulls(read_json(&release.join("configuration.json")));
    // A newer kind of resource may have its section, as long as that is empty.
    let is_empty = |section: &Value| section.as_object().is_some_and(|items| items.is_empty());
    exported
        .as_object_mut()
        .unwrap()
        .retain(|name, section| released.get(name).is_some() || !is_empty(section));
    // And a newer field of a group may be there with its default.
    for (id, group) in exported["groups"].as_object_mut().unwrap() {
        let is_default = |value: &Value| *value == json!(false) || *value == json!([]);
        group
            .as_object_mut()
            .unwrap()
            .retain(|name, value| released["groups"][id].get(name).is_some() || !is_default(value));
    }
    assert_eq!(exported, released);
}

struct Rows {
    count: usize,
    /// Empty where the table has no column `id`.
    ids: BTreeSet<String>,
}

fn rows_by_table(lab: &Lab) -> BTreeMap<String, Rows> {
    let mut database = lab.cluster.connect().unwrap();
    let mut tables = BTreeMap::new();
    for table in
        database.query("SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'", &[]).unwrap()
    {
        let table: String = table.get(0);
        let rows = database.query(&format!("SELECT to_jsonb(t) ->> 'id' FROM \"{table}\" t"), &[]).unwrap();
        let ids = rows.iter().filter_map(|row| row.get::<_, Option<String>>(0)).collect();
        tables.insert(table, Rows { count: rows.len(), ids });
    }
    tables
}

#[track_caller]
fn assert_rows_are_kept(released: &BTreeMap<String, Rows>, lab: &Lab) {
    let tables = rows_by_table(lab);
    for (table, before) in released.iter().filter(|(_, rows)| rows.count > 0) {
        let Some(after) = tables.get(table) else { panic!("the table {table} is gone") };
        let lost: Vec<_> = before.ids.difference(&after.ids).collect();
        assert!(lost.is_empty(), "{table} has lost {lost:?}");
        assert!(after.count >= before.count, "{table} has {} rows of {}", after.count, before.count);
    }
}

#[test]
fn every_released_table_keeps_its_rows() {
    let Some(release) = release() else { return };
    let w = &mut restored(&release);
    let mut released = rows_by_table(&w.host().lab);
    assert!(released["alerts"].count > 0, "the dump was not restored");
    start_api(&mut w.host().lab);
    assert_rows_are_kept(&released, &w.host().lab);

    start_node(&mut w.host().lab);
    provision_barrier(&w.host().lab);
    w.barrier();
    released.remove(TRIMMED_TABLE);
    assert_rows_are_kept(&released, &w.host().lab);
}

/// Only a reporting configuration may have come, since a newer release may word it differently.
#[track_caller]
fn nobody_is_told_more(w: &mut World) {
    w.no_doubts_remain();
    for name in USERS {
        let mut told = w.told_so_far(name);
        told.retain(|notice| *notice != Notice::Configuration);
        assert_eq!(told, [], "what {name} was told");
    }
}

#[test]
fn nobody_hears_a_released_alert_again() {
    let Some(release) = release() else { return };
    let w = &mut opened(&release);
    provision_barrier(&w.host().lab);
    nobody_is_told_more(w);
}

fn originators_of_outstanding_alerts(w: &mut World) -> Vec<String> {
    let alerts = w.host().lab.client().items("/alerts").unwrap();
    let mut names: Vec<_> =
        alerts.iter().map(|alert| alert["originator"].as_str().unwrap().to_owned()).collect();
    names.sort();
    names
}

#[test]
fn the_released_alerts_are_outstanding_and_can_be_cancelled() {
    let Some(release) = release() else { return };
    let w = &mut opened(&release);
    provision_barrier(&w.host().lab);
    w.barrier();
    assert_eq!(originators_of_outstanding_alerts(w), ["ann", "dan"]);

    w.emergency_as("ann", "urn:uuid:ann", "g", CANCEL).is(200);
    w.is_told("ann", Notice::CancellationReceipt);
    w.is_told("bob", Notice::Cancellation).says("calling-user-id", "sip:ann@mcx.example");
    assert_eq!(originators_of_outstanding_alerts(w), ["dan"]);

    w.service = "mcdata";
    w.emergency_as("dan", "urn:uuid:dan", "h", CANCEL).is(200);
    w.is_told("dan", Notice::CancellationReceipt);
    w.is_told("eve", Notice::Cancellation).says("calling-user-id", "sip:dan@mcx.example").has("mcdatainfo");
    assert!(originators_of_outstanding_alerts(w).is_empty());
    nobody_is_told_more(w);
}

/// All that a caller of an API may rely on, one line for each, such as `put /users/{id} request.mc_id`.
struct Surface<'d> {
    document: &'d Value,
    lines: BTreeSet<String>,
    /// The references that are being followed, since a schema may contain itself.
    references: Vec<&'d str>,
}

fn fields(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

impl<'d> Surface<'d> {
    fn of(document: &'d Value) -> BTreeSet<String> {
        let mut surface = Self { document, lines: BTreeSet::new(), references: Vec::new() };
        for (path, operations) in fields(&document["paths"]) {
            for (method, operation) in fields(operations) {
                surface.add_operation(&format!("{method} {path}"), operation);
            }
        }
        // Some schemas, such as that of a webhook's body, belong to no operation.
        for (name, schema) in fields(&document["components"]["schemas"]) {
            surface.add(&format!("schema {name}"), schema);
        }
        surface.lines
    }

    fn add_operation(&mut self, place: &str, operation: &'d Value) {
        self.lines.insert(format!("{place} is called {}", operation["operationId"]));
        for parameter in items(&operation["parameters"]) {
            self.add(&format!("{place} {} {}", parameter["in"], parameter["name"]), &parameter["schema"]);
        }
        if let Some(body) = operation.get("requestBody") {
            self.add(&format!("{place} request"), body);
        }
        for (status, response) in fields(&operation["responses"]) {
            self.add(&format!("{place} {status}"), response);
        }
    }

    /// `part` is a request body, a response or a schema.
    fn add(&mut self, place: &str, part: &'d Value) {
        self.lines.insert(place.to_owned());
        if let Some(reference) = part["$ref"].as_str()
            && !self.references.contains(&reference)
        {
            self.references.push(reference);
            self.add(place, self.document.pointer(reference.trim_start_matches('#')).unwrap());
            self.references.pop();
        }
        for (media_type, content) in fields(&part["content"]) {
            self.add(&format!("{place} {media_type}"), &content["schema"]);
        }
        for (name, property) in fields(&part["properties"]) {
            self.add(&format!("{place}.{name}"), property);
        }
        for value in items(&part["enum"]) {
            self.lines.insert(format!("{place} = {value}"));
        }
        for keyword in ["allOf", "anyOf", "oneOf"] {
            for variant in items(&part[keyword]) {
                self.add(place, variant);
            }
        }
        for keyword in ["items", "additionalProperties"] {
            if part[keyword].is_object() {
                self.add(&format!("{place}[]"), &part[keyword]);
            }
        }
    }
}

#[test]
fn every_released_operation_and_field_is_still_in_the_api() {
    let Some(release) = release() else { return };
    let released = Surface::of(&read_json(&release.join("openapi.json")));
    assert!(released.contains("put /api/v1/users/{id} request application/json.mc_id"), "{released:#?}");
    // Another test holds this file to what the API serves.
    let today =
        Surface::of(&read_json(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../openapi/openapi.json")));
    let lost: Vec<_> = released.difference(&today).collect();
    assert!(lost.is_empty(), "the API has lost {lost:#?}");
}
