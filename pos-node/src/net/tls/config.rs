//! What the TLS handshake offers and accepts: TLS 1.3, a fast cipher, and a validator's key in place of a certificate.
//!
//! Each side presents its Ed25519 key bare, as RFC 7250 allows, and signs the handshake with it. Any sound key passes,
//! since it is the gate that decides who may stay. No session is resumed, so every connection proves its key afresh.

use std::sync::Arc;

use certify::{SecretKey, ValidatorId};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring::{self, cipher_suite, kx_group};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::{
    CertificateError, ClientConfig, ClientConnection, Connection, DigitallySignedStruct,
    DistinguishedName, Error, PeerIncompatible, ServerConfig, ServerConnection, SignatureScheme,
    sign::CertifiedKey, version::TLS13,
};
use zeroize::Zeroizing;

/// What comes before the 32 bytes of an Ed25519 key in its DER encoding, from RFC 8410.
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SECRET_KEY_PREFIX: &[u8] =
    b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// The cipher that a processor runs faster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cipher {
    AesGcm,
    ChaCha20,
}

impl Cipher {
    pub fn of_this_processor() -> Self {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        if is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq") {
            return Self::AesGcm;
        }
        #[cfg(target_arch = "aarch64")]
        if std::arch::is_aarch64_feature_detected!("aes") {
            return Self::AesGcm;
        }
        Self::ChaCha20
    }
}

/// One node's settings, for the connections that it dials and those that it accepts.
#[derive(Clone)]
pub(crate) struct Config {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

impl Config {
    /// A connection uses AES-GCM if both sides prefer it, and ChaCha20 otherwise.
    pub fn new(key: &SecretKey, preferred: Cipher) -> Result<Self, Error> {
        Self::claiming(ValidatorId::of(&key.public()), key, preferred)
    }

    pub(super) fn claiming(
        id: ValidatorId,
        key: &SecretKey,
        preferred: Cipher,
    ) -> Result<Self, Error> {
        let aes = cipher_suite::TLS13_AES_128_GCM_SHA256;
        let chacha = cipher_suite::TLS13_CHACHA20_POLY1305_SHA256;
        let cipher_suites = match preferred {
            Cipher::AesGcm => vec![aes, chacha],
            Cipher::ChaCha20 => vec![chacha],
        };
        let kx_groups = vec![kx_group::X25519];
        // rustls deprecates `ring` because it has no post-quantum key exchange. Noise has none either, and nor have the
        // signatures that the chain rests on.
        #[allow(deprecated)]
        let defaults = ring::default_provider();
        let provider = Arc::new(CryptoProvider { cipher_suites, kx_groups, ..defaults });
        let verifier = Arc::new(AnyValidator(provider.signature_verification_algorithms));

        let secret = Zeroizing::new([SECRET_KEY_PREFIX, key.seed()].concat());
        let signer = ring::sign::any_eddsa_type(&secret.as_slice().into())?;
        let public = [PUBLIC_KEY_PREFIX, &id.0].concat();
        let identity = Arc::new(CertifiedKey::new(vec![public.into()], signer));

        let as_client = AlwaysResolvesClientRawPublicKeys::new(identity.clone());
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(as_client));
        client.resumption = Resumption::disabled();

        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity)));
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        Ok(Self { client: Arc::new(client), server: Arc::new(server) })
    }

    pub fn dialer(&self) -> Result<Connection, Error> {
        // rustls demands a name. It does not send one that is an IP address.
        let name = ServerName::from(std::net::Ipv4Addr::UNSPECIFIED);
        ClientConnection::new(self.client.clone(), name).map(Connection::from)
    }

    pub fn listener(&self) -> Result<Connection, Error> {
        ServerConnection::new(self.server.clone()).map(Connection::from)
    }
}

/// The id whose key a peer has presented. It fails unless that is a sound Ed25519 key.
pub(super) fn validator_id(presented: &CertificateDer<'_>) -> Result<ValidatorId, Error> {
    let bytes = presented.strip_prefix(PUBLIC_KEY_PREFIX).and_then(|key| key.try_into().ok());
    let id = bytes.map(ValidatorId).filter(|id| id.key().is_ok());
    id.ok_or(CertificateError::BadEncoding.into())
}

/// Accepts any peer that holds the key that it presents.
#[derive(Debug)]
struct AnyValidator(WebPkiSupportedAlgorithms);

impl AnyValidator {
    fn verify(
        &self,
        message: &[u8],
        key: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = key.as_ref().into();
        rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.0)
    }
}

impl ServerCertVerifier for AnyValidator {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        validator_id(key).map(|_| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify(message, key, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

impl ClientCertVerifier for AnyValidator {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        validator_id(key).map(|_| ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify(message, key, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}
