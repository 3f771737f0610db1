//! A router's cache of descriptors and leaders.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use quoit_core::{Contact, Key, NodeId, Span, Time};

use crate::Descriptor;

/// The most ranges remembered. Past it, those heard from least lately are forgotten.
const MOST_ROUTES: usize = 65_536;

pub(super) struct Route {
    pub(super) descriptor: Arc<Descriptor>,
    /// Only a node that was said to lead, and has not since gone quiet, is sent requests.
    pub(super) leader: Option<Contact>,
    pub(super) heard: Time,
}

impl Route {
    pub(super) fn is_led_by(&self, node: NodeId) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.id == node)
    }
}

/// Routes by their range's start. A start belongs to one range for ever, and cuts short any older
/// descriptor that reaches past it.
#[derive(Default)]
pub(super) struct Routes {
    by_start: BTreeMap<Key, Route>,
}

impl Routes {
    /// The last range known to start at or before `key`. It may end before it.
    pub(super) fn nearest(&self, key: &Key) -> Option<&Route> {
        self.by_start.range::<Key, _>(..=key).next_back().map(|(_, route)| route)
    }

    pub(super) fn holding(&self, key: &Key) -> Option<&Route> {
        self.nearest(key).filter(|route| route.descriptor.span.ends_after(key))
    }

    pub(super) fn holding_mut(&mut self, key: &Key) -> Option<&mut Route> {
        let (_, route) = self.by_start.range_mut::<Key, _>(..=key).next_back()?;
        route.descriptor.span.ends_after(key).then_some(route)
    }

    /// The span of the range that holds `key`, as far as is known.
    pub(super) fn span_of(&self, key: &Key) -> Option<Span> {
        let span = &self.holding(key)?.descriptor.span;
        let next = self.by_start.range::<Key, _>((Bound::Excluded(key), Bound::Unbounded)).next();
        let end = next.map(|(start, _)| start).filter(|start| span.ends_after(start));
        Some(Span { start: span.start.clone(), end: end.or(span.end.as_ref()).cloned() })
    }

    /// Takes `descriptor` unless a newer one is known. Gives its route and whether it was news.
    pub(super) fn learn(
        &mut self,
        now: Time,
        descriptor: Arc<Descriptor>,
    ) -> Option<(&mut Route, bool)> {
        if self.by_start.len() >= MOST_ROUTES {
            let mut times: Vec<_> = self.by_start.values().map(|route| route.heard).collect();
            let (_, &mut median, _) = times.select_nth_unstable(MOST_ROUTES / 2);
            self.by_start.retain(|_, route| route.heard > median);
        }
        let mut is_news = false;
        let route = self.by_start.entry(descriptor.span.start.clone()).or_insert_with(|| {
            is_news = true;
            Route { descriptor: descriptor.clone(), leader: None, heard: now }
        });
        if route.descriptor.epoch < descriptor.epoch {
            route.leader.take_if(|leader| descriptor.member(leader.id).is_none());
            (route.descriptor, is_news) = (descriptor.clone(), true);
        }
        (route.descriptor.epoch == descriptor.epoch).then_some((route, is_news))
    }
}
