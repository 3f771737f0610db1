//! The bench server: one actor for each node, which runs that node's share of the clients.
//!
//! All servers get each order at once, and the next order waits until all have reported.

use std::sync::Arc;

use quoit::{Client, internal};
use quoit_core::Space;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::load::{self, Schedule, Tally};
use super::workload::{Miss, Plan, Worker};

#[derive(Clone)]
pub(super) enum Order {
    Prepare,
    Run(Arc<Schedule>),
    /// Checks the data, and reports what the run did.
    Check,
    CleanUp,
}

/// What clients report, merged. It is empty but for [`Order::Check`].
pub(super) struct Report {
    pub(super) tally: Tally,
    pub(super) sum: i64,
}

type Reported = Result<Report, Miss>;

fn merged(reports: impl IntoIterator<Item = Reported>) -> Reported {
    reports.into_iter().try_fold(Report { tally: Tally::new(), sum: 0 }, |mut all, report| {
        let Report { tally, sum } = report?;
        all.tally.merge(tally);
        all.sum += sum;
        Ok(all)
    })
}

/// The mailboxes of all servers.
pub(super) struct Servers(Vec<mpsc::Sender<(Order, oneshot::Sender<Reported>)>>);

impl Servers {
    /// `nodes` holds a client of each node, embedded or remote.
    pub(super) fn start(plan: &Arc<Plan>, nodes: &[Client]) -> Self {
        let client_of = |node: usize| internal::in_space(&nodes[node % nodes.len()], Space::Bench);
        let start = |node: usize| {
            let worker =
                |number| Worker::new(plan.clone(), number, client_of(node), client_of(node + 1));
            let workers = (node as u32..plan.clients).step_by(nodes.len()).map(worker).collect();
            let (mailbox, orders) = mpsc::channel(1);
            tokio::spawn(serve(workers, orders));
            mailbox
        };
        Self((0..nodes.len()).map(start).collect())
    }

    pub(super) async fn order(&self, order: Order) -> Reported {
        let (mut awaited, mut reports) = (Vec::new(), Vec::new());
        for mailbox in &self.0 {
            let (reply_to, report) = oneshot::channel();
            // If the server is gone, so is the sender of its report.
            let _ = mailbox.send((order.clone(), reply_to)).await;
            awaited.push(report);
        }
        for report in awaited {
            reports.push(report.await.unwrap_or(Err(Miss::Wrong("a bench server died".into()))));
        }
        merged(reports)
    }
}

async fn serve(
    workers: Vec<Worker>,
    mut orders: mpsc::Receiver<(Order, oneshot::Sender<Reported>)>,
) {
    let mut workers: Vec<_> = workers.into_iter().map(|worker| (worker, Tally::new())).collect();
    while let Some((order, reply_to)) = orders.recv().await {
        let tasks = workers.drain(..).map(|(mut worker, mut tally)| {
            let order = order.clone();
            async move {
                let report = obey(&mut worker, &mut tally, order).await;
                ((worker, tally), report)
            }
        });
        let reports: Vec<_>;
        (workers, reports) = tasks.collect::<JoinSet<_>>().join_all().await.into_iter().unzip();
        let _ = reply_to.send(merged(reports));
    }
}

async fn obey(worker: &mut Worker, tally: &mut Tally, order: Order) -> Reported {
    match order {
        Order::Prepare => worker.prepare().await?,
        Order::Run(schedule) => *tally = load::drive(worker, &schedule).await?,
        Order::Check => {
            let sum = worker.check(tally).await?;
            return Ok(Report { tally: std::mem::replace(tally, Tally::new()), sum });
        }
        Order::CleanUp => worker.clean_up().await?,
    }
    Ok(Report { tally: Tally::new(), sum: 0 })
}
