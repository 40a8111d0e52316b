//! Serves handsets their documents over XCAP (RFC 4825), on a listener of its own. Nothing can be written there.

mod reading;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use axum::{
    Router,
    body::to_bytes,
    extract::{Request, State},
    http::{HeaderMap, Method, StatusCode, header},
    response::{IntoResponse, Response},
};
use mcx_documents::{Document, Selector, Settings, group, initial_configuration};
use mcx_jwt::{Verifier, issuer::Issuer};
use mcx_wire::{Service, Uri, body::Body, sip::bare, xml::Writer};
use sea_orm::{ConnectionTrait, DatabaseConnection};
use tokio::sync::Semaphore;
use tower_http::catch_panic::CatchPanicLayer;

use self::reading::{Members, Reading};
use crate::{
    access::bearer_token,
    database::{begin_snapshot, row, sql},
    error::{Problem, Result},
    rate_limit::RateLimit,
    settings::DocumentOptions,
    state::App,
    token_keys::TokenKeys,
};

/// How many of the pool's connections handsets may use, so that a fleet that is switched on holds up no dispatcher.
const MAX_READINGS: usize = 4;
/// How long a request may take, its wait for one of those included.
const TIME_LIMIT: Duration = Duration::from_secs(20);
/// Of each user, in bursts of five seconds' worth.
const REQUESTS_PER_SECOND: u32 = 100;
const MAX_BODY: usize = 16 * 1024;

struct Xcap {
    database: DatabaseConnection,
    keys: Arc<TokenKeys>,
    readings: Semaphore,
    rate_limit: RateLimit,
    /// Those that were last read. Anybody may ask for the initial configuration, so that is made from these without asking Postgres.
    settings: std::sync::Mutex<Settings>,
}

/// Stores the settings for the nodes, and gives what serves the documents at `address`.
pub async fn router(app: &App, address: SocketAddr) -> anyhow::Result<Router> {
    let options = &app.settings.documents;
    let (keys, settings) = (keys(options)?, settings(options, address)?);
    let store = "INSERT INTO document_settings AS held VALUES ($1, $2) ON CONFLICT (id)
        DO UPDATE SET settings = excluded.settings WHERE held.settings <> excluded.settings";
    let values = [Settings::ID.into(), serde_json::to_value(&settings)?.into()];
    app.database.execute_raw(sql(store, values)).await.context("cannot store the documents' settings")?;
    let xcap = Xcap {
        database: app.database.clone(),
        keys,
        readings: Semaphore::new(MAX_READINGS),
        rate_limit: RateLimit::default(),
        settings: settings.into(),
    };
    Ok(Router::new().fallback(answer).layer(CatchPanicLayer::new()).with_state(Arc::new(xcap)))
}

fn keys(options: &DocumentOptions) -> anyhow::Result<Arc<TokenKeys>> {
    let (iss, aud) = (options.documents_issuer.clone(), options.documents_audience.clone());
    Ok(match (&options.documents_jwks, &options.documents_issuer) {
        (Some(path), _) => {
            TokenKeys::start(Verifier::open(path, iss, aud).context("--documents-jwks")?, None)
        }
        (None, Some(url)) => TokenKeys::start(
            Verifier::new(None, iss, aud),
            Some(Issuer::new(url).context("--documents-issuer")?),
        ),
        (None, None) => anyhow::bail!(
            "--documents-listen needs --documents-jwks or --documents-issuer, to check tokens with"
        ),
    })
}

fn settings(options: &DocumentOptions, address: SocketAddr) -> anyhow::Result<Settings> {
    let root = match &options.documents_url {
        Some(url) => url.to_string(),
        None if address.ip().is_unspecified() => {
            anyhow::bail!("--documents-url must say where handsets reach {address}")
        }
        None => format!("http{}://{address}", if options.documents_tls_cert.is_some() { "s" } else { "" }),
    };
    let text = |url: &Option<url::Url>| url.as_ref().map(url::Url::to_string);
    Ok(Settings {
        root: format!("{}/", root.trim_end_matches('/')),
        psi: options
            .documents_psi
            .clone()
            .filter(Uri::is_routable)
            .context("--documents-psi must be a SIP URI")?,
        authorization_endpoint: text(&options.documents_authorization_endpoint).unwrap_or_default(),
        token_endpoint: text(&options.documents_token_endpoint).unwrap_or_default(),
        kms: text(&options.documents_kms),
        plmn: options.documents_plmn.clone(),
        apn: options.documents_apn.clone(),
        sip_core: options.documents_sip_core.clone(),
    })
}

async fn answer(State(xcap): State<Arc<Xcap>>, request: Request) -> Response {
    let (method, path) = (request.method().clone(), request.uri().path().to_owned());
    let too_slow = |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the server is too busy; try again");
    let outcome = tokio::time::timeout(TIME_LIMIT, xcap.answer(request)).await.map_err(too_slow).flatten();
    outcome.unwrap_or_else(|problem| {
        tracing::info!(%method, ?path, status = problem.status, why = problem.detail, "a document was refused");
        let status = StatusCode::from_u16(problem.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let advice = match status {
            StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer error=\"invalid_token\"")]),
            StatusCode::METHOD_NOT_ALLOWED => Some([(header::ALLOW, "GET, HEAD")]),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => Some([(header::RETRY_AFTER, "5")]),
            _ => None,
        };
        (status, advice, format!("{}\n", problem.detail)).into_response()
    })
}

impl Xcap {
    async fn answer(&self, request: Request) -> Result<Response> {
        let (head, body) = request.into_parts();
        let no_document = || Problem::new(StatusCode::NOT_FOUND, "no document has this path");
        let selector = Selector::parse(head.uri.path()).ok_or_else(no_document)?;
        let is_operation = head.method == Method::POST && matches!(selector, Selector::Group(_));
        if !is_operation && head.method != Method::GET && head.method != Method::HEAD {
            return Err(Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "the documents are made from the provisioning, and are read-only",
            ));
        }
        let (which, service, owner) = match selector {
            Selector::Initial => {
                return Ok(respond(&head.headers, initial_configuration(&self.known_settings(None))));
            }
            Selector::Personal { which, service, owner } => (which, service, owner),
            Selector::Group(group) => {
                let holders = self.holders(&head.headers).await?;
                if is_operation && let Some(refusal) = check_operation(&head.headers, body).await? {
                    return Ok(refusal);
                }
                let members = if is_operation { Members::LeftOut } else { Members::Listed };
                let document =
                    self.read(&holders, async |reading| reading.group(&group, members).await).await?;
                return Ok(if is_operation {
                    with_body(document.body)
                } else {
                    respond(&head.headers, document)
                });
            }
        };
        let holders = self.holders(&head.headers).await?;
        let document = self
            .read(&holders, async |reading| reading.personal(which, service, owner.as_ref()).await)
            .await?;
        Ok(respond(&head.headers, document))
    }

    /// The user whom the request's token names in each service.
    async fn holders(&self, headers: &HeaderMap) -> Result<Vec<(Service, Uri)>> {
        let forbidden = |why| Problem::new(StatusCode::FORBIDDEN, why);
        let token = bearer_token(headers)
            .ok_or_else(|| forbidden("this needs an MC access token, as Authorization: Bearer"))?;
        let holders = mcx_jwt::holders(&self.keys.claims(token).await?);
        let (_, first) =
            holders.first().ok_or_else(|| forbidden("the token has no MC service's scope and ID"))?;
        if !self.rate_limit.allows(first.as_str(), REQUESTS_PER_SECOND) {
            return Err(Problem::new(
                StatusCode::TOO_MANY_REQUESTS,
                format!("a user may ask for {REQUESTS_PER_SECOND} documents a second"),
            ));
        }
        Ok(holders)
    }

    async fn read(
        &self,
        holders: &[(Service, Uri)],
        read: impl AsyncFnOnce(&Reading) -> Result<Document>,
    ) -> Result<Document> {
        let _turn = self.readings.acquire().await.map_err(Problem::internal)?;
        let snapshot = begin_snapshot(&self.database).await?;
        let settings = self.current_settings(&snapshot).await?;
        read(&Reading::new(snapshot, settings, holders).await?).await
    }

    /// They are the stored ones even if another `mcx-admin` has stored them since, so that the nodes' tags agree with these.
    async fn current_settings(&self, database: &impl ConnectionTrait) -> Result<Settings> {
        let stored =
            row(database, sql("SELECT settings FROM document_settings WHERE id = $1", [Settings::ID.into()]))
                .await?;
        Ok(self.known_settings(stored))
    }

    fn known_settings(&self, newer: Option<Settings>) -> Settings {
        let mut known = self.settings.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        newer.into_iter().for_each(|settings| *known = settings);
        known.clone()
    }
}

/// Gives the XCAP error (RFC 4825 §11) for any operation but the one that is served.
async fn check_operation(headers: &HeaderMap, body: axum::body::Body) -> Result<Option<Response>> {
    let media_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).map(bare);
    if !media_type.is_some_and(|found| found.eq_ignore_ascii_case(group::OPERATION_TYPE)) {
        return Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("the body must be {}", group::OPERATION_TYPE),
        ));
    }
    let too_large =
        |_| Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is larger than {MAX_BODY} bytes"));
    let (condition, phrase) =
        match group::asks_without_members(&to_bytes(body, MAX_BODY).await.map_err(too_large)?) {
            Ok(true) => return Ok(None),
            Ok(false) => ("constraint-failure", "only get-excluding-memberlist is served".into()),
            Err(why) => ("not-well-formed", why.to_string()),
        };
    let text = Writer::document("xcap-error", &[("xmlns", "urn:ietf:params:xml:ns:xcap-error")], |writer| {
        writer.empty(condition, &[("phrase", &phrase)]);
    });
    Ok(Some((StatusCode::CONFLICT, with_body(Body::new("application/xcap-error+xml", text))).into_response()))
}

fn with_body(Body { content_type, text }: Body) -> Response {
    ([(header::CONTENT_TYPE, content_type)], text).into_response()
}

/// Some clients send a tag as a NOTIFY gives it, without its quotes.
fn respond(headers: &HeaderMap, Document { body, etag }: Document) -> Response {
    let held = headers.get_all(header::IF_NONE_MATCH).iter().filter_map(|value| value.to_str().ok());
    let is_held = held.flat_map(|list| list.split(',')).any(|tag| {
        let tag = tag.trim().trim_start_matches("W/").trim_matches('"');
        tag == etag || tag == "*"
    });
    let caching =
        [(header::ETAG, format!("\"{etag}\"")), (header::CACHE_CONTROL, "private, no-cache".into())];
    (caching, if is_held { StatusCode::NOT_MODIFIED.into_response() } else { with_body(body) })
        .into_response()
}
