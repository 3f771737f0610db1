//! The settings of TLS.
//!
//! A node is whoever holds a certificate for [`NODE_NAME`] from the cluster's authority. No address
//! is checked, since a node may come back at any.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::client::{WebPkiServerVerifier, verify_server_name};
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::version::TLS13;
use tokio_rustls::rustls::{
    self, AlertDescription, CertificateError, ClientConfig, ConfigBuilder, RootCertStore,
    ServerConfig,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// The name in every node's certificate. No real host can have it.
pub const NODE_NAME: &str = "node.quoit.invalid";

pub(crate) fn node_name() -> ServerName<'static> {
    NODE_NAME.try_into().expect("it is a DNS name")
}

/// Named in each config, since the embedding service may have another default.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, which the manual says")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// A certificate, those that lead from it to the authority, and its key.
pub(super) struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Identity {
    pub(super) fn load(folder: &Path, name: &str) -> crate::Result<Self> {
        let key = |text: &str| {
            let key = PrivateKeyDer::from_pem_slice(text.as_bytes());
            key.map_err(|_| "holds no unencrypted private key in PEM".to_owned())
        };
        Ok(Self {
            chain: super::read(&folder.join(format!("{name}.pem")), certificates)?,
            key: super::read(&folder.join(format!("{name}.key")), key)?,
        })
    }
}

/// At least one.
fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| "holds no certificate in PEM".into())
}

pub(super) fn authority(pem: &str) -> Result<Arc<RootCertStore>, String> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(pem)? {
        roots.add(certificate).map_err(|cause| format!("holds a damaged certificate: {cause}"))?;
    }
    Ok(Arc::new(roots))
}

fn dialling(
    authority: Arc<RootCertStore>,
) -> Result<ConfigBuilder<ClientConfig, rustls::client::WantsClientCert>, String> {
    let config = ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13]);
    Ok(config.map_err(|cause| cause.to_string())?.with_root_certificates(authority))
}

pub(super) fn for_client(authority: Arc<RootCertStore>) -> Result<TlsConnector, String> {
    Ok(Arc::new(dialling(authority)?.with_no_client_auth()).into())
}

/// Also checks that other nodes would accept `identity`, so that a mistake stops the start.
pub(super) fn for_node(
    authority: Arc<RootCertStore>,
    Identity { chain, key }: Identity,
) -> Result<(TlsAcceptor, TlsConnector), String> {
    let servers = WebPkiServerVerifier::builder_with_provider(authority.clone(), provider());
    let servers = servers.build().map_err(|cause| cause.to_string())?;
    // Clients come without a certificate.
    let clients = WebPkiClientVerifier::builder_with_provider(authority.clone(), provider());
    let clients = clients.allow_unauthenticated().build().map_err(|cause| cause.to_string())?;
    let (own, between, now) = (&chain[0], &chain[1..], UnixTime::now());
    (servers.verify_server_cert(own, between, &node_name(), &[], now))
        .and_then(|_| clients.verify_client_cert(own, between, now))
        .map_err(|cause| format!("node.pem is not a node's certificate from ca.pem: {cause}"))?;

    let misfit = |cause| format!("node.key does not fit node.pem: {cause}");
    let dialling = dialling(authority)?.with_client_auth_cert(chain.clone(), key.clone_key());
    let mut listening = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .and_then(|it| it.with_client_cert_verifier(clients).with_single_cert(chain, key))
        .map_err(misfit)?;
    // All nodes have one name, so a ticket would mostly be offered to the wrong one.
    listening.send_tls13_tickets = 0;
    Ok((Arc::new(listening).into(), Arc::new(dialling.map_err(misfit)?).into()))
}

pub(super) fn for_https(Identity { chain, key }: Identity) -> Result<TlsAcceptor, String> {
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|it| it.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|cause| format!("https.key does not fit https.pem: {cause}"))?;
    Ok(Arc::new(config).into())
}

/// Whether a dialler's `chain`, which the handshake has verified, is a node's.
pub(crate) fn is_node(chain: Option<&[CertificateDer<'_>]>) -> bool {
    let own = chain.and_then(<[_]>::first).and_then(|it| ParsedCertificate::try_from(it).ok());
    own.is_some_and(|own| verify_server_name(&own, &node_name()).is_ok())
}

/// Why the two sides do not trust each other, if that is what `failure` means.
pub(crate) fn distrust(failure: &rustls::Error) -> Option<String> {
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    Some(match failure {
        InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature) => {
            "its certificate is from another cluster's authority".into()
        }
        InvalidCertificate(cause) => format!("its certificate is not a node's: {cause}"),
        AlertReceived(AlertDescription::UnknownCA) => {
            "it has another cluster's authority, and refuses our certificate".into()
        }
        InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
            "it does not speak TLS (was it started without credentials?)".into()
        }
        _ => return None,
    })
}
