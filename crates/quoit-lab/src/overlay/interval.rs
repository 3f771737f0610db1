//! Parts of the ring `[0, 1)`, whose points are 64-bit binary fractions.

/// The points from `first` clockwise to `last`, both included. Never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interval {
    pub(crate) first: u64,
    pub(crate) last: u64,
}

impl Interval {
    pub(super) const WHOLE: Self = Self { first: 0, last: u64::MAX };

    /// `(start, last]`, which is the whole ring if the two are equal.
    pub(crate) fn after(start: u64, last: u64) -> Self {
        Self { first: start.wrapping_add(1), last }
    }

    pub(crate) fn contains(self, point: u64) -> bool {
        point.wrapping_sub(self.first) <= self.span()
    }

    /// One less than the number of points.
    fn span(self) -> u64 {
        self.last.wrapping_sub(self.first)
    }

    pub(super) fn overlaps(self, other: Self) -> bool {
        self.contains(other.first) || other.contains(self.first)
    }

    pub(super) fn precedes(self, other: Self) -> bool {
        self.last.wrapping_add(1) == other.first
    }

    pub(super) fn shifted(self, by: u64) -> Self {
        Self { first: self.first.wrapping_add(by), last: self.last.wrapping_add(by) }
    }

    /// The one or two parts that do not cross zero.
    pub(super) fn pieces(self) -> impl Iterator<Item = Self> {
        let wraps = self.first > self.last;
        let head = if wraps { Self { last: u64::MAX, ..self } } else { self };
        std::iter::once(head).chain(wraps.then_some(Self { first: 0, ..self }))
    }

    /// The two children of a node of the decomposition tree.
    pub(super) fn halves(self) -> (Self, Self) {
        let middle = self.first + self.span() / 2;
        (Self { last: middle, ..self }, Self { first: middle + 1, ..self })
    }

    /// The other child of this tree node's parent.
    pub(super) fn sibling(self) -> Self {
        let bit = self.span() + 1;
        Self { first: self.first ^ bit, last: self.last ^ bit }
    }

    /// The parent of this tree node.
    pub(super) fn parent(self) -> Self {
        let bit = self.span() + 1;
        Self { first: self.first & !bit, last: self.last | bit }
    }

    /// How deep this tree node is.
    pub(super) fn depth(self) -> u32 {
        self.span().leading_zeros()
    }

    /// Whether this is a node of the decomposition tree: all the points with one prefix.
    pub(super) fn is_tree_node(self) -> bool {
        self.first & self.span() == 0 && self.span() & self.span().wrapping_add(1) == 0
    }
}
