//! The comparison and the churn study, whole but small.

use quoit_lab::churn::{self, Sweep};
use quoit_lab::report::SUMMARY_FILE;
use quoit_lab::{Outcome, comparison};
use serde_json::Value;

pub(crate) fn summary(outcome: &Outcome) -> Value {
    let file = outcome.files.iter().find(|file| file.name == SUMMARY_FILE).unwrap();
    serde_json::from_str(&file.contents).unwrap()
}

fn column(rows: &Value, name: &str) -> Vec<f64> {
    rows.as_array().unwrap().iter().map(|row| row[name].as_f64().unwrap()).collect()
}

fn compare(nodes: usize, seed: u64) -> Outcome {
    comparison::run(comparison::Settings { nodes, seed }, &|_, _| {}).unwrap()
}

fn small(nodes: usize, batches: usize, crash_probabilities: &[f64]) -> churn::Settings {
    let crash_probabilities = crash_probabilities.to_vec();
    churn::Settings { nodes, batches, crash_probabilities, ..Default::default() }
}

fn runs(settings: &churn::Settings) -> Value {
    summary(&churn::run(settings, &|_, _| {}).unwrap())["runs"].take()
}

#[test]
fn the_comparison_has_all_nine_and_no_route_fails() {
    let summary = summary(&compare(70, 1));
    let overlays = &summary["overlays"];
    let names: Vec<_> =
        overlays.as_array().unwrap().iter().map(|row| row["name"].as_str().unwrap()).collect();
    assert_eq!(
        names.join(" "),
        "chord-sharp chord hypercube de-bruijn can supervised-hypercube supervised-de-bruijn prr land"
    );
    assert_eq!(column(&summary["sweep"], "failed_routes"), [0.0; 27]);
    for name in ["mean_hops", "max_hops", "mean_degree", "mean_stretch", "join_messages"] {
        assert!(column(overlays, name).iter().all(|&value| value >= 1.0), "{name}");
    }
    let [chord_sharp, chord] = [0, 1].map(|row| &overlays[row]["skewed_keys"]);
    assert!(chord_sharp["max_hops"].as_u64().unwrap() <= 6);
    assert!(chord_sharp["range_messages"].as_f64().unwrap() < 8.0);
    assert_eq!(chord["range_messages"], 69.0);
}

#[test]
fn a_seed_decides_every_byte() {
    let churn = |seed| churn::run(&churn::Settings { seed, ..small(20, 4, &[0.2]) }, &|_, _| {});
    for run in [&(|seed| compare(4, seed)) as &dyn Fn(u64) -> Outcome, &|seed| churn(seed).unwrap()]
    {
        let [first, again, other] = [1, 1, 2].map(run);
        assert_eq!(first.files, again.files);
        assert_ne!(first.files.last(), other.files.last());
    }
}

#[test]
fn crashes_fail_chords_lookups_and_few_of_quoits() {
    let runs = runs(&small(100, 24, &[0.0, 0.3]));
    let names = [0, 2].map(|run| runs[run]["overlay"].as_str().unwrap());
    assert_eq!(names, ["chord", "chord-sharp"]);
    let (lookups, left_out) = (column(&runs, "lookups"), column(&runs, "lookups_left_out"));
    assert!(lookups.iter().zip(left_out).all(|(counted, left_out)| counted + left_out == 1200.0));
    let [calm_chord, chord, calm_quoit, quoit] = column(&runs, "failed_lookups")[..] else {
        panic!()
    };
    assert!(calm_chord <= 3.0 && calm_quoit == 0.0, "{calm_chord}, {calm_quoit}");
    assert!(chord > 40.0 && quoit * 10.0 < chord, "{chord}, {quoit}");
    assert!(column(&runs, "mean_hops").iter().all(|hops| (1.5..5.0).contains(hops)));
}

#[test]
fn a_sweep_runs_each_key_count_for_both_overlays() {
    let runs = runs(&churn::Settings { sweep: Some(Sweep::Keys), ..small(8, 1, &[]) });
    assert_eq!(column(&runs, "keys"), [1000.0, 2000.0, 3000.0, 4000.0].repeat(2));
    assert_eq!(column(&runs, "crash_probability"), [0.05; 8]);
}

#[test]
fn the_harshest_settings_still_give_a_report() {
    let settings = churn::Settings { successors: Some(1), ..small(4, 12, &[0.9, 1.0]) };
    let outcome = churn::run(&settings, &|_, _| {}).unwrap();
    assert_eq!(column(&summary(&outcome)["runs"], "lookups").len(), 4);
    assert!(outcome.files.iter().all(|file| !file.contents.contains("NaN")));
}

#[test]
fn a_setting_out_of_range_is_refused_with_the_range() {
    let refusal =
        |settings| churn::run(&settings, &|_, _| panic!("it ran")).unwrap_err().to_string();
    assert_eq!(refusal(small(3, 1, &[])), "the number of nodes must be from 4 to 10000, not 3");
    for chance in [-0.1, 1.5, f64::NAN] {
        let expected = format!("a crash probability must be from 0 to 1, not {chance}");
        assert_eq!(refusal(small(8, 1, &[0.1, chance])), expected);
    }
    let refused = comparison::run(comparison::Settings { nodes: 0, seed: 1 }, &|_, _| {});
    assert!(refused.unwrap_err().to_string().contains("from 4 to 16384"));
}
