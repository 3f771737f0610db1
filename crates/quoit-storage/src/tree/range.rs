//! Walking a span of a tree, in either direction.

use bytes::Bytes;
use quoit_core::{Direction, Key, Span};

use super::{Body, Node, Tree};

pub(crate) struct Range<'a, V> {
    /// The nodes from the root down, each with the places in it that are still to visit.
    path: Vec<(&'a Node<V>, std::ops::Range<usize>)>,
    start: &'a [u8],
    end: Option<&'a [u8]>,
    direction: Direction,
}

impl<V> Tree<V> {
    pub(crate) fn range<'a>(&'a self, span: &'a Span, direction: Direction) -> Range<'a, V> {
        let (start, end) = (span.start.as_bytes(), span.end.as_ref().map(Key::as_bytes));
        let mut range = Range { path: Vec::new(), start, end, direction };
        range.enter(&self.root);
        range
    }
}

impl<'a, V> Range<'a, V> {
    fn enter(&mut self, node: &'a Node<V>) {
        let below = |key| node.keys.search(key).unwrap_or_else(|at| at);
        let end = self.end.map_or(node.keys.len(), below);
        let places = match node.body {
            Body::Leaf(_) => below(self.start)..end,
            Body::Branch(_) => node.keys.rank(self.start)..end + 1,
        };
        self.path.push((node, places));
    }
}

impl<'a, V> Iterator for Range<'a, V> {
    type Item = (&'a Bytes, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (node, places) = self.path.last_mut()?;
            let node = *node;
            let place = match self.direction {
                Direction::Forward => places.next(),
                Direction::Backward => places.next_back(),
            };
            match (place, &node.body) {
                (None, _) => drop(self.path.pop()),
                (Some(at), Body::Branch(children)) => self.enter(&children[at]),
                (Some(at), Body::Leaf(values)) => {
                    return Some((&node.keys.as_slice()[at], &values[at]));
                }
            }
        }
    }
}
