//! Breaking a local cluster from another terminal.
//!
//! The cluster listens on a loopback port of its own. A connection carries one line of JSON each
//! way. A browser cannot send such a line, since its first is always an HTTP request.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use quoit::internal::{Control, LocalCluster, LocalNode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::exit::{Exit, Outcome};
use crate::output;

const LINE_BYTES: u64 = 64 << 10;
const CONNECTIONS: usize = 16;
const ORDER_TIMEOUT: Duration = Duration::from_secs(5);

/// A restart reads a data folder, and may have to wait its turn.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

type Answer = Result<Vec<LocalNode>, String>;

#[derive(clap::Subcommand)]
pub(super) enum Order {
    /// List the nodes of a running local cluster
    List(Target),
    /// Cut nodes off from the others; clients still reach them all
    Partition {
        /// Node numbers, such as `4,5`; each group becomes a side [default: the smaller half]
        #[arg(value_name = "NODE,..", value_parser = group)]
        groups: Vec<Group>,
        #[command(flatten)]
        target: Target,
    },
    /// End the partition
    Heal(Target),
    /// Stop a node with no hand-over, as a crash would
    Kill(OneNode),
    /// Start a node again, after killing it if it runs
    Restart(OneNode),
    /// Start one more node
    Add(Target),
}

#[derive(Clone)]
pub(super) struct Group(Vec<usize>);

fn group(text: &str) -> Result<Group, &'static str> {
    let numbers: Result<_, _> = text.split(',').map(|number| number.trim().parse()).collect();
    numbers.map(Group).map_err(|_| "write node numbers with commas between them, such as 4,5")
}

#[derive(clap::Args)]
pub(super) struct OneNode {
    /// The node's number, from 1
    node: usize,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub(super) struct Target {
    /// The cluster's control port, which is the one before its first node's
    #[arg(long, value_name = "PORT", default_value_t = super::FIRST_PORT - 1)]
    control: u16,

    /// Print the nodes as JSON
    #[arg(long)]
    json: bool,
}

impl Order {
    pub(super) async fn run(self) -> Outcome {
        let (control, target) = match self {
            Self::List(target) => (Control::List, target),
            Self::Partition { groups, target } => {
                (Control::Partition(groups.into_iter().map(|group| group.0).collect()), target)
            }
            Self::Heal(target) => (Control::Heal, target),
            Self::Kill(OneNode { node, target }) => (Control::Kill(node), target),
            Self::Restart(OneNode { node, target }) => (Control::Restart(node), target),
            Self::Add(target) => (Control::Add, target),
        };
        let port = target.control;
        let answer = ask(port, &control).await.map_err(|cause| {
            Exit::failed(format!("no `quoit cluster` answers on control port {port}: {cause}"))
        })?;
        let nodes = answer.map_err(Exit::failed)?;
        if target.json { output::json_line(&nodes) } else { output::line(super::table(&nodes)) }
    }
}

async fn ask(port: u16, control: &Control) -> io::Result<Answer> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    write_line(&mut stream, control).await?;
    timeout(ANSWER_TIMEOUT, read_line(&mut stream)).await?
}

pub(super) async fn bind(port: u16) -> Outcome<TcpListener> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(|cause| {
        Exit::failed(format!(
            "cannot listen on 127.0.0.1:{port}: {cause}; --port picks other ports"
        ))
    })
}

/// Returns only on an error.
pub(super) async fn serve(listener: TcpListener, cluster: Arc<LocalCluster>) -> Outcome {
    let mut connections = JoinSet::new();
    loop {
        if connections.len() >= CONNECTIONS {
            connections.join_next().await;
        }
        match listener.accept().await {
            Ok((stream, _)) => drop(connections.spawn(obey(stream, cluster.clone()))),
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(cause) => return Err(Exit::failed(format!("the control port failed: {cause}"))),
        }
    }
}

async fn obey(mut stream: TcpStream, cluster: Arc<LocalCluster>) -> io::Result<()> {
    let answer: Answer = match timeout(ORDER_TIMEOUT, read_line(&mut stream)).await? {
        Ok(control) => cluster.control(control).await.map_err(|error| error.to_string()),
        Err(cause) => Err(format!("this is the control port of `quoit cluster`: {cause}")),
    };
    timeout(ORDER_TIMEOUT, write_line(&mut stream, &answer)).await?
}

async fn read_line<T: DeserializeOwned>(stream: &mut TcpStream) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(stream.take(LINE_BYTES)).read_until(b'\n', &mut line).await?;
    serde_json::from_slice(&line).map_err(|_| io::Error::other("another protocol is spoken"))
}

async fn write_line(stream: &mut TcpStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes()).await
}
