//! The tasks of one node, which all end with it.

use std::sync::Mutex;

use tokio::task::JoinSet;
use tracing::Instrument;

use crate::lock;

/// `None` once the node has stopped.
pub(crate) struct Tasks(Mutex<Option<JoinSet<()>>>);

impl Tasks {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Some(JoinSet::new())))
    }

    pub(crate) fn spawn(
        &self,
        span: tracing::Span,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        if let Some(tasks) = &mut *lock(&self.0) {
            while tasks.try_join_next().is_some() {}
            tasks.spawn(task.instrument(span));
        }
    }

    /// Ends every task, and waits until all that they held is dropped.
    pub(super) async fn end(&self) {
        let tasks = lock(&self.0).take();
        tasks.unwrap_or_default().shutdown().await;
    }
}
