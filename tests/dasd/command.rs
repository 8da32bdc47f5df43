//! vdmdasd.

use crate::emulator::{RECORD_IN_FILE, write_record};
use crate::support::{Daemon, Launch, Site};
use crate::{assert_accepted, load_mvs_volume, sh, vdmdasd};

#[test]
fn a_volume_is_converted_described_and_compacted() {
    let site = Site::new();
    load_mvs_volume(&site);
    let wide = "convert mvs.ckd wide.cckd --to cckd64 --compression bzip2 --byte-order big";
    vdmdasd(&site, wide).succeeds();
    vdmdasd(&site, wide).fails_with("wide.cckd already exists");
    let info = vdmdasd(&site, "info wide.cckd --json").json();
    assert_eq!((&info["format"], &info["serial"]), (&"cckd64".into(), &"TEST01".into()));
    assert_eq!((&info["cylinders"], &info["default_view"]), (&10.into(), &"tracks".into()));
    let file = &info["files"][0];
    assert_eq!((&file["compression"], &file["byte_order"]), (&"bzip2".into(), &"big".into()));

    vdmdasd(&site, "convert wide.cckd narrow.cckd --to cckd --level 9").succeeds();
    vdmdasd(&site, "compact narrow.cckd").succeeds();
    assert_accepted(&site, "narrow.cckd");
    vdmdasd(&site, "convert narrow.cckd parts.ckd --to ckd --split 2M").succeeds();
    sh(&site, "dasdseq parts_1.ckd TEST.SEQ; cmp TEST.SEQ data");
    assert!(vdmdasd(&site, "info parts_1.ckd").succeeds().contains("parts_5.ckd"));
}

#[test]
fn check_fails_on_damage_until_it_is_repaired() {
    let site = Site::new();
    load_mvs_volume(&site);
    sh(&site, "dasdcopy -q -z mvs.ckd mvs.cckd");
    let mut damaged = site.read("mvs.cckd");
    damaged[1024..1028].fill(0x7f);
    site.write("mvs.cckd", &damaged);
    for arguments in ["check mvs.cckd --level 0", "compact mvs.cckd", "convert mvs.cckd x --to ckd"]
    {
        vdmdasd(&site, arguments).fails_with("table for track 0");
    }
    assert!(site.read("mvs.cckd") == damaged);
    assert!(vdmdasd(&site, "check mvs.cckd --repair").succeeds().contains("salvaged"));
    assert_accepted(&site, "mvs.cckd");
    sh(&site, "dasdseq mvs.cckd TEST.SEQ; cmp TEST.SEQ data");
}

#[test]
fn requests_that_make_no_sense_are_refused() {
    let site = Site::new();
    load_mvs_volume(&site);
    for arguments in [
        "convert mvs.ckd x --to ckd --compression zlib",
        "convert mvs.ckd x --to cckd --split 2G",
        "check mvs.ckd --level 2",
        "merge mvs.ckd",
        "convert mvs.ckd x --to ckd --sf a_* --out-sf b_*",
    ] {
        assert_eq!(vdmdasd(&site, arguments).code, Some(2), "{arguments}");
    }
    vdmdasd(&site, "convert mvs.ckd x --to cfba").fails_with("a CKD volume converts to");
    vdmdasd(&site, "merge mvs.ckd --sf s_*.cckd").fails_with("no shadow");
    vdmdasd(&site, "compact mvs.ckd").fails_with("plain image");
    vdmdasd(&site, "check data").fails_with("not a Hercules image");
}

#[test]
fn cyls_copies_the_first_cylinders_or_those_in_use() {
    let site = Site::new();
    load_mvs_volume(&site);
    let cylinders =
        |name: &str| vdmdasd(&site, &format!("info {name} --json")).json()["cylinders"].clone();
    vdmdasd(&site, "convert mvs.ckd four.cckd --to CCKD --cyls 4").succeeds();
    assert_eq!(cylinders("four.cckd"), 4);
    assert_accepted(&site, "four.cckd");
    // The data set starts on track 6, and its 400,000 bytes and their end mark take 9 or 10.
    for (source, output) in [("four.cckd", "a.ckd"), ("mvs.ckd", "b.ckd")] {
        vdmdasd(&site, &format!("convert {source} {output} --to ckd --cyls 0")).succeeds();
        assert_eq!(cylinders(output), 1);
        sh(&site, &format!("dasdseq {output} TEST.SEQ; cmp TEST.SEQ data; rm TEST.SEQ"));
    }
    vdmdasd(&site, "convert mvs.ckd x --to ckd --cyls 11").fails_with("fewer cylinders");
    sh(&site, "dasdinit f.fba 3370 FBA001 2000");
    vdmdasd(&site, "convert f.fba x --to cfba --cyls 1").fails_with("no cylinders");
}

#[test]
fn maxerrs_copies_a_damaged_volume_and_leaves_it_as_it_is() {
    const SLOT: usize = 56832;
    let site = Site::new();
    sh(&site, "dasdinit -linux v.ckd 3390 LNX001 20; dasdcopy -q -z v.ckd v.cckd");
    let (plain, sound) = (site.read("v.ckd"), site.read("v.cckd"));
    let word = |at: usize| u32::from_le_bytes(sound[at..at + 4].try_into().unwrap()) as usize;
    let entry = |track: usize| word(1024) + 8 * track;
    let mut tracks = sound.clone();
    tracks[word(entry(7)) + 20] ^= 0xff;
    tracks[entry(9) + 3] = 0x7f;
    let mut table = sound.clone();
    table[1028..1032].fill(0x7f);
    let mut unended = plain.clone();
    unended[512 + 5 * SLOT + 49269] = 0;
    for (damaged, lost) in [
        (tracks, vec![7, 9]),
        (table, (256..300).collect()),
        (unended, vec![5]),
        (plain[..512 + 297 * SLOT + 100].to_vec(), vec![297, 298, 299]),
    ] {
        site.write("bad", &damaged);
        let convert = |more: &str| vdmdasd(&site, &format!("convert bad out --to ckd {more}"));
        convert("").fails_with("vdmdasd check");
        if lost.len() > 1 {
            convert(&format!("--maxerrs {}", lost.len() - 1)).fails_with("raise --maxerrs");
        }
        sh(&site, "! ls out*");
        assert!(convert("--maxerrs 0").succeeds().contains("LOST"));
        sh(&site, "rm out");
        let report = convert(&format!("--json --maxerrs {}", lost.len())).json();
        assert_eq!(report["lost_tracks"], serde_json::json!(lost));
        let copy = site.read("out");
        for track in (0..300).filter(|track| !lost.contains(track)) {
            let slot = 512 + track * SLOT..512 + (track + 1) * SLOT;
            assert!(copy[slot.clone()] == plain[slot], "track {track}");
        }
        vdmdasd(&site, "check out").succeeds();
        assert!(site.read("bad") == damaged);
        sh(&site, "rm out");
    }
}

#[test]
fn a_base_and_its_shadows_become_64_bit_files_and_go_back() {
    let site = Site::new();
    sh(&site, "dasdinit -z -linux v.cckd 3390 LNX001 5");
    write_record(&site, "v.cckd sf=v_*.cckd ro", 0x11);
    let mut daemon = Daemon::start(&site, "--bed dasd:v.cckd?view=tracks&sf=v_*.cckd");
    daemon.admin("shadow add disk");
    // Half a track, which only the sidecar can hold.
    daemon.connect("disk").write_fua(512 + 9 * 56832, &[9; 512]).unwrap();
    let contents = daemon.connect("disk").read_all().unwrap();
    daemon.stop();
    write_record(&site, "v.cckd sf=v_*.cckd", 0x22);

    let widen = "convert v.cckd w.cckd --to CCKD64 --sf v_*.cckd --out-sf w_*.cckd";
    vdmdasd(&site, widen).succeeds();
    for (name, mark) in
        [("w.cckd", b"CKD_C064"), ("w_1.cckd", b"CKD_S064"), ("w_2.cckd", b"CKD_S064")]
    {
        assert!(site.read(name).starts_with(mark), "{name}");
    }
    vdmdasd(&site, "convert v.cckd x --to cckd --sf v_*.cckd --out-sf w_*.cckd")
        .fails_with("exists");
    vdmdasd(&site, "convert w.cckd n.cckd --to cckd --sf w_*.cckd --out-sf n_*.cckd").succeeds();
    let daemon = Launch::new(&site, "--bed dasd:n.cckd?view=tracks&sf=n_*.cckd").named("n").start();
    let mut expected = contents;
    expected[RECORD_IN_FILE..][..4].fill(0x22);
    assert!(daemon.connect("disk").read_all().unwrap() == expected);
    drop(daemon);
    // Each snapshot is still there, as Hercules reads it.
    for (top, byte) in [("n_2.cckd", 0x22), ("n_1.cckd", 0x11), ("n.cckd", 0)] {
        assert_accepted(&site, top);
        sh(&site, &format!("dasdcopy -q -r -o CKD n.cckd sf=n_0.cckd flat.ckd; rm {top}"));
        assert_eq!(site.read("flat.ckd")[RECORD_IN_FILE], byte);
    }
}
