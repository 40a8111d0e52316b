//! The options and subcommands.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand};
use mcx_wire::{Service, Uri, location::Fix};

/// The reference MCPTT, MCData and MCVideo client, for accepting a deployment.
///
/// It exits 0 only if the server confirmed what was asked. While it runs it answers area
/// notifications as the standard says: it affiliates, de-affiliates and raises alerts.
#[derive(Parser)]
#[command(name = "mcx-ue", version)]
pub struct Cli {
    /// The XCAP root of the handsets' documents. With --token, the client then learns from them who it is, where to
    /// register, its rights, its groups and its alert group.
    #[arg(long, env = "MCX_UE_DOCUMENTS", global = true)]
    pub documents: Option<String>,
    /// The SIP server or core, as HOST:PORT.
    #[arg(long, env = "MCX_UE_SERVER", global = true)]
    pub server: Option<String>,
    /// The user's MCPTT, MCData or MCVideo ID.
    #[arg(long, env = "MCX_UE_USER", global = true)]
    pub user: Option<Uri>,
    /// The public user identity; by default the same as --user.
    #[arg(long, env = "MCX_UE_PUBLIC_ID", global = true)]
    pub public_id: Option<Uri>,
    /// The participating function; by default that of the documents, or else sip:pf@mcx.example.
    #[arg(long, env = "MCX_UE_PSI", global = true)]
    pub psi: Option<Uri>,
    /// mcptt, mcdata or mcvideo.
    #[arg(long, global = true, default_value = "mcptt")]
    pub service: Service,
    /// By default one that is always the same for the user.
    #[arg(long, global = true)]
    pub client_id: Option<String>,
    /// Send over TCP. Requests are taken on both UDP and TCP.
    #[arg(long, global = true)]
    pub tcp: bool,
    /// The address to take requests on; by default a free port.
    #[arg(long, global = true)]
    pub listen: Option<SocketAddr>,
    /// REGISTER first, so that a core routes requests here.
    #[arg(long, global = true)]
    pub register: bool,
    /// An access token for service authorisation.
    #[arg(long, env = "MCX_UE_TOKEN", global = true, hide_env_values = true)]
    pub token: Option<String>,
    /// The user profile's group for alerts.
    #[arg(long, global = true)]
    pub alert_group: Option<Uri>,
    /// That group is the only one for MCPTT and MCVideo alerts.
    #[arg(long, global = true, requires = "alert_group")]
    pub dedicated: bool,
    /// The client's position, as LATITUDE,LONGITUDE.
    #[arg(long, global = true, value_parser = position, allow_hyphen_values = true)]
    pub at: Option<Fix>,
    /// How long to wait for each answer, in seconds.
    #[arg(long, global = true, default_value_t = 10)]
    pub timeout: u16,
    /// Write one JSON object for each event.
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Raise an emergency alert, and wait for its receipt.
    Alert {
        group: Option<Uri>,
        /// Raise an ad hoc alert with these criteria instead.
        #[arg(long, conflicts_with = "group")]
        adhoc: Option<String>,
    },
    /// Cancel an alert, and wait for the receipt.
    Cancel {
        group: Uri,
        /// Whose alert it is, if not the user's own.
        #[arg(long)]
        originated_by: Option<Uri>,
        /// End the group's in-progress emergency state too.
        #[arg(long)]
        end_emergency: bool,
        /// The group is that of an ad hoc alert.
        #[arg(long, conflicts_with_all = ["originated_by", "end_emergency"])]
        adhoc: bool,
    },
    /// End a group's in-progress emergency state and no alert, and wait for the receipt.
    EndEmergency { group: Uri },
    /// End a group's imminent peril state.
    EndImminentPeril { group: Uri },
    /// Affiliate to groups, in addition to the present ones.
    Affiliate {
        /// With --documents, all the user's groups by default.
        groups: Vec<Uri>,
        /// De-affiliate from them instead.
        #[arg(long)]
        leave: bool,
    },
    /// Activate functional aliases, in addition to the present ones.
    Activate {
        #[arg(required = true)]
        aliases: Vec<Uri>,
        /// Displace a holder if the alias is at its limit.
        #[arg(long)]
        take_over: bool,
        /// Deactivate them instead.
        #[arg(long, conflicts_with = "take_over")]
        deactivate: bool,
    },
    /// Bind a functional alias to groups.
    Bind {
        alias: Uri,
        #[arg(required = true)]
        groups: Vec<Uri>,
        /// Unbind it instead.
        #[arg(long)]
        unbind: bool,
    },
    /// Print what the documents say of the user, as JSON. It needs --documents and --token.
    Profile,
    /// Print what arrives. With --at, report that position at once and then periodically.
    Listen {
        /// Affiliate to this group first; may be repeated.
        #[arg(long)]
        affiliate: Vec<Uri>,
        /// Stop after this many seconds.
        #[arg(long)]
        seconds: Option<u32>,
    },
    /// Ride along a GPX, CSV or GeoJSON track, reporting as the server has configured.
    Drive {
        track: PathBuf,
        /// How many times faster than recorded.
        #[arg(long, default_value_t = 1.0)]
        speed_up: f64,
        /// The speed for a track that has no times.
        #[arg(long, default_value_t = 100.0)]
        speed_kmh: f64,
        /// Report each fix, whatever the configuration.
        #[arg(long)]
        every_fix: bool,
        /// The encoding of a file that is not Unicode, such as windows-1252.
        #[arg(long)]
        encoding: Option<String>,
    },
    /// Write a shell's completions.
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory.
    Man { directory: PathBuf },
}

impl Command {
    /// Whether it stands for a radio that is switched on, and not for one act of a radio that is on already.
    pub fn starts_the_client(&self) -> bool {
        matches!(self, Self::Listen { .. } | Self::Drive { .. })
    }
}

fn position(text: &str) -> Result<Fix> {
    let (latitude, longitude) = text.split_once(',').context("write LATITUDE,LONGITUDE")?;
    let fix =
        Fix { latitude: latitude.trim().parse()?, longitude: longitude.trim().parse()?, ..Fix::default() };
    ensure!(fix.latitude.abs() <= 90.0 && fix.longitude.abs() <= 180.0, "it is beyond ±90,±180");
    Ok(fix)
}
