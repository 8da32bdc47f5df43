//! The same requests give the same result, however they are written down.

use std::io::Write;

use crate::Bench;

const CLEAN: &str = "offset,length,op\n0,4096,read\n1048576,8192,write\n512,1024,read\n";

fn exported(content: impl AsRef<[u8]>) -> String {
    let bench = Bench::new();
    bench.write("t", content);
    let outcome = bench.run("%/t --export-csv -");
    assert_eq!(outcome.status, 0, "{}", outcome.messages);
    outcome.output
}

fn refusal(content: impl AsRef<[u8]>) -> String {
    let bench = Bench::new();
    bench.write("t", content);
    bench.failure("%/t")
}

#[test]
fn every_format_is_told_from_its_content() {
    for text in [
        CLEAN,
        "fio version 2 iolog\n/d add\n/d open\n/d read 0 4096\n/d wait 500 0\n\
         /d write 1048576 8192\n/d read 512 1024\n/d close\n",
        "fio version 3 iolog\n1 /d add\n5 /d read 0 4096\n9 /d write 1048576 8192\n12 /d read 512 1024\n",
        "  8,0    3        1     0.000000000   697  Q  RA 0 + 8 [cat]\n\
         8,0 3 2 0.000001000 697 G RA 0 + 8 [cat]\n8,0 3 0 0.000002000 0 m N bfq697S insert\n\
         8,0 3 3 0.000003000 697 Q WS 2048 + 16 [dd]\n8,0 3 4 0.000004000 0 C RA 0 + 8 [0]\n\
         8,0 3 5 0.000005000 697 Q RM 1 + 2 [ls]\nCPU3 (8,0):\n Reads Queued: 2, 5KiB\n",
        "8,0 1 1 0.1 9 D R 0 + 8 [a]\n8,0 1 2 0.2 9 D W 2048 + 16 [a]\n8,0 1 3 0.3 9 D R 1 + 2 [a]\n",
        "128166372003061629,hm,1,Read,0,4096,133\n128166372016382155,hm,1,Write,1048576,8192,9\n\
         128166372026382245,hm,1,Read,512,1024,20\n",
        "0,0,4096,R,0.000000\n0,2048,8192,w,0.55\n0,1,1024,r,1.5\n",
        "version,time,op,size,lbn\n1,5,28,4096,0\n1,5,2a,8192,2048\n1,6,12,96,0\n1,6,88,1024,1\n",
        "0\t\t8\t\t4096\t\t4\t\t1.1\t1.2\t1.3\t1.4\n2048 16 8192 5 2.1 2.2 2.3 2.4\n1 2 1024 0 3.1 3 3 3\n",
    ] {
        assert_eq!(exported(text), CLEAN, "{text}");
    }
    assert_eq!(
        exported("8 1 0 0\n16 4 0 1\n"),
        "offset,length,op\n4096,512,read\n8192,2048,read\n"
    );
    assert_eq!(
        exported("1 1 0 0\n2 1 0 0\n"),
        "offset,length,op\n4096,4096,read\n8192,4096,read\n"
    );
}

#[test]
fn a_spreadsheet_csv_is_the_same_as_a_clean_one() {
    let saved = "\u{feff}Disk \"A\" trace, 2024;;;\r\n;;;\r\nOP;\"Offset (bytes)\";Note;Length\r\n\r\n\
        READ;0;\"a;b\r\nc\";4096,00\r\n;;;\r\n Write ;1.048.576;5.25\" disk;8192\r\nR;512;;\"1024\"";
    assert_eq!(exported(saved), CLEAN);
    assert_eq!(
        exported(saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()),
        CLEAN
    );
    assert_eq!(exported(CLEAN.replace(',', "\t").replace('\n', "\r")), CLEAN);
}

#[test]
fn a_bad_row_is_named_by_its_line() {
    for (row, cause) in [
        ("x,1,read", "the offset is \"x\""),
        ("1,,read", "the length is missing"),
        ("1,1,peek", "the op is \"peek\""),
        ("1.2E+11,1,read", "a spreadsheet rounds"),
        ("1,024,512,read", "4 fields under a header of 3"),
        ("18446744073709551615,1,read", "beyond 128 PiB"),
        ("0,99999999999,read", "limit of 4 GiB"),
        ("\"1,1,read", "never closed"),
    ] {
        let message = refusal(format!("A title\r\n\r\n{CLEAN}\n{row}\n0,1,read\n"));
        assert!(message.contains("line 8: ") && message.contains(cause), "{message}");
    }
    assert!(refusal("0,x,4096,R,0.0\n0,8,4096,R,0.1\n").contains("line 1: the LBA"));
    assert!(refusal("0,4096,read\n").contains("offset,length,op"));
    assert!(refusal("").contains("empty"));
    assert!(refusal("offset,length,op\n").contains("no reads or writes"));
}

#[test]
fn compressed_files_are_read_to_their_end_or_refused() {
    let gzip = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    let bzip2 = |text: &str| {
        let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    let through = |program: &'static str| {
        move |text: &str| {
            let mut input = tempfile::NamedTempFile::new().unwrap();
            input.write_all(text.as_bytes()).unwrap();
            let run = std::process::Command::new(program).arg("-c").arg(input.path()).output();
            run.unwrap_or_else(|error| panic!("cannot run {program}: {error}")).stdout
        }
    };
    type Compress<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    for compress in [&gzip as Compress, &bzip2, &through("zstd"), &through("xz")] {
        let joined = [compress(&CLEAN[..25]), compress(&CLEAN[25..])].concat();
        assert_eq!(exported(&joined), CLEAN);
        assert!(refusal(&joined[..joined.len() - 6]).contains("cut short"));
    }
}

#[test]
fn traces_are_merged_by_time_and_keep_their_volumes() {
    let bench = Bench::new();
    bench.write("a.csv", "time,offset,length,op\n100,0,1,read\n100.5,1,1,read\n103,2,1,read\n");
    bench.write("b.spc", "0,0,7,w,7.0\n1,0,8,w,8.0\n");
    let merged = "offset,length,op,volume\n0,1,read,\"a\"\n0,7,write,\"asu0\"\n1,1,read,\"a\"\n\
        0,8,write,\"asu1\"\n2,1,read,\"a\"\n";
    assert_eq!(bench.run("%/a.csv %/b.spc --export-csv -").output, merged);
    assert_eq!(exported(merged), merged);
    assert_eq!(bench.run("%/a.csv --export-csv %/./a.csv").status, 2);
}

/// [`CLEAN`], with its second request on a disk of its own.
fn on_two_disks(first: &str, second: &str) -> String {
    format!(
        "offset,length,op,volume\n0,4096,read,\"{first}\"\n1048576,8192,write,\"{second}\"\n\
         512,1024,read,\"{first}\"\n"
    )
}

const MSR: [&str; 2] = [
    "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n",
    "128166372000000000,hm,0,Read,0,4096,133\n128166372020000000,hm,1,Write,1048576,8192,9\n\
     128166372040000000,hm,0,Read,512,1024,20\n",
];
const ALIBABA: [&str; 2] = [
    "device_id,opcode,offset,length,timestamp\n",
    "7,R,0,4096,1577808000000000\n9,W,1048576,8192,1577808002000000\n7,R,512,1024,1577808004000000\n",
];
const TENCENT: [&str; 2] = [
    "Timestamp,Offset,Size,IOType,VolumeID\n",
    "1538323200,0,8,0,7\n1538323202,2048,16,1,9\n1538323204,1,2,0,7\n",
];

/// The requests of `text`, each as `x`, merged by time with requests `o` at 0, 1, 3, 999.75 and 2000 s.
fn order_in_time(text: &str) -> String {
    let bench = Bench::new();
    bench.write("x", text);
    let rows = ["0", "1", "3", "999.75", "2000"].map(|time| format!("{time},0,1,trim\n"));
    bench.write("o", format!("time,offset,length,op\n{}", rows.concat()));
    let outcome = bench.run("%/o %/x --export-csv -");
    assert_eq!(outcome.status, 0, "{}", outcome.messages);
    outcome.output.lines().skip(1).map(|row| if row.contains("trim") { 'o' } else { 'x' }).collect()
}

#[test]
fn published_traces_keep_their_disks_and_times_with_or_without_a_header() {
    for ([header, rows], first, second) in
        [(MSR, "hm_0", "hm_1"), (ALIBABA, "7", "9"), (TENCENT, "7", "9")]
    {
        for text in [rows.to_owned(), format!("{header}{rows}"), format!("{header}{rows}{header}")]
        {
            assert_eq!(exported(&text), on_two_disks(first, second), "{text}");
            assert_eq!(order_in_time(&text), "oxoxoxoo", "{text}");
        }
    }
    let saved =
        "1.538.323.200;0;8;0;1.007;\r\n1.538.323.202;2.048;16;1;9;\r\n1.538.323.204;1;2;0;1.007;";
    assert_eq!(exported(saved), on_two_disks("1007", "9"));
    let renamed = format!("Disk ID,op,offset,length,timestamp\n{}", ALIBABA[1]);
    assert_eq!(exported(renamed), on_two_disks("7", "9"));
    let dated = MSR.concat().replace("1281663720", "2007-02-22 17:00:00.");
    assert_eq!(exported(dated), on_two_disks("hm_0", "hm_1"));
}

#[test]
fn five_columns_of_another_trace_are_not_taken_for_a_cloud_trace() {
    for text in [
        "4851300,1,524288,1,0\n".to_owned(),
        "12,R,2048,8,4711\n".to_owned(),
        format!("when,lba,bytes,is_read,pid\n{}", TENCENT[1]),
    ] {
        assert!(refusal(&text).contains("no known kind of trace"), "{text}");
    }
    assert!(refusal(format!("{}1,0,4096,Read,7\n", TENCENT[0])).contains("name the column op"));
    let bench = Bench::new();
    bench.write("t", "12,R,2048,512,4711\n");
    let output = bench.run("%/t --format alibaba --export-csv -").output;
    assert_eq!(output, "offset,length,op\n2048,512,read\n");
}

#[test]
fn times_may_have_thousands_separators() {
    for (delimiter, times) in [
        (',', ["0", "999.5", "\"1,000.5\""]),
        (',', ["0", "999", "\"1,000\""]),
        (',', ["\"0,000\"", "\"999,500\"", "\"1.000,500\""]),
        (';', ["0", "999,5", "1.000"]),
        (';', ["0", "999,500", "1 000,5"]),
        (';', ["1.000.000", "1.000.999,5", "1,0010005E+06"]),
    ] {
        let rows = times.map(|time| [time, "0", "1", "read\n"].join(&delimiter.to_string()));
        let text = "time,offset,length,op\n".replace(',', &delimiter.to_string()) + &rows.concat();
        assert_eq!(order_in_time(&text), "oxooxoxo", "{text}");
    }
    for time in ["\"1,00.5\"", "inf"] {
        let message = refusal(format!("time,offset,length,op\n{time},0,1,read\n"));
        assert!(message.contains("line 2: the time"), "{message}");
    }
}

#[test]
fn a_binary_file_is_refused_with_what_to_run_first() {
    let bench = Bench::new();
    bench.write("trace.csv", CLEAN);
    let mut tar = std::process::Command::new("tar");
    let archive = tar.current_dir(bench.path()).args(["-czf-", "trace.csv"]).output().unwrap();
    let padded = |start: &[u8]| [start, &[1, 0, 0, 0, 0, 0, 0, 0].repeat(20)].concat();
    for (content, advice) in [
        (archive.stdout, "`tar -xOf FILE | vdmsim -`"),
        (padded(&0x6561_7407u32.to_le_bytes()), "`blkparse -i FILE | vdmsim -`"),
        (padded(&0x6561_7407u32.to_be_bytes()), "`blkparse -i FILE | vdmsim -`"),
        (padded(b"PK\x03\x04"), "unzip"),
        (padded(b"\x7fELF"), "a binary file"),
    ] {
        let message = refusal(content);
        assert!(message.contains(advice) && !message.contains("\\0"), "{message}");
    }
    assert_eq!(exported(format!("A title\0\n{CLEAN}")), CLEAN);
}

#[test]
fn an_output_replaces_only_a_file_of_its_own_kind() {
    let bench = Bench::new();
    let read = |name| std::fs::read_to_string(bench.path().join(name)).unwrap();
    bench.write("b.trace", CLEAN);
    for (option, other) in [("--plot", "--export-csv"), ("--export-csv", "--plot")] {
        bench.write("a.trace", MSR[1]);
        let outcome = bench.run(&format!("{option} %/a.trace %/b.trace"));
        assert_eq!((outcome.status, read("a.trace")), (2, MSR[1].to_owned()));
        assert!(outcome.messages.contains(option), "{}", outcome.messages);

        bench.write("out", "");
        for _ in 0..2 {
            assert_eq!(bench.run(&format!("{option} %/out %/b.trace")).status, 0);
        }
        let written = read("out");
        assert_eq!(bench.run(&format!("{other} %/out %/b.trace")).status, 2);
        assert_eq!(read("out"), written);
        assert_eq!(bench.run(&format!("{option} /dev/null %/b.trace")).status, 0);
    }
}
