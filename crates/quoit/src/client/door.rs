//! A client's way to a node.

use std::sync::Arc;
use std::time::Duration;

use quoit_node::{Call, MonitorCall, MonitorReply, Reply};
use quoit_txn::{Answer, Failure, Port, Request, Response};

use crate::host::Host;
use crate::net::Remote;
use crate::{Error, ErrorKind};

#[derive(Clone)]
pub(crate) enum Route {
    Embedded(Arc<Host>),
    Remote(Arc<Remote>),
}

pub(crate) struct Door {
    pub(crate) route: Route,
    pub(crate) timeout: Duration,
}

impl Door {
    pub(crate) async fn send(&self, call: Call) -> Result<Reply, Failure> {
        match &self.route {
            Route::Embedded(host) => host.call(call, self.timeout).await,
            // Boxed, or every embedded call would carry the state of a failover.
            Route::Remote(remote) => Box::pin(remote.call(&call, self.timeout)).await,
        }
    }

    pub(crate) async fn request(&self, request: Request) -> Result<Response, Failure> {
        match self.send(Call::Txn(request)).await? {
            Reply::Txn(answer) => answer,
            _ => Err(wrong_answer()),
        }
    }

    pub(crate) async fn monitor(&self, call: MonitorCall) -> crate::Result<MonitorReply> {
        let unavailable = |reason| Error::new(ErrorKind::Unavailable, reason);
        match self.send(Call::Monitor(call)).await {
            Ok(Reply::Monitor(answer)) => answer.map_err(unavailable),
            Ok(_) => Err(Error::of(wrong_answer())),
            Err(Failure::Unreachable(reason)) => Err(unavailable(reason)),
            Err(failure) => Err(Error::of(failure)),
        }
    }
}

impl Port for Door {
    fn call(&self, request: Request) -> Answer<'_> {
        Box::pin(self.request(request))
    }
}

pub(crate) fn wrong_answer() -> Failure {
    Failure::Invalid("the node's answer does not fit the call".into())
}
