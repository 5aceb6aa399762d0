//! The gRPC API, `meshgate.v1.Admin`, through which commands and programs use a running node.

mod settings;

pub use settings::{Settings, TcpSettings, TlsFiles, Token, TokenError};
