//! Calls that take one question to one actor.

use std::collections::BTreeMap;

use quoit_core::limits::{KEY_OVERHEAD, Limit};
use quoit_core::{Contact, NodeId, Owner, Position, Time};

use super::callers::{Verdict, reply};
use super::survey::{RESEND, Survey};
use super::{Answer, Env, Question, Ticket, summary};
use crate::status::Route;
use crate::{Local, MonitorReply, Output, Seeker};

pub(super) enum Query {
    Node,
    Overlay(NodeId),
    Lookup(Position),
}

struct Open<H> {
    caller: H,
    query: Query,
    deadline: Time,
    ask_at: Time,
}

pub(super) struct Queries<H> {
    open: BTreeMap<Ticket, Open<H>>,
    /// The live nodes of the last status. A caller names a node by its id alone, so that it cannot
    /// make this node dial an address of its choosing.
    contacts: BTreeMap<NodeId, Contact>,
}

impl<H> Default for Queries<H> {
    fn default() -> Self {
        Self { open: BTreeMap::new(), contacts: BTreeMap::new() }
    }
}

impl<H> Queries<H> {
    pub(super) fn add(&mut self, env: &mut Env, caller: H, query: Query, deadline: Time) {
        self.open.insert(env.ticket(), Open { caller, query, deadline, ask_at: env.now });
    }

    fn is_stranded(contacts: &BTreeMap<NodeId, Contact>, env: &Env, query: &Query) -> bool {
        matches!(query, Query::Overlay(node) if *node != env.me.id && !contacts.contains_key(node))
    }

    pub(super) fn lacks_an_address(&self, env: &Env) -> bool {
        self.open.values().any(|open| Self::is_stranded(&self.contacts, env, &open.query))
    }

    /// Takes the addresses from a complete survey.
    pub(super) fn learn(&mut self, env: &Env, survey: &Survey, out: &mut Vec<Output<H>>) {
        let reports = survey.reports.iter();
        self.contacts = reports.map(|(&id, it)| (id, it.around.me.contact.clone())).collect();
        let is_stranded =
            |_: &_, it: &mut Open<H>| Self::is_stranded(&self.contacts, env, &it.query);
        let stranded = self.open.extract_if(.., is_stranded);
        out.extend(
            stranded.map(|(_, it)| reply(it.caller, Err("no such node is in reach".into()))),
        );
    }

    fn answer(
        &mut self,
        ticket: Ticket,
        out: &mut Vec<Output<H>>,
        verdict: impl FnOnce() -> Verdict,
    ) {
        out.extend(self.open.remove(&ticket).map(|open| reply(open.caller, verdict())));
    }

    pub(super) fn hear(&mut self, ticket: Ticket, answer: &Answer, out: &mut Vec<Output<H>>) {
        self.answer(ticket, out, || {
            Ok(match answer {
                Answer::Report(report) => MonitorReply::Node(Box::new(summary::node(report))),
                Answer::Overlay(inspection) => {
                    MonitorReply::Overlay(Box::new((&**inspection).into()))
                }
            })
        });
    }

    pub(super) fn found(
        &mut self,
        env: &Env,
        ticket: Ticket,
        owner: Option<&Owner>,
        out: &mut Vec<Output<H>>,
    ) {
        self.answer(ticket, out, || {
            let Owner { peer, path } = owner.ok_or("no node claimed the position in time")?;
            let path = [&env.me.id].into_iter().chain(path).map(ToString::to_string).collect();
            Ok(MonitorReply::Route(Box::new(Route { owner: peer.into(), path })))
        });
    }

    pub(super) fn flush(&mut self, env: &Env, out: &mut Vec<Output<H>>) {
        let refusal = |open: &Open<H>| match &open.query {
            Query::Lookup(target) => check(env, target).err(),
            Query::Node | Query::Overlay(_) => None,
        };
        let is_over =
            |_: &_, open: &mut Open<H>| open.deadline <= env.now || refusal(open).is_some();
        for (_, open) in self.open.extract_if(.., is_over) {
            let reason = refusal(&open).unwrap_or("no answer came in time".into());
            out.push(reply(open.caller, Err(reason)));
        }
        for (&ticket, open) in self.open.iter_mut().filter(|(_, open)| open.ask_at <= env.now) {
            // Only a message to another node can be lost.
            open.ask_at = Time::NEVER;
            match &open.query {
                Query::Node => out.push(env.ask(&env.me, ticket, Question::Report)),
                Query::Overlay(node) if *node == env.me.id => {
                    out.push(env.ask(&env.me, ticket, Question::Overlay));
                }
                Query::Overlay(node) => {
                    open.ask_at = env.now + RESEND;
                    let contact = self.contacts.get(node);
                    out.extend(contact.map(|to| env.ask(to, ticket, Question::Overlay)));
                }
                Query::Lookup(target) => {
                    let (seeker, target) = (Seeker::Monitor(ticket), target.clone());
                    out.push(Output::local(Local::Lookup { seeker, target }));
                }
            }
        }
    }

    pub(super) fn wake_at(&self) -> Time {
        let times = self.open.values().map(|open| open.deadline.min(open.ask_at));
        times.min().unwrap_or(Time::NEVER)
    }
}

fn check(env: &Env, target: &Position) -> Result<(), String> {
    let (class, classes) = (target.class.0, env.identity.replicas);
    if class >= classes {
        return Err(format!(
            "there is no class {class}: the cluster has {classes}, counted from 0"
        ));
    }
    match target.key.as_bytes().len() {
        bytes if bytes <= Limit::KeyBytes.max() + KEY_OVERHEAD => Ok(()),
        bytes => Limit::KeyBytes.check(bytes - 1).map_err(|exceeded| exceeded.to_string()),
    }
}
