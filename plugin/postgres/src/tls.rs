//! What the `ssl…` keywords ask for.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme, SupportedProtocolVersion,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms},
    pki_types::{
        CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject,
    },
    sign::{CertifiedKey, SingleCertAndKey},
    version::{TLS12, TLS13},
};

use crate::{Use, certificate::Certificate, keywords::Keywords};

/// What is checked of the server's certificate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Check {
    Nothing,
    Issuer,
    IssuerAndName,
}

pub(crate) fn configure(keywords: &mut Keywords) -> Result<(Use, ClientConfig)> {
    let root_file = keywords.file("sslrootcert", ".postgresql/root.crt");
    let asks_for_system = root_file.as_deref() == Some(Path::new("system"));
    let root_file = root_file.filter(|_| !asks_for_system);
    let mode =
        keywords.take("sslmode").unwrap_or(if asks_for_system { "verify-full" } else { "prefer" }.into());
    let (encryption, check) = match &*mode.to_ascii_lowercase() {
        "disable" => (Use::Never, Check::Nothing),
        "allow" | "prefer" => (Use::Preferred, Check::Nothing),
        "require" if root_file.is_none() && !asks_for_system => (Use::Required, Check::Nothing),
        "require" | "verify-ca" if root_file.is_some() => (Use::Required, Check::Issuer),
        // Anybody can get a certificate from one of the system's authorities, so with those the name counts too.
        "require" | "verify-ca" | "verify-full" => (Use::Required, Check::IssuerAndName),
        _ => bail!("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
    };
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
    let provider = Arc::new(crypto::ring::default_provider());
    let revocations = keywords.file("sslcrl", ".postgresql/root.crl");
    let trust = match check {
        Check::Nothing => None,
        _ => Some(Trust::read(root_file.as_deref(), revocations.as_deref(), &provider)?),
    };
    let verifier = Verifier { check, trust, algorithms: provider.signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions(keywords))
        .context("ssl_min_protocol_version and ssl_max_protocol_version leave neither TLSv1.2 nor TLSv1.3")?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match client_certificate(keywords, encryption, &provider)? {
        Some(certified) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certified))),
        None => builder.with_no_client_auth(),
    };
    config.enable_sni = keywords.take("sslsni").as_deref() != Some("0");
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok((encryption, config))
}

fn versions(keywords: &mut Keywords) -> Vec<&'static SupportedProtocolVersion> {
    let mut bound = |keyword| keywords.take(keyword).map(|name| name.to_ascii_lowercase());
    let (least, most) = (bound("ssl_min_protocol_version"), bound("ssl_max_protocol_version"));
    // Their names sort as the versions do.
    let is_allowed = |name: &str| {
        least.as_deref().is_none_or(|least| least <= name) && most.as_deref().is_none_or(|most| name <= most)
    };
    let known = [("tlsv1.2", &TLS12), ("tlsv1.3", &TLS13)];
    known.into_iter().filter(|(name, _)| is_allowed(name)).map(|(_, version)| version).collect()
}

fn read_all<T: PemObject>(keyword: &str, path: &Path) -> Result<Vec<T>> {
    let found: Vec<T> = T::pem_file_iter(path)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read {keyword} {}", path.display()))?;
    ensure!(!found.is_empty(), "{keyword} {} holds nothing of that kind in PEM", path.display());
    Ok(found)
}

fn client_certificate(
    keywords: &mut Keywords,
    encryption: Use,
    provider: &CryptoProvider,
) -> Result<Option<CertifiedKey>> {
    let chain = keywords.file("sslcert", ".postgresql/postgresql.crt");
    let key = keywords.file("sslkey", ".postgresql/postgresql.key");
    let is_wanted = keywords.take("sslcertmode").as_deref() != Some("disable") && encryption != Use::Never;
    let Some(chain) = chain.filter(|_| is_wanted) else { return Ok(None) };
    let (chain, path) = (read_all("sslcert", &chain)?, key.context("sslcert needs sslkey")?);
    let bytes = std::fs::read(&path).with_context(|| format!("cannot read sslkey {}", path.display()))?;
    let key = PrivateKeyDer::from_pem_slice(&bytes).ok().or_else(|| PrivateKeyDer::try_from(bytes).ok());
    let key = key.and_then(|key| provider.key_provider.load_private_key(key).ok()).with_context(|| {
        format!("sslkey {} is no RSA, ECDSA or Ed25519 key, or is encrypted", path.display())
    })?;
    Ok(Some(CertifiedKey::new(chain, key)))
}

/// Whose certificates are believed.
#[derive(Debug)]
struct Trust {
    by_web_rules: Arc<WebPkiServerVerifier>,
    /// Those of `sslrootcert`, unless there are revocations, which only the web's rules look at.
    own_roots: Vec<Certificate>,
}

impl Trust {
    fn read(
        root_file: Option<&Path>,
        revocations: Option<&Path>,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self> {
        let roots: Vec<CertificateDer<'_>> = match root_file {
            Some(path) => read_all("sslrootcert", path)?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let revoked: Option<Vec<CertificateRevocationListDer<'_>>> =
            revocations.map(|path| read_all("sslcrl", path)).transpose()?;
        let own = roots.iter().filter(|_| root_file.is_some() && revoked.is_none());
        let own_roots = own.filter_map(|root| Certificate::read(root).ok()).collect();
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots);
        ensure!(!store.is_empty(), "there is no root certificate to verify the server with; set sslrootcert");
        let builder = WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone());
        let by_web_rules =
            builder.with_crls(revoked.unwrap_or_default()).build().context("cannot use sslcrl")?;
        Ok(Self { by_web_rules, own_roots })
    }
}

/// Takes what libpq takes. The web's rules refuse three things that the Postgres manual's own recipes make:
/// a root that is also the server's certificate, a certificate of version 1, and a name that is in the subject only.
#[derive(Debug)]
struct Verifier {
    check: Check,
    /// Absent if nothing is checked.
    trust: Option<Trust>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        use rustls::CertificateError::{NotValidForName, NotValidForNameContext};
        let Some(trust) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let Err(error) = trust.by_web_rules.verify_server_cert(presented, intermediates, name, ocsp, now)
        else {
            return Ok(ServerCertVerified::assertion());
        };
        let certificate = Certificate::read(presented)?;
        // The name is the last thing that those rules check.
        let has_issuer =
            matches!(error, Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }))
                || trust.own_roots.iter().any(|root| root.vouches_for(&certificate, now, self.algorithms));
        if !has_issuer {
            return Err(error);
        }
        if self.check == Check::IssuerAndName && !certificate.is_for(name) {
            return Err(NotValidForName.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = of_scheme.flat_map(|(_, algorithms)| algorithms.iter().copied());
        match Certificate::read(certificate)?.has_signed(message, signed.signature(), algorithms) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(rustls::CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = Certificate::read(certificate)?.public_key()?;
        crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
