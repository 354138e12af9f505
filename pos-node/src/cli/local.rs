//! Making the folders of a chain on this machine.

use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, value_parser};
use serde_json::json;
use stake::Stake;

use super::{genesis::ChainFlags, print};
use crate::config::{Config, Contact};
use crate::{Application, Node, error::Error, files, home::Home};

/// What each node of `init` has as its balance, and each of its validators as its bond.
const ALLOWANCE: Stake = Stake(1_000_000);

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
    /// Makes the nodes' folders, all or none.
    pub fn create<S: Application>(&self, node: &Node<S>) -> Result<Vec<Home>, Error> {
        if self.dir.is_file()
            || self.dir.read_dir().is_ok_and(|mut entries| entries.next().is_some())
        {
            return Err(Error::file(&self.dir, "is not empty; remove it, or give another --dir"));
        }
        let dir = std::path::absolute(&self.dir).map_err(|cause| Error::file(&self.dir, cause))?;
        let homes: Vec<_> =
            (0..self.validators + self.followers).map(|number| home_in(&dir, number)).collect();
        let mut made = Vec::new();
        let mut make = || {
            std::fs::create_dir_all(&dir).map_err(|cause| Error::file(&dir, cause))?;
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

    fn fill<S: Application>(&self, node: &Node<S>, homes: &[Home]) -> Result<(), Error> {
        let cards = homes.iter().map(Home::create_keys).collect::<Result<Vec<_>, _>>()?;
        let validators: Vec<_> =
            cards.iter().take(self.validators.into()).map(|card| (*card, ALLOWANCE)).collect();
        let balances: Vec<_> = cards.iter().map(|card| (card.id, ALLOWANCE)).collect();
        let (genesis, _) =
            self.chain.genesis(node, Duration::from_millis(100), &validators, &balances)?;
        // The ports are held together, so that they differ.
        let bind = |_| {
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
                .and_then(|held| Ok((held.local_addr()?, held)))
        };
        let ports =
            (0..2 * homes.len()).map(bind).collect::<Result<Vec<_>, _>>().map_err(Error::System)?;
        let contact = |number: usize| Contact {
            id: cards[number].id,
            address: ports[2 * number].0.to_string(),
        };
        for (number, home) in homes.iter().enumerate() {
            let bootstrap: Vec<_> = (0..validators.len())
                .filter(|other| *other != number)
                .take(3)
                .map(contact)
                .collect();
            let config = Config::template(ports[2 * number].0, ports[2 * number + 1].0, &bootstrap);
            files::create(&home.config_path(), config.as_bytes(), files::PUBLIC)?;
            files::create(&home.genesis_path(), &genesis, files::PUBLIC)?;
        }
        Ok(())
    }
}

fn home_in(dir: &Path, number: u16) -> Home {
    Home(dir.join(format!("node{number}")))
}

/// The nodes that `init` has made in this folder.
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
    pub fn run<S: Application>(&self, node: &Node<S>) -> Result<(), Error> {
        let mut listed = Vec::new();
        for home in self.local.create(node)? {
            let (config, id) = (home.config()?, home.id()?);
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
