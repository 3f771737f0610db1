//! The options of every command that talks to a running node.

use quoit::Client;

use crate::exit::Outcome;

#[derive(clap::Args)]
pub(crate) struct Target {
    /// The node to ask; of several, the first that answers
    #[arg(long, value_name = "ADDR,..", value_delimiter = ',')]
    #[arg(env = "QUOIT_NODE", default_value = "127.0.0.1:7400")]
    pub(crate) node: Vec<String>,

    /// Print the result as JSON
    #[arg(long)]
    pub(crate) json: bool,
}

impl Target {
    pub(crate) async fn connect(&self) -> Outcome<Client> {
        Ok(Client::connect(&self.node).await?)
    }
}
