//! `quoit bench`: load through the same client that users have, on keys that users cannot reach.

mod load;
mod workload;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use quoit::{Client, Node, internal};
use quoit_core::Space;
use serde::Serialize;
use tokio::task::JoinSet;

use crate::exit::{Exit, Outcome};
use crate::output;
use crate::signals::Signals;
use load::{Tally, Window};
use workload::{Worker, Workload};

/// Warm-up lasts a fifth of the run, up to this.
const LONGEST_WARM_UP: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Bench {
    /// What each client does, over and over
    workload: Workload,

    /// How many nodes to start in this process
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=64))]
    nodes: u16,

    /// How many of them keep each key [default: one on each node, up to 4]
    #[arg(long, value_parser = crate::units::replicas())]
    replicas: Option<u8>,

    /// Keep their data in memory, not synced to a temporary folder
    #[arg(long)]
    memory: bool,

    /// Drive a running cluster, and start no nodes
    #[arg(long, value_name = "ADDR,..", value_delimiter = ',')]
    #[arg(conflicts_with_all = ["nodes", "replicas", "memory"])]
    connect: Vec<String>,

    /// How many clients, each with one operation in flight, spread over the nodes
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    clients: u32,

    /// How long to measure, after the warm-up
    #[arg(long, default_value = "5", value_parser = seconds)]
    seconds: Duration,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number from 0.01 to 86400")
}

#[derive(Serialize)]
struct Report {
    workload: Workload,
    clients: u32,
    seconds: f64,
    ops: u64,
    ops_per_sec: f64,
    errors: u64,
    conflicts: u64,
    p50_us: u64,
    p99_us: u64,
}

impl Bench {
    pub(crate) async fn run(self) -> Outcome {
        let mut signals = Signals::listen()?;
        let is_on_disk = self.connect.is_empty() && !self.memory;
        let scratch = is_on_disk.then(crate::scratch_folder).transpose()?;
        let (nodes, clients) = tokio::select! {
            cluster = self.cluster(scratch.as_ref()) => cluster?,
            () = signals.next() => return Err(interrupted()),
        };
        let tally = self.measure(&clients, &mut signals).await;
        for node in &nodes {
            internal::kill(node).await;
        }
        self.report(&tally?)
    }

    /// The nodes that were started, if any, and a client of each node.
    async fn cluster(&self, data: Option<&tempfile::TempDir>) -> Outcome<(Vec<Node>, Vec<Client>)> {
        if !self.connect.is_empty() {
            let mut clients = Vec::new();
            for first in 0..self.connect.len() {
                let (before, from) = self.connect.split_at(first);
                clients.push(Client::connect(from.iter().chain(before)).await?);
            }
            return Ok((Vec::new(), clients));
        }
        let replicas = self.replicas.unwrap_or(self.nodes.min(4) as u8);
        if u16::from(replicas) > self.nodes {
            return Err(Exit::usage(format!("{replicas} replicas need {replicas} nodes or more")));
        }
        let builder = Node::builder().replicas(replicas).in_memory();
        let builder = data.into_iter().fold(builder, |node, folder| node.data_dir(folder.path()));
        let nodes = builder.start_in_process(self.nodes.into()).await?;
        let clients = nodes.iter().map(Node::client).collect();
        Ok((nodes, clients))
    }

    async fn measure(&self, clients: &[Client], signals: &mut Signals) -> Outcome<Tally> {
        // Runs at the same time must not share keys.
        let run = RandomState::new().hash_one(std::process::id());
        let worker = |(number, client)| {
            let db = internal::in_space(client, Space::Bench);
            Arc::new(Worker::new(self.workload, db, format!("{run:016x}/topic/{number}")))
        };
        let workers: Vec<_> = (0..self.clients).zip(clients.iter().cycle()).map(worker).collect();
        let tally = self.load(&workers, signals).await;
        let cleaned = each(&workers, async |worker| worker.clean_up().await).await;
        let tally = tally?;
        cleaned.map_err(|cause| Exit::failed(format!("cannot remove the run's keys: {cause}")))?;
        Ok(tally)
    }

    async fn load(&self, workers: &[Arc<Worker>], signals: &mut Signals) -> Outcome<Tally> {
        each(workers, async |worker| worker.prepare().await).await?;
        let warm_up = (self.seconds / 5).min(LONGEST_WARM_UP);
        output::progress(format_args!(
            "warming up for {warm_up:?}, measuring for {:?}",
            self.seconds
        ));
        let start = Instant::now() + warm_up;
        let is_cancelled = AtomicBool::new(false);
        let window = Arc::new(Window { start, end: start + self.seconds, is_cancelled });
        let mut running = std::pin::pin!(each(workers, |worker| {
            let window = window.clone();
            async move {
                let mut tally = load::drive(&worker, &window).await;
                tally.wrong = tally.wrong.take().or(worker.check(&tally).await?);
                Ok(tally)
            }
        }));
        let tallies = tokio::select! {
            tallies = &mut running => tallies?,
            () = signals.next() => {
                // A write still in flight could outlive the clean-up.
                window.is_cancelled.store(true, Ordering::Relaxed);
                let _ = running.await;
                return Err(interrupted());
            }
        };
        let mut total = Tally::new();
        tallies.into_iter().for_each(|tally| total.merge(tally));
        Ok(total)
    }

    fn report(&self, tally: &Tally) -> Outcome {
        if let Some(how) = &tally.wrong {
            return Err(Exit::failed(format!("the run's own check failed: {how}")));
        }
        if let Some(error) = &tally.first_error {
            output::progress(format_args!("{} operations failed; one said: {error}", tally.errors));
        }
        let (ops, seconds) = (tally.latencies.len(), self.seconds.as_secs_f64());
        let report = Report {
            workload: self.workload,
            clients: self.clients,
            seconds,
            ops,
            ops_per_sec: (ops as f64 / seconds).round(),
            errors: tally.errors,
            conflicts: tally.conflicts,
            p50_us: tally.latencies.value_at_quantile(0.5),
            p99_us: tally.latencies.value_at_quantile(0.99),
        };
        let Report { ops_per_sec, p50_us, p99_us, errors, conflicts, .. } = report;
        if self.json {
            output::json_line(&report)?;
        } else {
            output::line(format_args!(
                "{ops_per_sec} operations a second; median {p50_us} µs, 99% within {p99_us} µs; \
                 {errors} errors, {conflicts} conflicts"
            ))?;
        }
        if ops == 0 { Err(Exit::failed("no operation succeeded in time")) } else { Ok(()) }
    }
}

fn interrupted() -> Exit {
    Exit::failed("interrupted")
}

/// Runs `work` for all workers at once, each in a task of its own, and waits for all.
async fn each<T: Send + 'static, F: Future<Output = quoit::Result<T>> + Send + 'static>(
    workers: &[Arc<Worker>],
    work: impl Fn(Arc<Worker>) -> F,
) -> quoit::Result<Vec<T>> {
    let tasks: JoinSet<_> = workers.iter().cloned().map(work).collect();
    tasks.join_all().await.into_iter().collect()
}
