//! Takes nodes that do not answer off rosters.
//!
//! It may be wrong: a node that is alive finds that it is off the roster, gets back on, and tells
//! its subscribers of the gap. It need not succeed either: the link asks again until it has.

use std::collections::BTreeMap;

use quoit_txn::{Failure, Response};

use super::links::{Links, Run};
use super::{Io, Job};
use crate::Topic;
use crate::roster::Reading;

#[derive(Default)]
pub(super) struct Evictor {
    /// The topics with a request under way and, if that is the write, the nodes that it leaves out.
    busy: BTreeMap<Topic, Option<Vec<Run>>>,
}

impl Evictor {
    pub(super) fn start<H>(&mut self, io: &mut Io<'_, H>, topic: Topic) {
        self.busy.entry(topic).or_insert_with_key(|topic| {
            io.ask(Job::Evict, topic, Reading::request(topic), None);
            None
        });
    }

    pub(super) fn answered<H>(
        &mut self,
        io: &mut Io<'_, H>,
        links: &mut Links,
        topic: &Topic,
        result: Result<Response, Failure>,
    ) {
        let (Some(left_out), Ok(response)) = (self.busy.remove(topic), result) else { return };
        if let Some(dead) = left_out {
            return links.evicted(&dead, topic);
        }
        let Ok(mut reading) = Reading::of(topic, response, None) else { return };
        let (dead, members) = (links.dead(), &mut reading.roster.members);
        let before = members.len();
        members.retain(|member| !dead.contains(&(member.contact.id, member.incarnation)));
        if members.len() == before {
            return links.evicted(&dead, topic);
        }
        io.ask(Job::Evict, topic, reading.commit(topic, reading.roster.write(topic), None), None);
        self.busy.insert(topic.clone(), Some(dead));
    }
}
