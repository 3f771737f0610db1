//! The codec, on seeded values of every shape that messages and records use.

use std::collections::BTreeMap;
use std::time::Duration;

use quoit_core::codec::{decode, encode};
use quoit_core::{Key, Random, Span, Value};
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Sample {
    Nothing,
    Numbers(u8, u32, u64, bool),
    Timed { name: String, limit: Option<Duration> },
    Spans(Vec<Span>),
    Entries(BTreeMap<Key, Value>),
}

/// Each length of integer is as likely as any other.
fn number(random: &mut Random) -> u64 {
    random.random::<u64>() >> random.random_range(0..64)
}

fn some<T, C: FromIterator<T>>(random: &mut Random, most: u32, item: fn(&mut Random) -> T) -> C {
    (0..random.random_range(0..=most)).map(|_| item(random)).collect()
}

/// A length takes one byte up to 250.
fn key(random: &mut Random) -> Key {
    let most = if random.random_ratio(1, 8) { 300 } else { 4 };
    some::<u8, Vec<_>>(random, most, |random| random.random()).into()
}

fn sample(random: &mut Random) -> Sample {
    let span = |it: &mut Random| Span { start: key(it), end: it.random::<bool>().then(|| key(it)) };
    let entry = |it: &mut Random| {
        let kind = if it.random() { Value::Json } else { Value::Bytes };
        (key(it), kind(key(it).to_bytes()))
    };
    let [a, b, c] = [(); 3].map(|()| number(random));
    match random.random_range(0..5) {
        0 => Sample::Nothing,
        1 => Sample::Numbers(a as u8, b as u32, c, random.random()),
        2 => Sample::Timed {
            name: some(random, 5, |random| random.random::<char>()),
            limit: random.random::<bool>().then(|| Duration::from_nanos(a)),
        },
        3 => Sample::Spans(some(random, 3, span)),
        _ => Sample::Entries(some(random, 3, entry)),
    }
}

#[test]
fn every_value_comes_back_and_no_part_or_excess_of_it_decodes() {
    for seed in 0..500 {
        let value = sample(&mut Random::seed_from_u64(seed));
        let bytes = encode(&value);
        for length in 0..bytes.len() {
            assert!(decode::<Sample>(&bytes[..length]).is_err(), "seed {seed}");
        }
        assert!(decode::<Sample>(&[&bytes[..], &[0]].concat()).is_err(), "seed {seed}");
        assert_eq!(decode(&bytes), Ok(value), "seed {seed}");
    }
}

#[test]
fn damaged_bytes_are_refused_or_give_a_value_no_larger_than_they_are() {
    let mut refused = 0;
    for seed in 0..5_000 {
        let random = &mut Random::seed_from_u64(seed);
        let mut bytes = encode(&sample(random));
        let place = random.random_range(0..bytes.len());
        // The highest values announce longer integers.
        bytes[place] =
            if random.random() { random.random() } else { random.random_range(250..=255) };
        match decode::<Sample>(&bytes) {
            Ok(value) => assert!(encode(&value).len() <= bytes.len(), "seed {seed}"),
            Err(_) => refused += 1,
        }
    }
    assert!((1..5_000).contains(&refused));
}

#[test]
fn integers_are_laid_out_as_the_format_says() {
    let random = &mut Random::seed_from_u64(0);
    let edges = [250, 251, 0xffff, 0x1_0000, 0xffff_ffff, 0x1_0000_0000, u64::MAX];
    for number in edges.into_iter().chain((0..1_000).map(|_| number(random))) {
        let (marker, width): (&[u8], _) = match number {
            0..=250 => (&[], 1),
            251..=0xffff => (&[251], 2),
            0x1_0000..=0xffff_ffff => (&[252], 4),
            _ => (&[253], 8),
        };
        assert_eq!(encode(&number), [marker, &number.to_le_bytes()[..width]].concat());
    }
}
