//! vdmdasd.

use crate::support::Site;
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
    ] {
        assert_eq!(vdmdasd(&site, arguments).code, Some(2), "{arguments}");
    }
    vdmdasd(&site, "convert mvs.ckd x --to cfba").fails_with("a CKD volume converts to");
    vdmdasd(&site, "merge mvs.ckd --sf s_*.cckd").fails_with("no shadow");
    vdmdasd(&site, "compact mvs.ckd").fails_with("plain image");
    vdmdasd(&site, "check data").fails_with("not a Hercules image");
}
