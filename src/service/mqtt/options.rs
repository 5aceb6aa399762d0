//! Which broker to connect to, and how.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rumqttc::{LastWill, MqttOptions, QoS, TlsConfiguration, Transport};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use crate::wire::{Address, Name};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub broker: Broker,
    pub login: Option<Login>,
    pub tls_files: TlsFiles,
    /// This node's name, for the status topic.
    pub node: Name,
    pub ports: Vec<u16>,
    /// What every topic begins with.
    pub prefix: String,
    /// Whether uplink topics give the sender's address instead of its name.
    pub by_address: bool,
    /// Messages to keep while the broker is away.
    pub buffer: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Broker {
    pub tls: bool,
    /// An IPv6 address is in brackets.
    pub host: String,
    pub port: u16,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Login {
    pub username: String,
    pub password: String,
}

/// They are read at each connection, so a renewed certificate needs no reload.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TlsFiles {
    /// In place of the system's authorities.
    pub authority: Option<PathBuf>,
    /// The client's certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// All that MQTT allows. A packet that is refused ends the connection, and the broker would send
/// it again on the next.
const LARGEST_PACKET: usize = 1 << 28;

impl Settings {
    pub(super) fn options(&self, node: Address, status_topic: &str) -> Result<MqttOptions> {
        // Every broker must take an id of 23 letters and digits.
        let id = format!("meshgate{}", hex::encode(&node.hash()[..7]));
        let mut options = MqttOptions::new(id, &self.broker.host, self.broker.port);
        options
            .set_keep_alive(KEEP_ALIVE)
            // The broker then keeps downlinks while this node is away.
            .set_clean_session(false)
            .set_max_packet_size(LARGEST_PACKET, LARGEST_PACKET)
            .set_last_will(LastWill::new(status_topic, "offline", QoS::AtLeastOnce, true));
        if let Some(Login { username, password }) = &self.login {
            options.set_credentials(username, password);
        }
        if self.broker.tls {
            let tls = TlsConfiguration::Rustls(Arc::new(self.tls_files.load()?));
            options.set_transport(Transport::Tls(tls));
        }
        Ok(options)
    }
}

impl TlsFiles {
    fn load(&self) -> Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.authority {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        ensure!(
            !roots.is_empty(),
            "no authority is trusted; name a PEM certificate in `tls_ca_file`"
        );
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds everywhere"
        )]
        let config =
            ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots);
        let Some((certificate, key)) = &self.identity else {
            return Ok(config.with_no_client_auth());
        };
        let key =
            PrivateKeyDer::from_pem_slice(&read(key)?).map_err(|error| unreadable(key, error))?;
        Ok(config.with_client_auth_cert(certificates(certificate)?, key)?)
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates: Result<_, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    certificates.map_err(|error| unreadable(path, error))
}

fn read(path: &Path) -> Result<Vec<u8>> {
    crate::file::read_pem(path).map_err(|error| unreadable(path, pem::Error::Io(error)))
}

fn unreadable(path: &Path, error: pem::Error) -> anyhow::Error {
    anyhow!("cannot read {} as PEM: {error}", path.display())
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}:{}", if self.tls { "mqtts" } else { "mqtt" }, self.host, self.port)
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").field("username", &self.username).finish_non_exhaustive()
    }
}
