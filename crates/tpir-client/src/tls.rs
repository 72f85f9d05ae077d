//! Whose certificates are believed.

use std::sync::{Arc, LazyLock};

use rustls::{
    ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier,
    pki_types::{CertificateDer, pem::PemObject as _},
};
use rustls_platform_verifier::BuilderVerifierExt as _;

use crate::{Error, Result};

/// Reads the certificates of private authorities.
pub(crate) fn authorities(pem: &[u8]) -> Result<RootCertStore> {
    let invalid = || Error::usage("a CA must be one or more certificates in PEM form");
    let mut store = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem) {
        let certificate = certificate.map_err(|_| invalid())?;
        store.add(certificate).map_err(|_| invalid())?;
    }
    if store.is_empty() {
        return Err(invalid());
    }
    Ok(store)
}

/// Believes `authorities` and nobody else.
pub(crate) fn trusting(authorities: Arc<RootCertStore>) -> ClientConfig {
    builder()
        .with_root_certificates(authorities)
        .with_no_client_auth()
}

/// Believes the system's authorities, if it has any. They take milliseconds to load, so this
/// happens once, and only when a server needs them.
pub(crate) fn trusting_system() -> Option<ClientConfig> {
    static CONFIG: LazyLock<Option<ClientConfig>> = LazyLock::new(|| {
        let builder = builder().with_platform_verifier().ok()?;
        Some(builder.with_no_client_auth())
    });
    CONFIG.clone()
}

/// Names the provider here, because the process-wide default belongs to the program.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, as SECURITY.md says"
)]
fn builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions of TLS")
}
