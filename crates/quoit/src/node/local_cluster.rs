//! A cluster to break: nodes in this process that talk over TCP on loopback.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use crate::net::Partition;
use crate::{Builder, Client, Error, ErrorKind, Node, Result, internal, lock};

/// Nodes in one process, numbered from 1. Dropping it stops them all.
pub struct LocalCluster {
    template: Builder,
    /// 0 picks free ports.
    first_port: u16,
    /// `None` keeps the data in memory.
    data: Option<PathBuf>,
    partition: Arc<Partition>,
    /// The last node started under each number, running or not.
    nodes: Mutex<Vec<Arc<Node>>>,
    /// One control is carried out at a time.
    turn: tokio::sync::Mutex<()>,
}

/// Something to do to a [`LocalCluster`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Control {
    /// Nothing.
    List,
    /// Cuts each group of nodes off from all others, in place of any earlier cut. No group at all
    /// stands for the last nodes, one short of a majority. Clients still reach every node.
    Partition(Vec<Vec<usize>>),
    /// Ends the partition.
    Heal,
    /// Stops a node with no hand-over.
    Kill(usize),
    /// Kills a node if it runs, and starts it at its address with its data, if it has any.
    Restart(usize),
    /// Starts one more node.
    Add,
}

/// One node of a [`LocalCluster`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocalNode {
    /// What controls call it.
    pub number: usize,
    /// Its id, which changes at a restart in memory.
    pub id: String,
    /// Its address.
    pub address: String,
    /// Why it does not run, if it does not.
    pub stopped: Option<String>,
    /// Only nodes on the same side reach each other. With no partition all are on side 0.
    pub side: usize,
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

fn is_running(node: &Node) -> bool {
    node.host.life.end().is_none()
}

impl LocalCluster {
    /// The most nodes.
    pub const MOST_NODES: usize = 64;

    /// A cluster with no nodes yet. Each will have the settings of `template`, the next port from
    /// `first_port` on, and a numbered folder in `data`.
    pub fn new(mut template: Builder, first_port: u16, data: Option<PathBuf>) -> Self {
        let partition = Arc::<Partition>::default();
        template.partition = Some(partition.clone());
        Self { template, first_port, data, partition, nodes: Mutex::default(), turn: ().into() }
    }

    /// Starts `count` nodes, and any more that have a folder, and waits until the cluster is whole.
    pub async fn start(&self, count: usize) -> Result<()> {
        let _turn = self.turn.lock().await;
        let has_folder = |number: usize| self.folder(number).is_some_and(|folder| folder.exists());
        for number in (1..).take_while(|&number| number <= count || has_folder(number)) {
            self.launch(number).await?;
        }
        let started = lock(&self.nodes).len();
        super::settled(&self.node(1)?.client(), started).await
    }

    /// Carries out `control`, and lists the nodes as they are then.
    pub async fn control(&self, control: Control) -> Result<Vec<LocalNode>> {
        let _turn = self.turn.lock().await;
        let count = lock(&self.nodes).len();
        match control {
            Control::List => {}
            Control::Partition(groups) if groups.is_empty() => {
                self.cut(&[(count.div_ceil(2) + 1..=count).collect()])?;
            }
            Control::Partition(groups) => self.cut(&groups)?,
            Control::Heal => self.partition.set(BTreeMap::new()),
            Control::Kill(number) => internal::kill(&*self.node(number)?).await,
            Control::Restart(number) => {
                self.node(number)?;
                self.launch(number).await?;
            }
            Control::Add => self.launch(count + 1).await?,
        }
        Ok(self.list())
    }

    /// Every node, running or not.
    pub fn list(&self) -> Vec<LocalNode> {
        let describe = |(number, node): (usize, &Arc<Node>)| LocalNode {
            number,
            id: node.id(),
            address: node.address().to_owned(),
            stopped: node.host.life.end().map(ToString::to_string),
            side: self.side(node),
        };
        (1..).zip(&*lock(&self.nodes)).map(describe).collect()
    }

    /// A client of a node as it runs now. After a restart, take a new one.
    pub fn client(&self, number: usize) -> Result<Client> {
        Ok(self.node(number)?.client())
    }

    /// Kills every node, and waits until the ports and the folders are free.
    pub async fn stop(&self) {
        let nodes = lock(&self.nodes).clone();
        for node in &nodes {
            internal::kill(node).await;
        }
    }

    fn node(&self, number: usize) -> Result<Arc<Node>> {
        let nodes = lock(&self.nodes);
        let node = number.checked_sub(1).and_then(|index| nodes.get(index)).cloned();
        node.ok_or_else(|| {
            invalid(format!("there is no node {number}; they are 1 to {}", nodes.len()))
        })
    }

    fn folder(&self, number: usize) -> Option<PathBuf> {
        self.data.as_ref().map(|data| data.join(number.to_string()))
    }

    fn side(&self, node: &Node) -> usize {
        self.partition.side(&node.host.contact.address)
    }

    fn cut(&self, groups: &[Vec<usize>]) -> Result<()> {
        let mut sides = BTreeMap::new();
        for (side, group) in (1..).zip(groups) {
            for &number in group {
                let address = self.node(number)?.host.contact.address.clone();
                if sides.insert(address, side).is_some_and(|other| other != side) {
                    return Err(invalid(format!("node {number} cannot be on two sides")));
                }
            }
        }
        if sides.is_empty() || groups.len() == 1 && sides.len() == lock(&self.nodes).len() {
            return Err(invalid("that leaves all nodes on one side".into()));
        }
        self.partition.set(sides);
        Ok(())
    }

    /// Starts node `number`, in place of the last one under that number.
    async fn launch(&self, number: usize) -> Result<()> {
        let former = self.node(number).ok();
        let address = match &former {
            Some(former) => former.address().to_owned(),
            None => self.new_address(number)?,
        };
        let (nodes, side) =
            (lock(&self.nodes).clone(), former.as_ref().map_or(0, |it| self.side(it)));
        let others = nodes.iter().filter(|it| is_running(it) && it.address() != address);
        let mut seeds: Vec<_> = others.collect();
        seeds.sort_by_key(|seed| self.side(seed) != side);
        let has_data = former.is_some() && self.data.is_some();
        if seeds.is_empty() && !nodes.is_empty() && !has_data {
            return Err(invalid("a node without data needs a running node to join".into()));
        }
        if let Some(former) = former {
            internal::kill(&former).await;
        }
        let builder =
            self.template.clone().listen(address).join(seeds.iter().map(|it| it.address()));
        let builder = self.folder(number).into_iter().fold(builder.in_memory(), Builder::data_dir);
        let node = Arc::new(builder.start().await?);
        let mut nodes = lock(&self.nodes);
        match nodes.get_mut(number - 1) {
            Some(place) => *place = node,
            None => nodes.push(node),
        }
        Ok(())
    }

    fn new_address(&self, number: usize) -> Result<String> {
        if number > Self::MOST_NODES {
            return Err(invalid(format!("a local cluster has {} nodes at most", Self::MOST_NODES)));
        }
        let port = match self.first_port {
            0 => Some(0),
            first => first.checked_add(number as u16 - 1),
        };
        let past_the_end =
            || Error::new(ErrorKind::Config, "the nodes' ports would run past 65535");
        Ok(format!("127.0.0.1:{}", port.ok_or_else(past_the_end)?))
    }
}
