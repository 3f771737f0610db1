//! Runs clients' futures in the order they are woken, which follows from the seed.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use crate::lock;

/// A client that has been spawned. It runs on if this is dropped.
pub struct Task<T>(Rc<RefCell<Option<T>>>);

impl<T> Task<T> {
    /// Whether there is a result to take.
    pub fn is_done(&self) -> bool {
        self.0.borrow().is_some()
    }

    /// Its result, once.
    pub fn take(&self) -> Option<T> {
        self.0.take()
    }
}

#[derive(Default)]
struct Woken {
    tasks: Mutex<VecDeque<u64>>,
    /// Spares the world a lock at every step.
    is_any: AtomicBool,
}

struct TaskWaker(Arc<Woken>, u64);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        lock(&self.0.tasks).push_back(self.1);
        self.0.is_any.store(true, Ordering::Relaxed);
    }
}

type Running = (Pin<Box<dyn Future<Output = ()>>>, Waker);

#[derive(Default)]
pub(super) struct Executor {
    tasks: BTreeMap<u64, Running>,
    spawned: u64,
    woken: Arc<Woken>,
}

impl Executor {
    pub(super) fn spawn<T: 'static>(
        &mut self,
        future: impl Future<Output = T> + 'static,
    ) -> Task<T> {
        let result = Rc::new(RefCell::new(None));
        let task = Task(result.clone());
        self.spawned += 1;
        let waker = Waker::from(Arc::new(TaskWaker(self.woken.clone(), self.spawned)));
        waker.wake_by_ref();
        let future = async move { drop(result.replace(Some(future.await))) };
        self.tasks.insert(self.spawned, (Box::pin(future), waker));
        task
    }

    pub(super) fn is_ready(&self) -> bool {
        self.woken.is_any.load(Ordering::Relaxed)
    }

    pub(super) fn run(&mut self) {
        self.woken.is_any.store(false, Ordering::Relaxed);
        let woken = std::mem::take(&mut *lock(&self.woken.tasks));
        for id in woken {
            if let Some((future, waker)) = self.tasks.get_mut(&id)
                && future.as_mut().poll(&mut Context::from_waker(waker)).is_ready()
            {
                self.tasks.remove(&id);
            }
        }
    }
}

/// A value that one future waits for. Only the first one given counts.
pub(super) struct Promise<T>(Arc<Mutex<Promised<T>>>);

struct Promised<T> {
    is_kept: bool,
    value: Option<T>,
    waker: Option<Waker>,
}

impl<T> Promise<T> {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(Promised { is_kept: false, value: None, waker: None })))
    }

    /// Says whether this was the first value.
    pub(super) fn keep(&self, value: impl FnOnce() -> T) -> bool {
        let mut promised = lock(&self.0);
        let is_first = !std::mem::replace(&mut promised.is_kept, true);
        if is_first {
            promised.value = Some(value());
            promised.waker.take().into_iter().for_each(Waker::wake);
        }
        is_first
    }
}

impl<T> Clone for Promise<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Future for Promise<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let mut promised = lock(&self.0);
        promised.waker = Some(context.waker().clone());
        promised.value.take().map_or(Poll::Pending, Poll::Ready)
    }
}
