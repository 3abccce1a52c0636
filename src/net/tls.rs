//! TLS 1.3 with raw Ed25519 keys on both sides (RFC 7250).
//!
//! The client pins the server's key here. The server's handshake accepts any key that the client
//! proves it holds. The server checks that key before it reads any data, so that it can tell an
//! unknown client why it is refused.

use std::sync::Arc;

use quinn::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::{Identity, PeerId};
use crate::protocol::Revision;

/// The DER that comes before the 32 bytes of a public and of a private key (RFC 8410).
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
pub const WRONG_KEY: &str = "another key than the one that is pinned";

fn provider() -> Arc<CryptoProvider> {
    // This provider is deprecated because it lacks post-quantum key exchange, which would add 2,400
    // bytes to every connection.
    #[allow(deprecated)]
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certified(identity: &Identity) -> Result<Arc<CertifiedKey>, Error> {
    let private = PrivatePkcs8KeyDer::from([PRIVATE_PREFIX, &identity.0].concat());
    let public = CertificateDer::from([PUBLIC_PREFIX, &identity.id().0].concat());
    Ok(Arc::new(CertifiedKey::new(
        vec![public],
        rustls::crypto::ring::sign::any_eddsa_type(&private)?,
    )))
}

fn id_in(key: &CertificateDer) -> Option<PeerId> {
    key.strip_prefix(PUBLIC_PREFIX)?.try_into().ok().map(PeerId)
}

pub fn peer_of(connection: &quinn::Connection) -> Option<PeerId> {
    id_in(connection.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?.first()?)
}

/// Each end lists its revisions as ALPN names, and the server picks the latest that both have.
fn alpn_name(revision: Revision) -> Vec<u8> {
    match revision {
        Revision::FIRST => b"edsync".into(),
        later => format!("edsync/{}", later.number()).into(),
    }
}

pub fn revision_of(connection: &quinn::Connection) -> Revision {
    let handshake = connection.handshake_data().and_then(|data| data.downcast().ok());
    let chosen = handshake.and_then(|data: Box<HandshakeData>| data.protocol);
    Revision::all().find(|&known| Some(alpn_name(known)) == chosen).unwrap_or(Revision::FIRST)
}

pub fn client(identity: &Identity, server: PeerId) -> Result<QuicClientConfig, Error> {
    let mut config = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(RawKeys(Some(server))))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(certified(
            identity,
        )?)));
    config.alpn_protocols = Revision::all().map(alpn_name).collect();
    config.resumption = Resumption::disabled();
    config.enable_sni = false;
    config.try_into().map_err(|_| Error::General("no cipher suite for QUIC".into()))
}

pub fn server(identity: &Identity) -> Result<QuicServerConfig, Error> {
    let mut config = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(Arc::new(RawKeys(None)))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(certified(identity)?)));
    config.alpn_protocols = Revision::all().map(alpn_name).collect();
    // A resumed session would skip the proof of the key, and tickets cost bytes.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    config.try_into().map_err(|_| Error::General("no cipher suite for QUIC".into()))
}

/// A verifier that accepts only the pinned key, or any key if none is pinned.
#[derive(Debug)]
struct RawKeys(Option<PeerId>);

impl RawKeys {
    fn check(&self, key: &CertificateDer) -> Result<(), Error> {
        let accepted = id_in(key).is_some_and(|id| self.0.is_none_or(|pinned| pinned == id));
        if accepted { Ok(()) } else { Err(Error::General(WRONG_KEY.into())) }
    }
}

/// What the two verifier traits have in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("TLS 1.2 is not spoken".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key[..].into(), signature, &algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for RawKeys {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for RawKeys {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}
