//! The options of `mcx-admin serve`.

use std::{net::SocketAddr, path::PathBuf, str::FromStr};

use clap::ValueEnum;

use crate::role::Role;

#[derive(Debug, Clone, clap::Args)]
pub struct Settings {
    /// The address to serve on.
    #[arg(long, env = "MCX_LISTEN", default_value = "127.0.0.1:8080")]
    pub listen: SocketAddr,
    /// A PEM certificate chain, to serve HTTPS. SIGHUP reads it again.
    #[arg(long, env = "MCX_TLS_CERT", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key.
    #[arg(long, env = "MCX_TLS_KEY", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// A JWKS file with the OIDC provider's keys. By default they are fetched from the issuer's URL.
    #[arg(long, env = "MCX_OIDC_JWKS", requires_all = ["oidc_issuer", "oidc_audience"])]
    pub oidc_jwks: Option<PathBuf>,
    /// The `iss` of an OIDC provider whose bearer tokens are accepted. It needs --oidc-audience too.
    #[arg(long, env = "MCX_OIDC_ISSUER")]
    pub oidc_issuer: Option<String>,
    /// The `aud` that those tokens must have.
    #[arg(long, env = "MCX_OIDC_AUDIENCE")]
    pub oidc_audience: Option<String>,
    /// The claim that lists roles. A dot reaches into an object, or is part of a name.
    #[arg(long, env = "MCX_OIDC_ROLES_CLAIM", default_value = "roles")]
    pub oidc_roles_claim: String,
    /// Which of the provider's roles gives which role here, such as noc-staff=viewer; may be repeated, or list several with ; between them.
    #[arg(long, env = "MCX_OIDC_ROLE", value_name = "NAME=ROLE", value_delimiter = ';')]
    pub oidc_role: Vec<RoleMapping>,
    /// The claim with the id or the MC ID of the user whom a token stands for.
    #[arg(long, env = "MCX_OIDC_USER_CLAIM", default_value = "mcptt_id")]
    pub oidc_user_claim: String,
    /// The claim that lists the organizations whose users a token may see, or * for all. By default every token sees all.
    #[arg(long, env = "MCX_OIDC_ORGANIZATIONS_CLAIM")]
    pub oidc_organizations_claim: Option<String>,
    /// The public client as which the console signs people in at the provider.
    #[arg(long, env = "MCX_OIDC_CLIENT_ID", requires_all = ["oidc_issuer", "oidc_audience"])]
    pub oidc_client_id: Option<String>,
    /// The scopes that the console asks for.
    #[arg(long, env = "MCX_OIDC_SCOPE", default_value = "openid")]
    pub oidc_scope: String,
    /// Origins other than the issuer's that the console may call for tokens.
    #[arg(long, env = "MCX_OIDC_TOKEN_ORIGIN", value_delimiter = ',')]
    pub oidc_token_origin: Vec<url::Url>,
    /// URLs under which webhooks may lie. With none, no webhook can be made.
    #[arg(long, env = "MCX_WEBHOOK_ALLOW", value_delimiter = ',')]
    pub webhook_allow: Vec<url::Url>,
    /// The largest file, geometry or list of members in a request, in MiB.
    #[arg(long, env = "MCX_MAX_BODY_MB", default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub max_body_mb: u16,
    /// The longest that a request may take, in seconds.
    #[arg(long, env = "MCX_TIMEOUT_S", default_value_t = 120, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    pub timeout_s: u64,
    /// The requests a second allowed to each caller, with bursts of five seconds' worth.
    #[arg(long, env = "MCX_RATE_LIMIT", default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..))]
    pub rate_limit: u32,
    /// How long the audit log is kept, in days.
    #[arg(long, env = "MCX_AUDIT_DAYS", default_value_t = 400, value_parser = clap::value_parser!(u16).range(1..=36_500))]
    pub audit_days: u16,
    /// Raster tiles for the console's map, such as https://tiles.example/{z}/{x}/{y}.png. By default it has none.
    #[arg(long, env = "MCX_TILE_URL")]
    pub tile_url: Option<TileUrl>,
    /// The credit to show with those tiles, as plain text.
    #[arg(long, env = "MCX_TILE_ATTRIBUTION", requires = "tile_url")]
    pub tile_attribution: Option<String>,
    #[command(flatten)]
    pub documents: DocumentOptions,
}

#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Handsets' documents")]
pub struct DocumentOptions {
    /// The address on which to serve handsets their documents, over XCAP. By default they are not served.
    #[arg(long, env = "MCX_DOCUMENTS_LISTEN",
        requires_all = ["documents_psi", "documents_authorization_endpoint", "documents_token_endpoint"])]
    pub documents_listen: Option<SocketAddr>,
    /// The XCAP root, as handsets reach that address. By default it is the address itself.
    #[arg(long, env = "MCX_DOCUMENTS_URL")]
    pub documents_url: Option<url::Url>,
    /// A PEM certificate chain, to serve them over HTTPS. SIGHUP reads it again.
    #[arg(long, env = "MCX_DOCUMENTS_TLS_CERT", requires = "documents_tls_key")]
    pub documents_tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key.
    #[arg(long, env = "MCX_DOCUMENTS_TLS_KEY", requires = "documents_tls_cert")]
    pub documents_tls_key: Option<PathBuf>,
    /// The keys of the MC access tokens, as the nodes' jwks_file. By default they are fetched from --documents-issuer.
    #[arg(long, env = "MCX_DOCUMENTS_JWKS")]
    pub documents_jwks: Option<PathBuf>,
    /// The `iss` that those tokens must have, as the nodes' token_issuer.
    #[arg(long, env = "MCX_DOCUMENTS_ISSUER")]
    pub documents_issuer: Option<String>,
    /// The `aud` that they must have, as the nodes' token_audience.
    #[arg(long, env = "MCX_DOCUMENTS_AUDIENCE")]
    pub documents_audience: Option<String>,
    /// The nodes' participating_psi.
    #[arg(long, env = "MCX_DOCUMENTS_PSI")]
    pub documents_psi: Option<mcx_wire::Uri>,
    /// Where a handset signs its user in at the identity server.
    #[arg(long, env = "MCX_DOCUMENTS_AUTHORIZATION_ENDPOINT")]
    pub documents_authorization_endpoint: Option<url::Url>,
    /// Where it then gets its token.
    #[arg(long, env = "MCX_DOCUMENTS_TOKEN_ENDPOINT")]
    pub documents_token_endpoint: Option<url::Url>,
    /// The key management server, if there is one.
    #[arg(long, env = "MCX_DOCUMENTS_KMS")]
    pub documents_kms: Option<url::Url>,
    /// The home network's MCC and MNC. The default is that of a test network.
    #[arg(long, env = "MCX_DOCUMENTS_PLMN", default_value = "00101", value_parser = plmn)]
    pub documents_plmn: String,
    /// The access point name, or the data network name, over which handsets reach the services.
    #[arg(long, env = "MCX_DOCUMENTS_APN", default_value = "ims")]
    pub documents_apn: String,
    /// Where mcx-ue registers when it is given no --server. Handsets learn that from the mobile network.
    #[arg(long, env = "MCX_DOCUMENTS_SIP_CORE", value_name = "HOST:PORT")]
    pub documents_sip_core: Option<String>,
}

fn plmn(text: &str) -> Result<String, &'static str> {
    let is_plmn = matches!(text.len(), 5 | 6) && text.bytes().all(|byte| byte.is_ascii_digit());
    is_plmn.then(|| text.to_owned()).ok_or("it must be 5 or 6 digits")
}

#[derive(Debug, Clone)]
pub struct RoleMapping {
    /// As the provider has it.
    pub name: String,
    pub role: Role,
}

impl FromStr for RoleMapping {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, role) =
            text.rsplit_once('=').filter(|(name, _)| !name.is_empty()).ok_or("write NAME=ROLE")?;
        let role = Role::from_str(role, false).map_err(|_| "the role must be viewer, dispatcher or admin")?;
        Ok(Self { name: name.to_owned(), role })
    }
}

/// The URL of a tile server, with `{z}`, `{x}` and `{y}`.
#[derive(Debug, Clone)]
pub struct TileUrl {
    pub template: String,
    pub origin: String,
}

impl FromStr for TileUrl {
    type Err = &'static str;

    fn from_str(template: &str) -> Result<Self, Self::Err> {
        let has = |part| template.contains(part);
        if !(has("{z}") && has("{x}") && (has("{y}") || has("{-y}"))) {
            return Err("it must hold {z}, {x} and {y}");
        }
        let url = url::Url::parse(template).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        // The origin goes into the Content-Security-Policy.
        let origin = url.map(|url| url.origin().ascii_serialization()).filter(|origin| {
            origin.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.:/".contains(&byte))
        });
        let origin = origin.ok_or("it must be an http or https URL on one named host or IPv4 address")?;
        Ok(Self { template: template.to_owned(), origin })
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args, Command, FromArgMatches};

    use super::{Settings, TileUrl};

    #[test]
    fn by_default_it_serves_loopback_and_calls_nobody() {
        let command = Settings::augment_args(Command::new("serve")).mut_args(|argument| argument.env(None));
        let settings = Settings::from_arg_matches(&command.get_matches_from(["serve"])).unwrap();
        assert!(settings.listen.ip().is_loopback());
        assert!(settings.webhook_allow.is_empty() && settings.tile_url.is_none());
    }

    #[test]
    fn a_tile_url_needs_its_placeholders_and_a_plain_origin() {
        let origin = |text: &str| text.parse::<TileUrl>().map(|tiles| tiles.origin).ok();
        assert_eq!(origin("https://t.example:8443/{z}/{x}/{y}.png?k=1").unwrap(), "https://t.example:8443");
        for bad in ["https://t.example/tiles", "file:///{z}/{x}/{y}", "https://t.example;x/{z}/{x}/{y}"] {
            assert_eq!(origin(bad), None, "{bad}");
        }
    }
}
