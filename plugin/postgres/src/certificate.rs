//! An X.509 certificate of any version. rustls itself reads only version 3.

use std::net::IpAddr;

use rustls::{
    CertificateError,
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{ServerName, SignatureVerificationAlgorithm, UnixTime},
};
use x509_cert::{
    Version,
    der::{Decode, Encode, EncodeValue, oid::db::rfc4519::COMMON_NAME},
    ext::pkix::{BasicConstraints, NameConstraints, SubjectAltName, name::GeneralName},
    spki::AlgorithmIdentifierOwned,
};

#[derive(Debug, PartialEq)]
pub(crate) struct Certificate(x509_cert::Certificate);

impl Certificate {
    pub(crate) fn read(der: &[u8]) -> Result<Self, CertificateError> {
        x509_cert::Certificate::from_der(der).map(Self).map_err(|_| CertificateError::BadEncoding)
    }

    /// Its `SubjectPublicKeyInfo`.
    pub(crate) fn public_key(&self) -> Result<Vec<u8>, CertificateError> {
        self.0.tbs_certificate.subject_public_key_info.to_der().map_err(|_| CertificateError::BadEncoding)
    }

    /// Whether its key has made the signature, by one of these algorithms.
    pub(crate) fn has_signed<'a>(
        &self,
        message: &[u8],
        signature: &[u8],
        algorithms: impl Iterator<Item = &'a dyn SignatureVerificationAlgorithm>,
    ) -> bool {
        let key = &self.0.tbs_certificate.subject_public_key_info;
        let mut fitting = algorithms.filter(|algorithm| is(&key.algorithm, &algorithm.public_key_alg_id()));
        fitting.any(|algorithm| {
            algorithm.verify_signature(key.subject_public_key.raw_bytes(), message, signature).is_ok()
        })
    }

    /// For a trusted root: whether it is the server's certificate itself, or has issued that as one of version 1.
    pub(crate) fn vouches_for(
        &self,
        server: &Self,
        now: UnixTime,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> bool {
        if !self.is_valid(now) || !server.is_valid(now) {
            return false;
        }
        if self == server {
            return true;
        }
        let (root, issued) = (&self.0.tbs_certificate, &server.0.tbs_certificate);
        let is_authority = root.version == Version::V1
            || root.get::<BasicConstraints>().is_ok_and(|found| found.is_some_and(|(_, basic)| basic.ca));
        let is_unconstrained = root.get::<NameConstraints>().is_ok_and(|found| found.is_none());
        let is_its_own = issued.version == Version::V1 && issued.issuer == root.subject;
        let named = algorithms.all.iter().copied();
        let named =
            named.filter(|algorithm| is(&server.0.signature_algorithm, &algorithm.signature_alg_id()));
        is_authority
            && is_unconstrained
            && is_its_own
            && issued
                .to_der()
                .is_ok_and(|signed| self.has_signed(&signed, server.0.signature.raw_bytes(), named))
    }

    fn is_valid(&self, now: UnixTime) -> bool {
        let validity = self.0.tbs_certificate.validity;
        let [from, until] =
            [validity.not_before, validity.not_after].map(|time| time.to_unix_duration().as_secs());
        (from..=until).contains(&now.as_secs())
    }

    /// libpq's rule: the alternative names count, and the common name too if none is of the host's kind.
    pub(crate) fn is_for(&self, host: &ServerName<'_>) -> bool {
        let (text, own) = (host.to_str(), &self.0.tbs_certificate);
        let address = text.parse::<IpAddr>().ok().map(|address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        });
        let Ok(alternatives) = own.get::<SubjectAltName>() else { return false };
        let mut has_its_kind = false;
        for name in alternatives.iter().flat_map(|(_, names)| &names.0) {
            match name {
                GeneralName::DnsName(name) if names(name.as_str(), &text) => return true,
                GeneralName::DnsName(_) => has_its_kind |= address.is_none(),
                GeneralName::IpAddress(bytes) if address.as_deref() == Some(bytes.as_bytes()) => return true,
                GeneralName::IpAddress(_) => has_its_kind |= address.is_some(),
                _ => {}
            }
        }
        let mut subject = own.subject.0.iter().flat_map(|part| part.0.iter());
        let common_name = subject.find(|attribute| attribute.oid == COMMON_NAME);
        let common_name = common_name.and_then(|attribute| str::from_utf8(attribute.value.value()).ok());
        !has_its_kind && common_name.is_some_and(|name| names(name, &text))
    }
}

/// Whether a certificate's name, which may start with `*.` for one label, stands for the host.
fn names(pattern: &str, host: &str) -> bool {
    match pattern.strip_prefix("*.") {
        Some(domain) => host.split_once('.').is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(domain)),
        None => pattern.eq_ignore_ascii_case(host),
    }
}

/// rustls names an algorithm by the content of its identifier.
fn is(identifier: &AlgorithmIdentifierOwned, content: &[u8]) -> bool {
    let mut encoded = Vec::new();
    identifier.encode_value(&mut encoded).is_ok() && encoded == content
}
