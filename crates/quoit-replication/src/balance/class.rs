//! Which class a node should be in.

use quoit_core::{Class, Neighbourhood, Peer, Zone};

/// With at least as many zones as classes, each zone keeps to one. `zones` is in order.
pub(super) fn of_zone<'a>(
    zone: &Zone,
    mut zones: impl ExactSizeIterator<Item = &'a Zone>,
    classes: u8,
) -> Option<Class> {
    let is_enough = zones.len() >= classes.into();
    let place = zones.position(|known| known == zone).filter(|_| is_enough)?;
    Some(Class((place % usize::from(classes)) as u8))
}

/// When class sizes differ by more than one, the last node of the largest moves to the thinnest.
/// `ring` is every node, in order.
pub(super) fn evening_out(me: &Peer, ring: &[&Peer], classes: u8) -> Class {
    let size = |class: &Class| ring.iter().filter(|peer| peer.position.class == *class).count();
    let mine = me.position.class;
    let thinnest = (0..classes).map(Class).min_by_key(size).unwrap_or(mine);
    let largest = (0..classes).map(Class).max_by_key(size).unwrap_or(mine);
    let mover = ring.iter().rfind(|peer| peer.position.class == largest);
    let is_my_turn = mover.is_some_and(|mover| mover.id() == me.id());
    if is_my_turn && size(&largest) > size(&thinnest) + 1 { thinnest } else { mine }
}

/// The last node of a class moves on to the next class if that has nobody.
pub(super) fn filling_gap(around: &Neighbourhood, classes: u8) -> Class {
    let mine = around.me.position.class;
    let next = Class(mine.0.wrapping_add(1) % classes);
    let (before, after) = (around.predecessors.first(), around.successors.first());
    let is_spare = before.is_some_and(|peer| peer.position.class == mine);
    let sees_gap = after.is_some_and(|peer| {
        peer.position.class != next
            && (peer.position.class != mine || peer.rank() < around.me.rank())
    });
    if is_spare && sees_gap { next } else { mine }
}
