//! A QUIC connection to a daemon on loopback, over which a test says what it likes.

use std::sync::Arc;

use quinn::crypto::rustls::QuicClientConfig;
use quinn::{Connection, ConnectionError, Endpoint, RecvStream, SendStream};
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, Error, SignatureScheme};
use tokio::runtime::Runtime;

use crate::support::PATIENCE;

/// That of `sensor` in the test vectors.
pub const SEED: [u8; 32] = [0x11; 32];

pub struct Caller {
    control: (SendStream, RecvStream),
    connection: Connection,
    runtime: Runtime,
}

/// The test has started the daemon itself.
#[derive(Debug)]
struct Trusting;

impl Caller {
    /// `None` if the daemon refuses the TLS handshake.
    pub fn dial(port: u16, alpn: &str) -> Option<Self> {
        let runtime = Runtime::new().unwrap();
        let (control, connection) = finish(&runtime, async {
            let endpoint = Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
            let connecting =
                endpoint.connect_with(tls(alpn), ([127, 0, 0, 1], port).into(), "node");
            let connection = connecting.unwrap().await.ok()?;
            Some((connection.open_bi().await.unwrap(), connection))
        })?;
        Some(Self { control, connection, runtime })
    }

    pub fn exported(&self) -> [u8; 32] {
        let mut bytes = [0; 32];
        self.connection
            .export_keying_material(&mut bytes, b"EXPORTER-meshgate-hello", b"")
            .unwrap();
        bytes
    }

    /// A packet goes on a stream of its own, and anything else on the control stream.
    pub fn send(&mut self, message: &[u8]) {
        finish(&self.runtime, async {
            if message[0] >= 0x80 {
                return self.connection.open_uni().await.unwrap().write_all(message).await.unwrap();
            }
            let framed = [&(message.len() as u16).to_be_bytes(), message].concat();
            self.control.0.write_all(&framed).await.unwrap();
        });
    }

    pub fn send_datagram(&self, message: &[u8]) {
        self.connection.send_datagram(message.to_vec().into()).unwrap();
    }

    /// Of the next `mesh` packet, whose destination is given in full.
    pub fn next_envelope(&self) -> Vec<u8> {
        finish(&self.runtime, async {
            loop {
                let datagram = self.connection.read_datagram().await.unwrap();
                if datagram[0] == 0x81 {
                    return datagram[19..].to_vec();
                }
            }
        })
    }

    pub fn close_code(&self) -> u64 {
        match finish(&self.runtime, self.connection.closed()) {
            ConnectionError::ApplicationClosed(close) => close.error_code.into(),
            other => panic!("{other}"),
        }
    }
}

fn finish<T>(runtime: &Runtime, work: impl Future<Output = T>) -> T {
    runtime.block_on(async { tokio::time::timeout(PATIENCE, work).await.unwrap() })
}

fn tls(alpn: &str) -> quinn::ClientConfig {
    // The DER around an Ed25519 seed, from RFC 8410.
    let der = [hex::decode("302e020100300506032b657004220420").unwrap(), SEED.into()].concat();
    let private = rustls::crypto::ring::sign::any_eddsa_type(&der.into()).unwrap();
    let key = CertifiedKey::new(vec![private.public_key().unwrap().to_vec().into()], private);
    #[expect(deprecated, reason = "the daemon has the same provider")]
    let provider = rustls::crypto::ring::default_provider();
    let mut tls = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .unwrap()
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Trusting))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.into())));
    tls.alpn_protocols = vec![alpn.into()];
    quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()))
}

type Signed = Result<HandshakeSignatureValid, Error>;

impl ServerCertVerifier for Trusting {
    fn requires_raw_public_keys(&self) -> bool {
        true
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Signed {
        panic!("QUIC has TLS 1.3 alone")
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Signed {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }
}
