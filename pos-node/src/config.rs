//! Reads a node's `config.toml`, and writes the first one.
//!
//! It holds what each operator chooses alone, and [`Config::template`] explains each setting. What all
//! nodes must agree on is in the genesis.

use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroU64};
use std::{fmt, path::Path, str::FromStr};

use certify::ValidatorId;
use serde::Deserialize;

use crate::{error::Error, files, keys::parse_id};

const VERSION: u32 = 1;
const DEFAULT_GUESTS: u16 = 32;
const DEFAULT_POOL_MIB: NonZeroU16 = NonZeroU16::new(4).unwrap();

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Config {
    #[serde(rename = "version")]
    _version: u32,
    pub listen: SocketAddr,
    pub advertised_port: Option<NonZeroU16>,
    pub api: SocketAddr,
    #[serde(default)]
    pub bootstrap: Vec<Contact>,
    pub start_from: Option<Start>,
    pub retain_epochs: Option<NonZeroU64>,
    guests: Option<u16>,
    pool_mib: Option<NonZeroU16>,
}

/// Where a node with no data begins.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Start {
    Genesis,
    Snapshot,
}

/// A node and where it listens, written `ID@HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Contact {
    pub id: ValidatorId,
    pub address: String,
}

impl Config {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let text = files::read_text(path)?;
        // The version is checked first, since a later one may have keys that this one would refuse.
        let table: toml::Table = text.parse().map_err(|cause| Error::file(path, cause))?;
        let version = table.get("version").and_then(toml::Value::as_integer);
        if let Some(version) = version.filter(|version| *version != i64::from(VERSION)) {
            return Err(Error::file(path, format!("config format version {version} is unknown")));
        }
        let config: Self = toml::from_str(&text).map_err(|cause| Error::file(path, cause))?;
        if config.start_from == Some(Start::Snapshot) && config.bootstrap.is_empty() {
            return Err(Error::file(path, "start-from = \"snapshot\" needs a bootstrap node"));
        }
        if config.retain_epochs == Some(NonZeroU64::MIN) {
            return Err(Error::file(
                path,
                "retain-epochs must be at least 2, which a restart may need",
            ));
        }
        Ok(config)
    }

    pub fn max_guests(&self) -> usize {
        self.guests.unwrap_or(DEFAULT_GUESTS).into()
    }

    pub fn pool_bytes(&self) -> usize {
        usize::from(self.pool_mib.unwrap_or(DEFAULT_POOL_MIB).get()) << 20
    }

    /// Where a client on this machine reaches the API.
    pub fn api_url(&self) -> String {
        let mut address = self.api;
        if address.ip().is_unspecified() {
            address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
        }
        format!("http://{address}")
    }

    /// The text of a new file, with every other setting at its default.
    pub fn template(listen: SocketAddr, api: SocketAddr, bootstrap: &[Contact]) -> String {
        let bootstrap: String =
            bootstrap.iter().map(|contact| format!("    \"{contact}\",\n")).collect();
        format!(
            r#"# The format of this file.
version = {VERSION}

# Where other nodes connect. Use 0.0.0.0 to listen on every interface.
listen = "{listen}"

# The port that they should dial, if a router forwards another to that one.
# advertised-port = 7400

# The HTTP API. It has no authentication, so put a proxy before any address but loopback.
api = "{api}"

# Nodes to find the others through, as ID@HOST:PORT. One is enough. They are always let in.
bootstrap = [
{bootstrap}]

# Where the node begins if it has no data: "genesis" fetches the whole log, and "snapshot" starts
# at the last closed epoch. By default the first validators do the one, and all others the other.
# start-from = "snapshot"

# How many closed epochs to keep the entries of, with at least two. By default, all.
# retain-epochs = 1000

# How many connections to take from nodes that are not validators.
# guests = {DEFAULT_GUESTS}

# How much of its clients' transactions the node holds before it answers 429.
# pool-mib = {DEFAULT_POOL_MIB}
"#
        )
    }
}

impl FromStr for Contact {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let malformed = || format!("{text:?} is not ID@HOST:PORT");
        let (id, address) = text.trim().split_once('@').ok_or_else(malformed)?;
        let (host, port) = address.rsplit_once(':').ok_or_else(malformed)?;
        let host_is_plain = !host.is_empty()
            && host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:[]".contains(c));
        if !host_is_plain || port.parse::<NonZeroU16>().is_err() {
            return Err(malformed());
        }
        Ok(Self { id: parse_id(id)?, address: address.into() })
    }
}

impl TryFrom<String> for Contact {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Contact {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}@{}", self.id, self.address)
    }
}
