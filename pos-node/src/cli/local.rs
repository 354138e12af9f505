//! Makes the folders of a whole chain on this machine: the command `init`, the first half of
//! `testnet`, and [`Node::init_local`].

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, value_parser};
use serde_json::json;
use stake::Stake;

use super::error::CommandError;
use super::{genesis::ChainFlags, print};
use crate::config::{Config, Contact};
use crate::node::{Application, Node};
use crate::{error::Error, files, home::Home};

/// Each node's first balance, and each validator's first bond.
const INITIAL_AMOUNT: Stake = Stake(1_000_000);

impl<S: Application> Node<S> {
    /// Makes a new chain on this machine, as `pos-node init --validators N --dir DIR` does, and returns
    /// the folder of each validator. `dir` must be empty or missing.
    ///
    /// It is for tests and trials: the nodes listen on free loopback ports, and all their secret keys
    /// are in `dir`. The chain runs the protocol that was added first.
    pub fn init_local(
        &self,
        dir: impl Into<PathBuf>,
        validators: u16,
    ) -> Result<Vec<PathBuf>, Error> {
        let local =
            Local { validators, followers: 0, dir: dir.into(), chain: ChainFlags::default() };
        match local.create(self) {
            Ok(homes) => Ok(homes.into_iter().map(|home| home.0).collect()),
            Err(CommandError::Node(error)) => Err(error),
            Err(CommandError::Flag { reason, .. }) => Err(Error::NewChain(reason)),
            Err(other) => Err(Error::NewChain(other.to_string())),
        }
    }
}

/// A chain on this machine.
#[derive(Args)]
pub(super) struct Local {
    /// How many validators, with equal stakes
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u16).range(1..=200))]
    validators: u16,
    /// How many further nodes, each with a balance that it can bond
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u16).range(..=200))]
    followers: u16,
    /// The folder to make, with one for each node in it
    #[arg(long, value_name = "DIR", default_value = "testnet")]
    pub dir: PathBuf,
    #[command(flatten)]
    chain: ChainFlags,
}

impl Local {
    /// Makes the nodes' folders. If that fails, it removes those that it has made.
    pub fn create<S: Application>(&self, node: &Node<S>) -> Result<Vec<Home>, CommandError> {
        if self.dir.is_file()
            || self.dir.read_dir().is_ok_and(|mut entries| entries.next().is_some())
        {
            let reason = "is not empty; remove it, or give another --dir";
            return Err(Error::file(&self.dir, reason).into());
        }
        let dir = std::path::absolute(&self.dir).map_err(|cause| Error::file(&self.dir, cause))?;
        let homes: Vec<_> =
            (0..self.validators + self.followers).map(|number| home_in(&dir, number)).collect();
        let mut made = Vec::new();
        let mut make = || {
            files::create_folder(&dir).map_err(|cause| Error::file(&dir, cause))?;
            for Home(folder) in &homes {
                std::fs::create_dir(folder).map_err(|cause| Error::file(folder, cause))?;
                made.push(folder);
            }
            self.fill(node, &homes)
        };
        make()
            .inspect_err(|_| made.iter().for_each(|folder| _ = std::fs::remove_dir_all(folder)))?;
        Ok(homes)
    }

    /// Writes the keys, the config and the genesis of each node.
    fn fill<S: Application>(&self, node: &Node<S>, homes: &[Home]) -> Result<(), CommandError> {
        let cards = homes.iter().map(Home::create_keys).collect::<Result<Vec<_>, _>>()?;
        let validators: Vec<_> =
            cards.iter().take(self.validators.into()).map(|card| (*card, INITIAL_AMOUNT)).collect();
        let balances: Vec<_> = cards.iter().map(|card| (card.id, INITIAL_AMOUNT)).collect();
        let (genesis, _) =
            self.chain.genesis(node, Duration::from_millis(100), &validators, &balances)?;
        // Every listener stays open until all are bound, so that the system gives no port out twice.
        let bind = |_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let bind_all = || homes.iter().map(bind).collect::<Result<Vec<_>, _>>();
        let link_listeners = bind_all().map_err(Error::System)?;
        let api_listeners = bind_all().map_err(Error::System)?;
        let listen = addresses_of(&link_listeners)?;
        let api = addresses_of(&api_listeners)?;
        let contact =
            |number: usize| Contact { id: cards[number].id, address: listen[number].to_string() };
        for (number, home) in homes.iter().enumerate() {
            let bootstrap: Vec<_> = (0..validators.len())
                .filter(|other| *other != number)
                .take(3)
                .map(contact)
                .collect();
            let config = Config::template(listen[number], api[number], &bootstrap);
            files::create(&home.config_path(), config.as_bytes(), files::PUBLIC)?;
            files::create(&home.genesis_path(), &genesis, files::PUBLIC)?;
        }
        Ok(())
    }
}

fn addresses_of(listeners: &[TcpListener]) -> Result<Vec<SocketAddr>, Error> {
    listeners.iter().map(|listener| listener.local_addr().map_err(Error::System)).collect()
}

fn home_in(dir: &Path, number: u16) -> Home {
    Home(dir.join(format!("node{number}")))
}

/// The folders of the nodes that `init` has made in `dir`.
pub(super) fn homes_in(dir: &Path) -> Vec<Home> {
    (0..)
        .map(|number| home_in(dir, number))
        .take_while(|home| home.config_path().exists())
        .collect()
}

#[derive(Args)]
pub(super) struct Init {
    #[command(flatten)]
    local: Local,
    /// Print a JSON list with the home, api, id and contact of each node
    #[arg(long)]
    json: bool,
}

impl Init {
    pub fn run<S: Application>(&self, node: &Node<S>) -> Result<(), CommandError> {
        let mut listed = Vec::new();
        for home in self.local.create(node)? {
            let config = home.config()?;
            let id = home.id()?;
            let contact = Contact { id, address: config.listen.to_string() }.to_string();
            listed.push(json!({ "home": home.0.to_string_lossy(), "api": config.api_url(), "id": id, "contact": contact }));
            if !self.json {
                print(format_args!("{}  {}", home.0.display(), config.api_url()));
            }
        }
        print(if self.json {
            json!(listed).to_string()
        } else {
            "Start each with `run --home` and its folder.".into()
        });
        Ok(())
    }
}
