//! Five public traces at three sizes each, against the misses that libCacheSim counts.

use std::path::Path;

const TRACES: [(&str, &str); 5] = [
    ("cloudphysics", "cloudPhysicsIO.csv.zst"),
    ("nexus5", "log225_MusicFaceBook.txt.zst"),
    ("oltp", "OLTP.lis.zst"),
    ("p3", "P3.lis.zst"),
    ("p6", "P6.lis.zst"),
];

/// The share of LRU's misses that the default policy saves, at each size.
fn savings(reference: &str, name: &str, path: &Path) -> Vec<f64> {
    let cases = |policy| {
        let rows = reference.lines().map(|line| line.split(',').collect::<Vec<_>>());
        rows.filter(|row| row[0] == name && row[4] == policy).collect::<Vec<_>>()
    };
    let sizes = cases("LRU").iter().map(|case| case[3]).collect::<Vec<_>>().join(",");
    let words =
        [path.to_str().unwrap(), "--json", "--policy=lru,opt,adaptive", "--buffers", &sizes];
    let rows = crate::rows(crate::run(words.map(String::from)));
    for (row, case) in rows.iter().zip([cases("LRU"), cases("Belady")].concat()) {
        let got = ["accesses", "buffers", "misses"].map(|field| row[field].to_string());
        assert_eq!(got, [case[1], case[3], case[5]], "{name}, {}", case[4]);
    }
    let misses = |row: usize| rows[row]["misses"].as_f64().unwrap();
    (0..3).map(|size| 1.0 - misses(6 + size) / misses(size)).collect()
}

#[test]
fn lru_and_the_optimum_match_and_the_default_policy_misses_7_percent_less() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/traces");
    let Ok(reference) = std::fs::read_to_string(directory.join("reference.csv")) else {
        return eprintln!("skipped: there are no public traces in {}", directory.display());
    };
    let savings = std::thread::scope(|scope| {
        let (reference, directory) = (&reference, &directory);
        let spawn =
            |(name, file)| scope.spawn(move || savings(reference, name, &directory.join(file)));
        TRACES.map(spawn).map(|thread| thread.join().unwrap()).concat()
    });
    let mean = savings.iter().sum::<f64>() / 15.0;
    println!("mean {mean:.4} of {savings:.3?}");
    assert!(savings.len() == 15 && mean >= 0.07);
}
