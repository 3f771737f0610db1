//! The cluster under test: started in this process, or reached over TCP.

use quoit::{Client, Node, internal};
use tempfile::TempDir;

use crate::exit::{Exit, Outcome};

#[derive(clap::Args)]
pub(super) struct Where {
    /// How many nodes to start in this process
    #[arg(long, value_name = "N,..", value_delimiter = ',', default_value = "4")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=64))]
    pub(super) nodes: Vec<u16>,

    /// How many of them keep each key [default: one on each node, up to 4]
    #[arg(long, value_parser = crate::units::replicas())]
    replicas: Option<u8>,

    /// Keep their data in memory, not synced to a temporary folder
    #[arg(long)]
    pub(super) memory: bool,

    /// The size at which their ranges split
    #[arg(long, value_name = "N", value_parser = crate::units::bytes)]
    range_max_bytes: Option<u64>,

    /// Drive a running cluster, and start no nodes
    #[arg(long, value_name = "ADDR,..", value_delimiter = ',')]
    #[arg(conflicts_with_all = ["nodes", "replicas", "memory", "range_max_bytes"])]
    connect: Vec<String>,

    #[command(flatten)]
    login: crate::target::Login,
}

#[derive(Default)]
pub(super) struct Cluster {
    /// One for each node.
    pub(super) clients: Vec<Client>,
    started: Vec<Node>,
    data: Option<TempDir>,
}

impl Where {
    /// Refuses a sweep before its first run, rather than half way.
    pub(super) fn check(&self) -> Outcome {
        match self.replicas.filter(|&replicas| self.nodes.iter().any(|&it| it < replicas.into())) {
            Some(count) => Err(Exit::usage(format!("{count} replicas need {count} nodes or more"))),
            None => Ok(()),
        }
    }

    pub(super) fn describe(&self) -> &'static str {
        match (self.connect.is_empty(), self.memory) {
            (false, _) => "a running cluster, over TCP",
            (true, true) => "nodes in one process, in memory",
            (true, false) => "nodes in one process, synced to disk",
        }
    }

    pub(super) async fn open(&self, nodes: u16) -> Outcome<Cluster> {
        let mut cluster = Cluster::default();
        for first in 0..self.connect.len() {
            let (before, from) = self.connect.split_at(first);
            cluster.clients.push(self.login.connect(from.iter().chain(before)).await?);
        }
        if self.connect.is_empty() {
            cluster.data = (!self.memory).then(crate::scratch_folder).transpose()?;
            let node = Node::builder().replicas(self.replicas.unwrap_or(nodes.min(4) as u8));
            let node =
                cluster.data.iter().fold(node.in_memory(), |it, data| it.data_dir(data.path()));
            let node = self.range_max_bytes.into_iter().fold(node, quoit::Builder::range_max_bytes);
            cluster.started = node.start_in_process(nodes.into()).await?;
            cluster.clients = cluster.started.iter().map(Node::client).collect();
        }
        Ok(cluster)
    }
}

impl Cluster {
    pub(super) async fn close(self) {
        for node in &self.started {
            internal::kill(node).await;
        }
    }
}
