//! Dials a daemon's QUIC link as `docs/protocol.md` describes, and then does only what it is told.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{Connection, ConnectionError, Endpoint, RecvStream, SendStream};
use ring::{digest, hmac};
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{DigitallySignedStruct, Error, SignatureScheme};
use tokio::io::AsyncReadExt;

use super::Mesh;

#[allow(dead_code)]
pub mod link {
    tonic::include_proto!("meshgate.link.v1");
}

/// An identity of its own, on a socket of its own.
pub struct Caller {
    pub address: [u8; 14],
    endpoint: Endpoint,
}

/// A caller that has proved the network key. It reads nothing more.
pub struct Member {
    pub connection: Connection,
    control: (SendStream, RecvStream),
    daemon: Vec<u8>,
}

impl Caller {
    /// From the loopback address that ends in `host`.
    pub fn new(host: u8) -> Self {
        Self::with(host, rand::random(), "meshgate/1")
    }

    pub fn with(host: u8, seed: [u8; 32], alpn: &str) -> Self {
        let prefix = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
        let pkcs8 = [&prefix[..], &seed].concat();
        let private = rustls::crypto::ring::sign::any_eddsa_type(&pkcs8.into()).unwrap();
        let public = private.public_key().unwrap().to_vec();
        let edwards = curve25519_dalek::edwards::CompressedEdwardsY(*public.last_chunk().unwrap());
        let montgomery = edwards.decompress().unwrap().to_montgomery();
        let hash = digest::digest(&digest::SHA256, montgomery.as_bytes());

        let key = Arc::new(rustls::sign::CertifiedKey::new(vec![public.into()], private));
        #[expect(deprecated, reason = "the daemon has no post-quantum key exchange either")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyKey))
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key)));
        tls.alpn_protocols = vec![alpn.into()];
        let mut transport = quinn::TransportConfig::default();
        transport.stream_receive_window(4096_u32.into()).max_idle_timeout(None);
        let mut quic = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
        quic.transport_config(Arc::new(transport));
        let mut endpoint = Endpoint::client((Ipv4Addr::new(127, 0, 0, host), 0).into()).unwrap();
        endpoint.set_default_client_config(quic);
        Self { address: *hash.as_ref().first_chunk().unwrap(), endpoint }
    }

    /// Goes as far as a stranger can: to the end of TLS.
    pub async fn connect(&self, port: u16) -> Result<Connection, ConnectionError> {
        self.endpoint.connect((Ipv4Addr::LOCALHOST, port).into(), "meshgate").unwrap().await
    }

    /// Each `link` is another neighbour to the daemon.
    pub async fn join(&self, mesh: &Mesh, port: u16, link: u32) -> Result<Member, ConnectionError> {
        let connection = self.connect(port).await?;
        let mut exported = [0; 32];
        connection.export_keying_material(&mut exported, b"EXPORTER-meshgate-hello", b"").unwrap();
        let key = hex::decode(std::fs::read(mesh.path("network.key")).unwrap()).unwrap();
        let signed = [&b"meshgate quic hello"[..], &exported, &[0]].concat();
        let proof = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), &signed);
        let hello = link::Hello {
            address: self.address.to_vec().into(),
            name: "caller".into(),
            boot_id: u64::from(link) << 32,
            proof: proof.as_ref().to_vec().into(),
        };

        let (mut writer, mut reader) = connection.open_bi().await?;
        let answer = async {
            writer.write_all(&frame(0x11, &hello)).await.ok()?;
            let mut answer = vec![0; reader.read_u16().await.ok()?.into()];
            reader.read_exact(&mut answer).await.ok()?;
            link::Hello::decode(&answer[1..]).ok()
        };
        let Some(answer) = answer.await else { return Err(connection.closed().await) };
        let daemon = answer.address.to_vec();
        if self.address[..] < daemon[..] {
            // The lower address says that it keeps the connection, here with a probe.
            connection.send_datagram(vec![0x31].into()).ok();
        }
        // The daemon's first beacon.
        connection.read_datagram().await?;
        Ok(Member { connection, control: (writer, reader), daemon })
    }
}

impl Member {
    /// Becomes a usable neighbour, and stays one until it is dropped.
    pub fn start_beacons(&self) {
        let (connection, daemon) = (self.connection.clone(), self.daemon.clone());
        tokio::spawn(async move {
            for sequence in 0_u32.. {
                let head = [1, u8::from(sequence < 32), 0xf4, 0x29];
                let beacon = [&head[..], &sequence.to_be_bytes(), b"\xfd\x6d", &daemon, &[0xff; 4]];
                let Ok(()) = connection.send_datagram(beacon.concat().into()) else { return };
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
    }

    pub async fn tell(&mut self, update: link::Update) {
        let control = link::Control { update: Some(update), requests: Vec::new() };
        self.control.0.write_all(&frame(0x21, &control)).await.unwrap();
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.connection.close(0_u32.into(), b"");
    }
}

fn frame(kind: u8, message: &impl Message) -> Vec<u8> {
    let len = u16::try_from(1 + message.encoded_len()).unwrap();
    [&len.to_be_bytes()[..], &[kind], &message.encode_to_vec()].concat()
}

/// The daemon is the test's own.
#[derive(Debug)]
struct AnyKey;

impl ServerCertVerifier for AnyKey {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}
