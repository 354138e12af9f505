//! The command `keygen`, which makes one node's keys and config on the machine that will run it.

use std::{net::SocketAddr, path::PathBuf};

use clap::Args;
use serde_json::json;

use super::error::CommandError;
use super::print;
use crate::config::{Config, Contact};
use crate::{files, home::Home};

#[derive(Args)]
pub(super) struct Keygen {
    /// The node's folder
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// Where other nodes connect
    #[arg(long, value_name = "IP:PORT", default_value = "0.0.0.0:7400")]
    listen: SocketAddr,
    /// Where the HTTP API is served
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7401")]
    api: SocketAddr,
    /// A node to find the others through; may be repeated
    #[arg(long, value_name = "ID@HOST:PORT")]
    bootstrap: Vec<Contact>,
    /// Print one JSON object, with the id and the card
    #[arg(long)]
    json: bool,
}

impl Keygen {
    pub fn run(&self) -> Result<(), CommandError> {
        let home = Home(self.home.clone());
        let card = home.create_keys()?;
        files::create(
            &home.config_path(),
            Config::template(self.listen, self.api, &self.bootstrap).as_bytes(),
            files::PUBLIC,
        )?;
        print(match self.json {
            true => json!({ "id": card.id, "card": card.to_string() }).to_string(),
            false => format!(
                "id    {}\ncard  {card}\n\nBoth are public. Put the chain's genesis at {}.",
                card.id,
                home.genesis_path().display()
            ),
        });
        Ok(())
    }
}
