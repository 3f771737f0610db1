//! `quoit cluster`: several nodes in this process, talking over TCP on loopback.

mod control;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use quoit::Node;
use quoit::internal::{LocalCluster, LocalNode};
use tokio::net::TcpListener;

use self::control::Order;
use crate::exit::{Exit, Outcome};
use crate::signals::Signals;
use crate::{output, units};

const FIRST_PORT: u16 = 7400;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub(crate) struct Cluster {
    #[command(subcommand)]
    order: Option<Order>,

    /// How many nodes to run
    #[arg(long, default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=LocalCluster::MOST_NODES as i64))]
    nodes: u16,

    /// How many nodes keep each key
    #[arg(long, default_value_t = 3, value_parser = units::replicas())]
    replicas: u8,

    /// The first node's port. The others follow it, and the one before takes the commands above;
    /// 0 picks free ports
    #[arg(long, default_value_t = FIRST_PORT)]
    port: u16,

    /// Keep the data in this folder [default: a temporary one, removed at the end]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,

    /// Keep the data in memory only
    #[arg(long, conflicts_with = "data")]
    memory: bool,

    /// The size at which a range splits; small, so that a little data makes several
    #[arg(long, value_name = "N", default_value = "1MiB", value_parser = units::bytes)]
    range_max_bytes: u64,

    /// How long a node may be silent before its replicas are rebuilt
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = units::duration)]
    repair_after: Duration,
}

impl Cluster {
    pub(crate) async fn run(self) -> Outcome {
        if let Some(order) = self.order {
            return order.run().await;
        }
        let mut signals = Signals::listen()?;
        let controls = control::bind(self.port.saturating_sub(1)).await?;
        let is_temporary = self.data.is_none() && !self.memory;
        let scratch = is_temporary.then(crate::scratch_folder).transpose()?;
        let data = self.data.clone().or(scratch.as_ref().map(|folder| folder.path().to_owned()));
        let node = Node::builder().replicas(self.replicas);
        let node = node.range_max_bytes(self.range_max_bytes).repair_after(self.repair_after);
        let cluster = Arc::new(LocalCluster::new(node, self.port, data));
        let outcome = tokio::select! {
            outcome = self.serve(&cluster, controls) => outcome,
            () = signals.next() => Ok(()),
        };
        cluster.stop().await;
        outcome
    }

    /// Returns only on an error.
    async fn serve(&self, cluster: &Arc<LocalCluster>, controls: TcpListener) -> Outcome {
        cluster.start(self.nodes.into()).await?;
        let nodes = cluster.list();
        let (mut node, mut control) = (String::new(), String::new());
        if self.port != FIRST_PORT {
            node = format!(" --node {}", nodes[0].address);
            control = format!(" --control {}", controls.local_addr()?.port());
        }
        let greeting = format!(
            "{}\n\nThe cluster is ready; Ctrl-C stops it. In another terminal, try:\n\n  \
             quoit put greeting hello{node}\n  quoit status{node}\n  \
             quoit cluster partition{control}\n  quoit cluster heal{control}",
            table(&nodes),
        );
        match output::line(greeting) {
            // Whoever waited for these lines still wants the cluster.
            Ok(()) | Err(Exit::OutputClosed) => control::serve(controls, cluster.clone()).await,
            Err(other) => Err(other),
        }
    }
}

fn table(nodes: &[LocalNode]) -> String {
    let is_cut = nodes.iter().any(|node| node.side != 0);
    let row = |node: &LocalNode| {
        let mut state =
            node.stopped.as_ref().map_or("running".into(), |why| format!("stopped: {why}"));
        if is_cut {
            state += &format!(", on side {}", node.side);
        }
        [node.number.to_string(), node.address.clone(), node.id.clone(), state]
    };
    output::table(["NODE", "ADDRESS", "ID", "STATE"], nodes.iter().map(row))
}
