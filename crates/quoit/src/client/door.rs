//! A client's way to a node.

use std::sync::Arc;
use std::time::Duration;

use quoit_txn::{Answer, Failure, Port, Request, Response};

use crate::call::{Call, Reply};
use crate::net::Remote;

#[derive(Clone)]
pub(crate) enum Route {
    Remote(Arc<Remote>),
}

pub(crate) struct Door {
    pub(crate) route: Route,
    pub(crate) timeout: Duration,
}

impl Door {
    pub(crate) async fn send(&self, call: Call) -> Result<Reply, Failure> {
        match &self.route {
            Route::Remote(remote) => remote.call(&call, self.timeout).await,
        }
    }

    pub(crate) async fn request(&self, request: Request) -> Result<Response, Failure> {
        let Reply::Txn(answer) = self.send(Call::Txn(request)).await?;
        answer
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
