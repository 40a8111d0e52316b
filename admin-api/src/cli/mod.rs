//! The command line.

mod api;
mod defaults;
mod report;
mod watch;

use std::{
    io::{Read, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};
use mcx_geodata::{
    Hints,
    number::Decimal,
    trace::{self, Ride},
};
use mcx_model::{Id, User};
use sea_orm::DatabaseConnection;
use serde_json::Value;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

use self::{api::Api, report::Bar};
use crate::{
    changes::Changes,
    database::{self, begin_change},
    extract::by_name,
    import::FileOptions,
    openapi,
    provisioning::{represent, store},
    resources::{
        areas::{export, import, replay},
        audit,
        configuration::{self, Configuration, sheet},
        lines,
        tokens::{self, NewToken},
    },
    role::Role,
    server,
    settings::Settings,
    state::UPLOAD_SHARES,
};

/// Provisions and watches mcx, the MCPTT, MCData and MCVideo module for Kamailio.
#[derive(Parser)]
#[command(name = "mcx-admin", version)]
struct Cli {
    /// The database, as postgres://user:password@host[,host…]/name. By default that of /etc/default/mcx-admin.
    #[arg(long, env = "MCX_DATABASE_URL", global = true, hide_env_values = true)]
    database_url: Option<String>,
    /// Work through the API at this URL instead of on the database.
    #[arg(long, env = "MCX_API_URL", global = true)]
    api: Option<String>,
    /// The bearer token for --api. The environment keeps it out of the list of processes.
    #[arg(long, env = "MCX_API_TOKEN", global = true, hide_env_values = true)]
    token: Option<String>,
    /// Write results, and the server's log, as JSON.
    #[arg(long, env = "MCX_JSON", global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Bring the schema up to date, then serve the REST API.
    Serve(Box<Settings>),
    /// Bring the schema up to date.
    Migrate,
    /// Show the nodes, the outstanding alerts, and what would fail in an emergency.
    Status,
    /// List alerts.
    Alerts {
        #[arg(long, default_value = "outstanding", value_parser = ["outstanding", "open", "cancelled", "superseded", "all"])]
        state: String,
    },
    /// Find what would fail in an emergency. It exits with 1 if anything critical is found.
    Readiness,
    /// Make, list and revoke the API's bearer tokens.
    #[command(subcommand)]
    Token(TokenCommand),
    /// Make the database match a YAML or JSON file, all of it or none.
    Apply {
        /// The file, or - for standard input.
        file: PathBuf,
        #[command(flatten)]
        options: configuration::Options,
        /// The encoding of a file that is not Unicode, such as windows-1252.
        #[arg(long)]
        encoding: Option<String>,
    },
    /// Write the whole configuration as `apply` takes it, or the areas as GeoJSON.
    Export {
        #[arg(long, default_value = "yaml")]
        format: Format,
    },
    /// Import areas from GeoJSON, a GeoPackage, a zipped shapefile, KML, KMZ, GPX, CSV, xlsx or ods.
    Import {
        /// The file, or - for standard input.
        file: PathBuf,
        #[command(flatten)]
        options: import::Options,
        #[command(flatten)]
        file_options: FileOptions,
    },
    /// Import railway lines, from any format that `import` takes.
    ImportLines {
        /// The file, or - for standard input.
        file: PathBuf,
        #[command(flatten)]
        options: lines::import::Options,
        #[command(flatten)]
        file_options: FileOptions,
    },
    /// Import users and memberships from CSV, xlsx or ods.
    ImportUsers {
        /// The file, or - for standard input.
        file: PathBuf,
        #[command(flatten)]
        options: sheet::Options,
    },
    /// Print the area notices that a recorded ride would cause. Nothing is sent or stored.
    Replay(Replay),
    /// Write the OpenAPI document.
    Openapi,
    /// Write a shell's completions.
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory.
    Man { directory: PathBuf },
}

#[derive(clap::Args)]
struct Replay {
    /// A GPX file, a table of fixes, or lines or points in any format that `import` takes.
    trace: PathBuf,
    /// Use the areas, lines and groups of this file, in the format of `apply`, instead of the database's.
    #[arg(long)]
    areas: Option<PathBuf>,
    /// The speed for a trace that has no times.
    #[arg(long, default_value_t = 100.0)]
    speed_kmh: f64,
    /// The encoding of a trace that is not Unicode, such as windows-1252.
    #[arg(long)]
    encoding: Option<String>,
    /// The sheet of a workbook, the layer of a GeoPackage, or the file in a zip.
    #[arg(long, alias = "sheet")]
    layer: Option<String>,
    /// Other names for columns, such as Zeit=time,Breite=latitude,Länge=longitude.
    #[arg(long)]
    columns: Option<String>,
    /// Columns to pass over, with commas between them.
    #[arg(long)]
    ignore_columns: Option<String>,
    /// The decimal mark, point or comma, where the file does not show it.
    #[arg(long, value_parser = by_name::<Decimal>)]
    decimal: Option<Decimal>,
    #[command(flatten)]
    rider: replay::Rider,
}

#[derive(Subcommand)]
enum TokenCommand {
    /// Make a token, and print its secret. Only a hash is stored.
    Create {
        id: Id,
        #[arg(long, default_value = "admin")]
        role: Role,
        /// By default it does not expire.
        #[arg(long)]
        expires_in_days: Option<u16>,
        /// The user whom its holder acts as.
        #[arg(long)]
        user: Option<Id>,
        /// It sees only the users of this organization; may be repeated.
        #[arg(long)]
        organization: Vec<String>,
    },
    /// List the tokens, without their secrets.
    List,
    /// Revoke a token.
    Revoke { id: Id },
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Yaml,
    Json,
    Geojson,
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let log = format!("{}-wal", path.display());
    if std::fs::metadata(&log).is_ok_and(|found| found.len() > 0) {
        anyhow::bail!("{log} holds edits that are not in the GeoPackage yet; close it in the GIS first");
    }
    let mut bytes = Vec::new();
    let result = if path == Path::new("-") {
        std::io::stdin().read_to_end(&mut bytes).map(|_| bytes)
    } else {
        std::fs::read(path)
    };
    result.with_context(|| format!("cannot read {}", path.display()))
}

/// glibc gives each thread a heap of its own, and keeps there what the thread has freed. Large bodies that
/// are parsed one after another would then each take their memory anew. It reads the variable that forbids
/// this only at a program's start, so the program starts again in place.
fn use_one_heap() -> Result<()> {
    const HEAPS: &str = "MALLOC_ARENA_MAX";
    if std::env::var_os(HEAPS).is_some() {
        return Ok(());
    }
    let mut arguments = std::env::args_os();
    let mut again = std::process::Command::new(std::env::current_exe()?);
    again.arg0(arguments.next().unwrap_or_default()).args(arguments).env(HEAPS, "1");
    Err(again.exec()).with_context(|| format!("cannot start again; set {HEAPS}=1, and there is no need to"))
}

pub fn run() -> Result<()> {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches)?;
    if matches!(cli.command, Command::Serve(_)) {
        use_one_heap()?;
    }
    // Each large body may keep a thread busy, and a dispatcher's alert must still find one.
    let threads = std::thread::available_parallelism().map_or(1, usize::from) + UPLOAD_SHARES;
    let output = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .enable_all()
        .build()?
        .block_on(cli.output(&matches))?;
    match std::io::stdout().write_all(output.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

impl Cli {
    async fn connect(&self) -> Result<DatabaseConnection> {
        let url = self.database_url.clone().map_or_else(defaults::database_url, Ok)?;
        let database = database::connect(&url).await?;
        mcx_migrations::migrate(&database).await.context("cannot bring the schema up to date")?;
        Ok(database)
    }

    /// Runs a command that writes, under an entry in the audit log.
    async fn audited<T>(
        &self,
        what: String,
        work: impl AsyncFnOnce(&DatabaseConnection) -> crate::error::Result<T>,
    ) -> Result<T> {
        let database = self.connect().await?;
        let actor = format!(
            "cli:{}",
            std::env::var("SUDO_USER").or_else(|_| std::env::var("USER")).unwrap_or_default()
        );
        let entry = audit::open(&database, &actor, "CLI", &what, "").await?;
        let changes = Changes::default();
        let result = changes.clone().gather(work(&database)).await;
        audit::close(
            &database,
            entry,
            result.as_ref().map_or_else(|problem| problem.status, |_| 200),
            &changes,
        )
        .await;
        Ok(result?)
    }

    fn show<T: serde::Serialize>(&self, result: &T, for_people: impl Fn(&T) -> String) -> Result<String> {
        Ok(if self.json { serde_json::to_string_pretty(result)? + "\n" } else { for_people(result) })
    }

    fn start_log(&self) {
        let level = if matches!(self.command, Command::Serve(_)) { Level::INFO } else { Level::WARN };
        // At every start, Postgres remarks several times that the table of migrations exists.
        let filter = Targets::new().with_default(level).with_target("sqlx::postgres::notice", Level::WARN);
        let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(level);
        if self.json {
            log.json().flatten_event(true).with_span_list(false).finish().with(filter).init()
        } else {
            log.finish().with(filter).init()
        }
    }

    async fn api(&self) -> Result<Api> {
        let Some(url) = self.api.clone() else { return Api::local(self.connect().await?) };
        Ok(Api::Remote { url, token: self.token.clone().context("--api needs --token, or MCX_API_TOKEN")? })
    }

    /// For a command that otherwise works on the database itself. `None` for any other.
    async fn through_api(&self, matches: &ArgMatches) -> Result<Option<String>> {
        let (path, file) = match &self.command {
            Command::Apply { file, .. } => ("/configuration", file),
            Command::Import { file, .. } => ("/areas/import", file),
            Command::ImportLines { file, .. } => ("/lines/import", file),
            Command::ImportUsers { file, .. } => ("/configuration/users", file),
            Command::Export { format } => {
                let path = if matches!(format, Format::Geojson) { "/areas/export" } else { "/configuration" };
                let document = self.api().await?.get(path).await?;
                let is_yaml = !self.json && matches!(format, Format::Yaml);
                return Ok(Some(if is_yaml {
                    serde_saphyr::to_string(&document)?
                } else {
                    format!("{document:#}\n")
                }));
            }
            Command::Token(TokenCommand::Revoke { id }) => {
                return self
                    .api()
                    .await?
                    .call("DELETE", &format!("/tokens/{id}"), Vec::new())
                    .await
                    .map(|_| Some(String::new()));
            }
            _ => return Ok(None),
        };
        let (all, (name, given)) = (Self::command(), matches.subcommand().context("no command")?);
        let query = api::query_of(all.find_subcommand(name).context("no command")?, given);
        let outcome = self.api().await?.call("POST", &format!("{path}?{query}"), read(file)?).await?;
        self.show(&outcome, |outcome| serde_saphyr::to_string(outcome).unwrap_or_default()).map(Some)
    }

    async fn output(&self, matches: &ArgMatches) -> Result<String> {
        self.start_log();
        if self.api.is_some()
            && let Some(output) = self.through_api(matches).await?
        {
            return Ok(output);
        }
        let on_file = |verb: &str, file: &Path, dry_run: bool| {
            format!("{verb} {}{}", file.display(), if dry_run { " --dry-run" } else { "" })
        };
        match &self.command {
            Command::Serve(settings) => {
                // A reload must not end a server that has no certificate to read again.
                let _hangup = signal(SignalKind::hangup())?;
                server::serve(self.connect().await?, *settings.clone()).await.map(|()| String::new())
            }
            Command::Migrate => self.connect().await.map(|_| "The schema is up to date.\n".into()),
            Command::Status => self.show(&watch::read_status(&self.api().await?).await?, watch::status),
            Command::Alerts { state } => self
                .show(&self.api().await?.all("/alerts", &format!("state={state}&")).await?, |all| {
                    watch::alerts(all)
                }),
            Command::Readiness => {
                let readiness = self.api().await?.get("/readiness").await?;
                print!("{}", self.show(&readiness, watch::readiness)?);
                anyhow::ensure!(readiness["ready"] == true, "something would fail in an emergency");
                Ok(String::new())
            }
            Command::Token(TokenCommand::List) => {
                self.show(&self.api().await?.all("/tokens", "").await?, |all| {
                    watch::table(
                        all,
                        &["id", "role", "user", "organizations", "created_at", "expires_at"],
                        "No tokens.",
                    )
                })
            }
            Command::Token(TokenCommand::Create { id, role, expires_in_days, user, organization }) => {
                let expires_at =
                    expires_in_days.map(|days| chrono::Utc::now() + chrono::TimeDelta::days(days.into()));
                let organizations = Some(organization.clone()).filter(|names| !names.is_empty());
                let new =
                    NewToken { id: id.clone(), role: *role, expires_at, user: user.clone(), organizations };
                let token: Value = if self.api.is_some() {
                    self.api().await?.call("POST", "/tokens", serde_json::to_vec(&new)?).await?
                } else {
                    let issue = async |database: &_| tokens::issue(database, new).await;
                    serde_json::to_value(self.audited(format!("token create {id}"), issue).await?)?
                };
                self.show(&token, |token| format!("{}\n", token["token"].as_str().unwrap_or_default()))
            }
            Command::Token(TokenCommand::Revoke { id }) => self
                .audited(format!("token revoke {id}"), async |database| tokens::revoke(database, id).await)
                .await
                .map(|()| String::new()),
            Command::Apply { file, options, encoding } => {
                let (bar, configuration) =
                    (Bar::new(), Configuration::parse(&read(file)?, encoding.as_deref())?);
                let apply = async |database: &_| {
                    configuration.apply(begin_change(database).await?, options, &bar).await
                };
                self.show(
                    &self.audited(on_file("apply", file, options.dry_run), apply).await?,
                    report::differences,
                )
            }
            Command::ImportUsers { file, options } => {
                let (bar, bytes) = (Bar::new(), read(file)?);
                let import = async |database: &_| sheet::import(database, &bytes, options, &bar).await;
                self.show(
                    &self.audited(on_file("import-users", file, options.dry_run), import).await?,
                    report::differences,
                )
            }
            Command::Import { file, options, file_options } => {
                let (bar, bytes) = (Bar::new(), read(file)?);
                let import = async |database: &_| {
                    import::import(database, bytes.into(), options.clone(), file_options.clone(), &bar).await
                };
                self.show(
                    &self.audited(on_file("import", file, options.dry_run), import).await?,
                    report::imported,
                )
            }
            Command::ImportLines { file, options, file_options } => {
                let (bar, bytes) = (Bar::new(), read(file)?);
                let import = async |database: &_| {
                    lines::import::import(database, bytes.into(), options.clone(), file_options.clone(), &bar)
                        .await
                };
                self.show(
                    &self.audited(on_file("import-lines", file, options.dry_run), import).await?,
                    report::imported_lines,
                )
            }
            Command::Export { format: Format::Geojson } => {
                Ok(format!("{}\n", export::geojson(&self.connect().await?).await?))
            }
            Command::Export { format } => {
                let document = represent(&Configuration::load(&self.connect().await?).await?)?;
                Ok(if self.json || matches!(format, Format::Json) {
                    format!("{document:#}\n")
                } else {
                    serde_saphyr::to_string(&document)?
                })
            }
            Command::Replay(options) => self.replay(options).await,
            Command::Openapi => Ok(format!("{:#}\n", openapi::document())),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(*shell, &mut Self::command(), "mcx-admin", &mut script);
                Ok(String::from_utf8(script)?)
            }
            Command::Man { directory } => {
                Ok(clap_mangen::generate_to(Self::command(), directory).map(|()| String::new())?)
            }
        }
    }

    async fn replay(&self, options: &Replay) -> Result<String> {
        let hints = Hints {
            encoding: options.encoding.clone(),
            layer: options.layer.clone(),
            columns: options.columns.clone(),
            ignore_columns: options.ignore_columns.clone(),
            decimal: options.decimal,
            ..Hints::default()
        };
        let Ride { fixes, report } = trace::read(&read(&options.trace)?, &hints, options.speed_kmh)
            .with_context(|| options.trace.display().to_string())?;
        let configuration = match &options.areas {
            Some(file) => Configuration::parse(&read(file)?, None)?,
            None => {
                let database = self.connect().await?;
                if let Some(user) = &options.rider.user {
                    store::require::<User>(&database, user).await?;
                }
                let (groups, lines, areas) = (
                    store::load(&database, None).await?,
                    store::load(&database, None).await?,
                    store::load(&database, None).await?,
                );
                Configuration { groups, lines, areas, ..Configuration::default() }
            }
        };
        let warnings =
            report::warnings(&[report.warnings.into_lines(), configuration.warnings.clone()].concat());
        if self.json {
            // The result is a bare list, with no place for them.
            eprint!("{warnings}");
        }
        self.show(&replay::replay(&configuration, &options.rider, &fixes)?, |notices| {
            warnings.clone() + &report::notices(notices, fixes.len())
        })
    }
}
