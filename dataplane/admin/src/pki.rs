//! The certificates of one account.
//!
//! Each account has an authority of its own, and holding a certificate from it is what admits a client to the peer
//! port. Clients check the fixed name [`NODE_NAME`] instead of the address that they dialled, so that a node can move
//! without a new certificate. Certificates carry the key identifiers, usages and critical constraints that RFC 5280
//! asks for, because strict verifiers such as Python 3.13's refuse them otherwise.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fmt, fs, io};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use x509_parser::extensions::GeneralName;
use x509_parser::pem::parse_x509_pem;

use crate::files;

/// The name that every node's certificate holds. No resolver knows it.
pub const NODE_NAME: &str = "node.orrery.internal";

pub const CA_FILE: &str = "ca.crt";
pub const CERTIFICATE_FILE: &str = "tls.crt";
pub const KEY_FILE: &str = "tls.key";

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
pub const AUTHORITY_LIFETIME: Duration = DAY.saturating_mul(3650);
pub const LEAF_LIFETIME: Duration = DAY.saturating_mul(365);
/// Certificates start a little in the past, for verifiers whose clocks are slow.
const BACKDATING: Duration = Duration::from_secs(5 * 60);

#[derive(Debug, thiserror::Error)]
pub enum PkiError {
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
    #[error("not a usable PEM {what}: {cause}")]
    Malformed { what: &'static str, cause: String },
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
}

impl PkiError {
    fn malformed(what: &'static str, cause: impl fmt::Display) -> PkiError {
        PkiError::Malformed { what, cause: cause.to_string() }
    }
}

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate_pem: String,
}

impl Authority {
    pub fn generate(account: &str, now: SystemTime) -> Result<Authority, PkiError> {
        // The random part keeps two authorities of one account apart in a bundle, and in a user's trust store.
        let mut params = parameters(&format!("Orrery CA {:08x}", rand::random::<u32>()), now, AUTHORITY_LIFETIME);
        params.distinguished_name.push(DnType::OrganizationalUnitName, account);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = KeyPair::generate()?;
        let certificate_pem = params.self_signed(&key)?.pem();
        Ok(Authority { issuer: Issuer::new(params, key), certificate_pem })
    }

    pub fn from_pem(certificate: &str, key: &str) -> Result<Authority, PkiError> {
        let key = KeyPair::from_pem(key).map_err(|cause| PkiError::malformed("private key", cause))?;
        if inspect(certificate)?.public_key != key.public_key_raw() {
            return Err(PkiError::malformed("private key", "it does not belong to the authority's certificate"));
        }
        let issuer =
            Issuer::from_ca_cert_pem(certificate, key).map_err(|cause| PkiError::malformed("certificate", cause))?;
        Ok(Authority { issuer, certificate_pem: certificate.into() })
    }

    pub fn certificate_pem(&self) -> String {
        self.certificate_pem.clone()
    }

    pub fn key_pem(&self) -> String {
        self.issuer.key().serialize_pem()
    }

    /// For nodes and their drainers. `hosts` are the DNS names and IP addresses by which SDKs reach the gateway.
    pub fn issue_node(&self, hosts: &[String], now: SystemTime, lifetime: Duration) -> Result<Credentials, PkiError> {
        let mut params = parameters("Orrery node", now, lifetime);
        params.subject_alt_names = CertificateParams::new([&[NODE_NAME.into()], hosts].concat())?.subject_alt_names;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        self.issue(params)
    }

    /// For a client of the admin API. It cannot stand in for a server.
    pub fn issue_admin(&self, now: SystemTime, lifetime: Duration) -> Result<Credentials, PkiError> {
        let mut params = parameters("Orrery admin", now, lifetime);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        self.issue(params)
    }

    fn issue(&self, mut params: CertificateParams) -> Result<Credentials, PkiError> {
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?.pem();
        Ok(Credentials { ca: self.certificate_pem(), certificate, key: key.serialize_pem() })
    }
}

fn parameters(common_name: &str, now: SystemTime, lifetime: Duration) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = (now - BACKDATING.min(lifetime / 10)).into();
    params.not_after = (now + lifetime).into();
    params.use_authority_key_identifier_extension = true;
    params
}

/// What one side of a mutual TLS connection needs, as PEM.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    /// The authorities to trust: two while one replaces the other.
    pub ca: String,
    pub certificate: String,
    pub key: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

impl Credentials {
    /// From a folder laid out as a Kubernetes TLS Secret is.
    pub fn read(folder: &Path) -> Result<Credentials, PkiError> {
        let read = |name| {
            let path = folder.join(name);
            fs::read_to_string(&path).map_err(|cause| PkiError::File { path, cause })
        };
        Ok(Credentials { ca: read(CA_FILE)?, certificate: read(CERTIFICATE_FILE)?, key: read(KEY_FILE)? })
    }

    pub fn write(&self, folder: &Path) -> Result<(), PkiError> {
        fs::create_dir_all(folder).map_err(|cause| PkiError::File { path: folder.into(), cause })?;
        let write = |name, text: &str, mode| {
            let path = folder.join(name);
            files::replace(&path, text.as_bytes(), mode).map_err(|cause| PkiError::File { path, cause })
        };
        write(CA_FILE, &self.ca, files::PUBLIC)?;
        write(KEY_FILE, &self.key, files::PRIVATE)?;
        write(CERTIFICATE_FILE, &self.certificate, files::PUBLIC)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertificateInfo {
    pub not_before: SystemTime,
    pub not_after: SystemTime,
    /// Its DNS names and IP addresses.
    pub hosts: Vec<String>,
    public_key: Vec<u8>,
}

impl CertificateInfo {
    /// When two thirds of its life have passed.
    pub fn renew_at(&self) -> SystemTime {
        self.not_before + self.not_after.duration_since(self.not_before).unwrap_or_default() * 2 / 3
    }

    pub fn needs_renewal(&self, now: SystemTime) -> bool {
        now >= self.renew_at()
    }

    /// Whether it lists each of `hosts`. A wildcard covers only itself.
    pub fn covers(&self, hosts: &[String]) -> bool {
        hosts.iter().all(|host| {
            let host = host.parse::<IpAddr>().map_or_else(|_| host.clone(), |address| address.to_string());
            self.hosts.iter().any(|listed| listed.eq_ignore_ascii_case(&host))
        })
    }
}

/// Describes the first certificate in `pem`.
pub fn inspect(pem: &str) -> Result<CertificateInfo, PkiError> {
    let (_, block) = parse_x509_pem(pem.as_bytes()).map_err(|cause| PkiError::malformed("certificate", cause))?;
    let certificate = block.parse_x509().map_err(|cause| PkiError::malformed("certificate", cause))?;
    let names = certificate.subject_alternative_name().map_err(|cause| PkiError::malformed("certificate", cause))?;
    Ok(CertificateInfo {
        not_before: certificate.validity().not_before.to_datetime().into(),
        not_after: certificate.validity().not_after.to_datetime().into(),
        hosts: names.iter().flat_map(|names| &names.value.general_names).filter_map(host).collect(),
        public_key: certificate.public_key().subject_public_key.data.to_vec(),
    })
}

fn host(name: &GeneralName<'_>) -> Option<String> {
    match *name {
        GeneralName::DNSName(name) => Some(name.into()),
        GeneralName::IPAddress(&[a, b, c, d]) => Some(Ipv4Addr::new(a, b, c, d).to_string()),
        GeneralName::IPAddress(octets) => Some(Ipv6Addr::from(<[u8; 16]>::try_from(octets).ok()?).to_string()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    fn hosts(names: &[&str]) -> Vec<String> {
        names.iter().map(|name| name.to_string()).collect()
    }

    #[test]
    fn a_certificate_tells_its_hosts_and_when_to_renew_it() {
        let now = SystemTime::now();
        let wanted = hosts(&["shop.default.svc", "*.shop.default.svc", "127.0.0.1", "0:0::1"]);
        let node = Authority::generate("shop", now).unwrap().issue_node(&wanted, now, DAY * 90).unwrap();
        let info = inspect(&node.certificate).unwrap();

        assert!(info.covers(&wanted) && info.covers(&hosts(&[NODE_NAME])));
        assert!(!info.covers(&hosts(&["bank.default.svc"])));
        assert!(!info.needs_renewal(now + DAY * 59));
        assert!(info.needs_renewal(now + DAY * 61));
    }

    #[test]
    fn an_authority_refuses_the_key_of_another() {
        let [one, other] = ["a", "b"].map(|account| Authority::generate(account, SystemTime::now()).unwrap());
        let error = Authority::from_pem(&one.certificate_pem(), &other.key_pem()).err().unwrap();
        assert!(error.to_string().contains("does not belong"), "{error}");
        assert!(inspect("not a certificate").is_err());
    }

    /// `-x509_strict` is the flag that Python 3.13 turns on by default.
    #[test]
    fn openssl_strictly_verifies_what_a_reloaded_authority_issues() {
        let now = SystemTime::now();
        let original = Authority::generate("shop", now).unwrap();
        let reloaded = Authority::from_pem(&original.certificate_pem(), &original.key_pem()).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let node = reloaded.issue_node(&hosts(&["localhost"]), now, LEAF_LIFETIME).unwrap();
        node.write(folder.path()).unwrap();
        assert_eq!(Credentials::read(folder.path()).unwrap(), node);

        let verified = Command::new("openssl")
            .args(["verify", "-x509_strict", "-purpose", "sslserver", "-verify_hostname", "localhost"])
            .args(["-CAfile", CA_FILE, CERTIFICATE_FILE])
            .current_dir(folder.path())
            .output()
            .expect("openssl is installed");
        assert!(verified.status.success(), "{verified:?}");
    }
}
