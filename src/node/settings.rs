//! Everything that a node needs in order to run.

use std::collections::BTreeSet;
use std::path::PathBuf;

use ipnet::IpNet;

use crate::transport::LinkSettings;
use crate::wire::{Address, Name, NetworkKeys};
use crate::{neighbor, route};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub name: Name,
    pub keys: NetworkKeys,
    /// Nodes that are neither neighbours, destinations nor correspondents.
    pub deny: BTreeSet<Address>,
    pub state_dir: PathBuf,
    pub role: route::Role,
    pub routing: route::Settings,
    pub quality: neighbor::Settings,
    pub links: Vec<LinkSettings>,
    /// Whether the node advertises itself as an exit.
    pub exit: bool,
    /// IP networks that the node offers to reach through its tunnel. At most 32.
    pub prefixes: Vec<IpNet>,
}
