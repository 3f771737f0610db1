//! One of something for each table.

use std::ops::{Index, IndexMut};

use quoit_core::storage::Table;

#[derive(Clone, Default)]
pub(crate) struct PerTable<T>([T; Table::ALL.len()]);

impl<T> Index<Table> for PerTable<T> {
    type Output = T;

    fn index(&self, table: Table) -> &T {
        &self.0[table as usize - 1]
    }
}

impl<T> IndexMut<Table> for PerTable<T> {
    fn index_mut(&mut self, table: Table) -> &mut T {
        &mut self.0[table as usize - 1]
    }
}
