//! Users and their memberships from a spreadsheet.

use std::collections::{BTreeMap, BTreeSet};

use axum::{
    Json,
    body::Bytes,
    extract::{Query, State},
};
use mcx_geodata::{
    Hints, Report,
    number::{Decimal, check_not_rounded, to_value},
    sheet::{Header, Row, Sheet},
};
use mcx_model::{Group, Id, User};
use sea_orm::DatabaseConnection;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::IntoParams;

use super::{Configuration, Outcome, Progress};
use crate::{
    database::begin_change,
    error::{Problem, Result},
    extract::by_name,
    provisioning::{parse, represent, store},
    state::App,
};

const ID: &[&str] = &["id", "user"];
const GROUPS: &[&str] = &["groups", "group"];
const TEXTS: &[&str] = &[
    "mc_id",
    "mcdata_id",
    "mcvideo_id",
    "public_id",
    "organization",
    "dedicated_alert_group",
    "location_profile",
];
const NUMBERS: &[&str] = &["max_affiliations", "max_authorizations"];
const LISTS: &[&str] = &["permissions", "services", "implicit_affiliations", "compatibility"];

#[derive(Debug, Clone, Default, Deserialize, IntoParams, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
#[group(id = "sheet")]
pub struct Options {
    /// Check everything and show the differences, but change nothing.
    #[arg(long)]
    pub dry_run: bool,
    /// The encoding of a file that is not Unicode, such as windows-1252.
    #[arg(long)]
    pub encoding: Option<String>,
    /// The sheet of a workbook that has several.
    #[arg(long, alias = "sheet")]
    #[serde(alias = "sheet")]
    pub layer: Option<String>,
    /// Other names for columns, such as Rufname=id,Firma=organization.
    #[arg(long)]
    pub columns: Option<String>,
    /// Columns to pass over, with commas between them.
    #[arg(long)]
    pub ignore_columns: Option<String>,
    /// The decimal mark, point or comma, where the file does not show it.
    #[arg(long, value_parser = by_name::<Decimal>)]
    #[param(inline)]
    pub decimal: Option<Decimal>,
}

/// The items of a cell that lists several.
fn items(cell: Option<&str>) -> impl Iterator<Item = &str> {
    cell.unwrap_or_default()
        .split(|c: char| matches!(c, ',' | ';' | '|') || c.is_whitespace())
        .filter(|item| !item.is_empty())
}

struct Users {
    sheet: Sheet,
    id: usize,
}

impl Users {
    fn read(bytes: &[u8], options: &Options, report: &mut Report) -> anyhow::Result<Self> {
        let is_known =
            |name: &str| [ID, GROUPS, TEXTS, NUMBERS, LISTS].iter().any(|names| names.contains(&name));
        let is_header = |names: &Vec<String>| {
            names.iter().any(|name| ID.contains(&&**name))
                && names.iter().filter(|name| is_known(name)).count() > 1
        };
        let find = |top: &[Vec<String>], _: &[Row]| top.iter().position(is_header);
        let header = Header { expected: "the column id and one such as mc_id or groups", find: &find };
        let Options { encoding, layer, columns, ignore_columns, decimal, .. } = options.clone();
        let hints = Hints { encoding, layer, columns, ignore_columns, decimal, ..Hints::default() };
        let sheet = Sheet::read(bytes, &hints, &header, report)?;
        anyhow::ensure!(
            !sheet.rows.is_empty(),
            "nothing can be imported: there are no rows below the header"
        );
        // A column that is passed over would lose its values without a word. One with no name is a row index.
        if let Some(unknown) = sheet.columns.iter().find(|name| !name.is_empty() && !is_known(name)) {
            anyhow::bail!(
                "column {} is unknown; pass over it with the option ignore_columns, or rename it with columns to one of id, groups, {}",
                unknown.escape_debug(),
                [TEXTS, NUMBERS, LISTS].concat().join(", ")
            );
        }
        for row in &sheet.rows {
            for (column, name) in sheet.columns.iter().enumerate() {
                let text = row.get(column).filter(|_| !name.is_empty() && !NUMBERS.contains(&&**name));
                check_not_rounded(text.unwrap_or_default()).map_err(|why| sheet.fault(row, column, why))?;
            }
        }
        Ok(Self { id: sheet.column(ID).unwrap_or_default(), sheet })
    }

    fn fault(&self, row: &Row, column: usize, why: impl std::fmt::Display) -> Problem {
        Problem::unreadable(self.sheet.fault(row, column, why))
    }

    /// A problem with a user's field, as one with its cell.
    fn place(&self, row: &Row, field: &str, reason: &str) -> Problem {
        let name = field.split(['[', '.']).next().unwrap_or_default();
        Problem::unreadable(anyhow::anyhow!("row {}, column {name}: {reason}", row.number))
    }

    fn id(&self, row: &Row, column: usize, text: Option<&str>) -> Result<Id> {
        text.unwrap_or_default()
            .parse()
            .map_err(|why| self.fault(row, column, format!("{:?}: {why}", text.unwrap_or_default())))
    }

    /// The user as the row leaves them: a column that the sheet lacks keeps its value, and an empty cell clears it.
    fn user(&self, row: &Row, id: &Id, held: Option<&User>, report: &mut Report) -> Result<User> {
        let mut fields = held.map_or(Ok(json!({})), represent)?;
        for (column, name) in self.sheet.columns.iter().enumerate() {
            fields[name] = match row.get(column) {
                None => Value::Null,
                Some(cell) if TEXTS.contains(&&**name) => cell.into(),
                Some(_) if NUMBERS.contains(&&**name) => {
                    let number =
                        self.sheet.numbers.read(&row.value(column).unwrap_or_default(), &mut report.warnings);
                    to_value(number.map_err(|why| self.fault(row, column, why))?)
                }
                cell @ Some(_) if name == "implicit_affiliations" => items(cell).collect(),
                cell @ Some(_) if LISTS.contains(&&**name) => items(cell).map(str::to_lowercase).collect(),
                Some(_) => Value::Null,
            };
        }
        crate::extract::drop_nulls(&mut fields);
        parse(id, fields).map(|user| user.fields).map_err(|problem| {
            let (field, reason) = problem.detail.split_once(": ").unwrap_or_default();
            self.place(row, field, reason)
        })
    }
}

/// Creates or updates each row's user, and adds them to the row's groups. No membership is removed.
pub async fn import(
    database: &DatabaseConnection,
    bytes: &[u8],
    options: &Options,
    progress: &impl Progress,
) -> Result<Outcome> {
    let mut report = Report::default();
    let file = Users::read(bytes, options, &mut report).map_err(Problem::unreadable)?;
    let rows = file
        .sheet
        .rows
        .iter()
        .map(|row| Ok((file.id(row, file.id, row.get(file.id))?, row)))
        .collect::<Result<Vec<_>>>()?;
    let transaction = begin_change(database).await?;
    let held =
        store::load::<User>(&transaction, Some(&rows.iter().map(|(id, _)| id.clone()).collect::<Vec<_>>()))
            .await?;
    let (mut wanted, mut first_rows) = (Configuration::default(), BTreeMap::new());
    let mut joining: BTreeMap<Id, (&Row, BTreeSet<Id>)> = BTreeMap::new();
    for (id, row) in &rows {
        let user = file.user(row, id, held.get(id), &mut report)?;
        let first: &Row = first_rows.entry(id).or_insert(*row);
        if wanted.users.insert(id.clone(), user.clone()).is_some_and(|earlier| earlier != user) {
            return Err(file.fault(
                row,
                file.id,
                format!("{id} is in row {} too, with other values", first.number),
            ));
        }
        for column in GROUPS.iter().filter_map(|name| file.sheet.column(&[name])) {
            for group in items(row.get(column)) {
                joining
                    .entry(file.id(row, column, Some(group))?)
                    .or_insert((row, BTreeSet::new()))
                    .1
                    .insert(id.clone());
            }
        }
    }
    wanted.groups =
        store::load::<Group>(&transaction, Some(&joining.keys().cloned().collect::<Vec<_>>())).await?;
    for (id, (row, mut members)) in joining {
        let missing = || {
            file.fault(row, file.sheet.column(GROUPS).unwrap_or_default(), format!("there is no group {id}"))
        };
        let group = wanted.groups.get_mut(&id).ok_or_else(missing)?;
        members.extend(group.members.drain(..));
        group.members.extend(members);
    }
    let options = super::Options { dry_run: options.dry_run, prune: false };
    let outcome = wanted.apply(transaction, &options, progress).await.map_err(|problem| {
        // The detail reads "users.<id>.<field>: <reason>".
        let place = problem.detail.split_once(": ").and_then(|(path, reason)| {
            let (id, field) = path.strip_prefix("users.")?.rsplit_once('.')?;
            Some(file.place(first_rows.get(&id.parse::<Id>().ok()?)?, field, reason))
        });
        place.unwrap_or(problem)
    })?;
    Ok(Outcome { file: Some(report.file), warnings: report.warnings.into_lines(), ..outcome })
}

/// Import users and memberships from a spreadsheet
///
/// The body is CSV, xlsx or ods. It has one row for each user, with the columns `id`, any fields of a user, and `groups`. A file with
/// only `user` and `group` adds memberships. All rows go in or none; an error gives the row and column.
#[utoipa::path(post, path = "/configuration/users", tag = "bulk", params(Options),
    request_body(content = String, content_type = "text/csv", example = "id,mc_id,public_id,permissions\nann,sip:ann@mcx.example,sip:ann@ims.example,report-location\n"),
    responses((status = 200, description = "What differed.", body = Outcome)))]
pub async fn import_users(
    State(app): State<App>,
    Query(options): Query<Options>,
    body: Bytes,
) -> Result<Json<Outcome>> {
    import(&app.database, &body, &options, &()).await.map(Json)
}
