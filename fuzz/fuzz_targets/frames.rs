//! What a socket brings: a stream of frames, and the messages of peers and clients in them.

#![no_main]

#[allow(dead_code, reason = "only reading is fuzzed")]
#[path = "../../crates/quoit/src/net/frame.rs"]
mod frame;
#[allow(dead_code, reason = "only reading is fuzzed")]
#[path = "../../crates/quoit/src/net/protocol.rs"]
mod protocol;

/// What `frame` asks of TLS, which no stream here has.
mod security {
    pub mod tls {
        pub fn distrust(_: &std::io::Error) -> Option<String> {
            None
        }
    }
}

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use quoit_core::limits::FRAME_BYTES;
use quoit_core::{Contact, codec};
use quoit_fuzz::{Node, input, parts, scenes, write_seeds};
use quoit_node::{Call, Input, PeerMessage, Reply};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::protocol::{CallId, LONGEST_TIMEOUT, ToClient, ToNode};

// The first byte of a part says what the rest is.
const STREAM: u8 = b's';
const FROM_PEER: u8 = b'p';
const FROM_CLIENT: u8 = b'c';
const FROM_NODE: u8 = b'n';
const WAIT: u8 = b'w';

/// An input that begins with this is only decoded, which is far quicker than running a node.
const NO_SCENE: u8 = u8::MAX;

const STEP: Duration = Duration::from_millis(50);

/// The messages before the end of `stream`, or before its first damage.
fn read<T: DeserializeOwned>(stream: &[u8]) -> Vec<T> {
    let stream = std::io::Cursor::new(stream.to_vec());
    let mut reader = frame::Wire::new(stream, tokio::io::sink()).reader;
    let next = || match pin!(reader.next(FRAME_BYTES)).poll(&mut Context::from_waker(Waker::noop()))
    {
        Poll::Ready(message) => message.map_err(|cause| cause.to_string()).ok(),
        Poll::Pending => unreachable!("memory is always ready"),
    };
    std::iter::from_fn(next).collect()
}

fn call(node: &mut Node, ToNode::Call { timeout, call, .. }: ToNode<Call>) {
    node.call(call, timeout.min(LONGEST_TIMEOUT));
}

/// What decodes must pass through a frame unchanged.
fn relay<T: Serialize + DeserializeOwned>(payload: &[u8]) {
    let Ok(message) = codec::decode::<T>(payload) else { return };
    let mut stream = Vec::new();
    frame::encode(&message, &mut stream).unwrap();
    let arrived: Vec<_> = read::<T>(&stream).iter().map(codec::encode).collect();
    assert_eq!(arrived, [codec::encode(&message)]);
}

fn decode(part: &[u8]) {
    match part {
        [STREAM, stream @ ..] => drop(read::<ToNode<Call>>(stream)),
        [FROM_CLIENT, payload @ ..] => relay::<ToNode<Call>>(payload),
        [FROM_PEER, payload @ ..] => relay::<(Contact, PeerMessage)>(payload),
        [FROM_NODE, payload @ ..] => relay::<ToClient>(payload),
        _ => {}
    }
}

/// Most parts are bare payloads, since no mutation gets past a checksum.
fn run(input: &[u8]) {
    let Some((&choice, rest)) = input.split_first() else { return };
    if choice == NO_SCENE {
        return decode(rest);
    }
    let scene = &scenes()[usize::from(choice) % scenes().len()];
    let mut node = Node::start(scene.store(), scene.config.clone()).unwrap();
    let mut has_heard_peer = false;
    for part in parts(rest) {
        match part {
            [STREAM, stream @ ..] => read(stream).into_iter().for_each(|it| call(&mut node, it)),
            [FROM_CLIENT, payload @ ..] => _ = codec::decode(payload).map(|it| call(&mut node, it)),
            [FROM_PEER, payload @ ..] => {
                if let Ok((from, message)) = codec::decode::<(Contact, PeerMessage)>(payload) {
                    has_heard_peer = true;
                    node.feed(Input::Peer { from, message });
                }
            }

            [WAIT, steps, ..] => node.wait(STEP * u32::from(*steps).pow(2)),
            _ => {}
        }
    }
    node.wait(25 * STEP);
    // A snapshot may bring damaged records, and a node must then stop.
    assert!(has_heard_peer || node.fault.is_none(), "a client stopped the node: {:?}", node.fault);
}

fn seeds() -> Vec<Vec<u8>> {
    let part = |kind, payload: Vec<u8>| [vec![kind], payload].concat();
    let bare = |part: &Vec<u8>| [&[NO_SCENE], &part[..]].concat();
    let to_node = |call| ToNode::Call { id: CallId(1), timeout: 100 * STEP, call };
    let reply = ToClient::Reply { id: CallId(1), reply: Reply::Monitor(Err("no".into())) };
    let mut seeds = vec![bare(&part(FROM_NODE, codec::encode(&reply)))];
    for (choice, scene) in scenes().iter().enumerate() {
        let mut stream = Vec::new();
        scene.calls[..3]
            .iter()
            .for_each(|call| frame::encode(&to_node(call), &mut stream).unwrap());
        seeds.push(input(choice, &[part(STREAM, stream)]));
        let calls = scene.calls.iter().map(|it| part(FROM_CLIENT, codec::encode(&to_node(it))));
        let messages = scene.messages.iter().map(|it| part(FROM_PEER, codec::encode(it)));
        for parts in [calls.collect::<Vec<_>>(), messages.collect()] {
            let seed = |parts: &[_]| {
                input(choice, &[&[vec![WAIT, 2]][..], parts, &[vec![WAIT, 3]]].concat())
            };
            seeds.extend(parts.chunks(8).map(seed).chain(parts.iter().map(bare)));
        }
    }
    seeds
}

libfuzzer_sys::fuzz_target!(init: write_seeds("frames", seeds()), |input: &[u8]| run(input));
